"""Reads PTX text into kernels: their variables, registers and instructions."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np

NUMPY_KINDS = {"b": "u", "u": "u", "s": "i"}
TYPES = {f"{kind}{n}": np.dtype(f"{NUMPY_KINDS[kind]}{n // 8}") for kind in NUMPY_KINDS for n in (8, 16, 32, 64)}
TYPES |= {f"f{n}": np.dtype(f"f{n // 8}") for n in (16, 32, 64)}
TYPES["pred"] = np.dtype(bool)
F32 = TYPES["f32"]
F64 = TYPES["f64"]
U32 = TYPES["u32"]
U64 = TYPES["u64"]
I64 = TYPES["s64"]
PRED = TYPES["pred"]

ENDINGS = ("ret", "exit", "trap")
NAME = re.compile(r"(?<![\w.])[%$A-Za-z_][\w$#]*")
VARIABLE = re.compile(
    r"\.(param|shared|local|global|const)\s+(?:\.align\s+(\d+)\s+)?\.(\w+)\s+(?:\.ptr[\s.\w]*?\.align\s+\d+\s+)?"
    r"([\w$]+)(?:\[(\d*)\])?(?:\s*=\s*\{?([^;}]*))?"
)
MODULE_VARIABLE = re.compile(r"(?m)^(?:\.(?:extern|visible|weak)\s+)?" + VARIABLE.pattern)
STATEMENT = re.compile(r"\s*(\.loc\b.*|[{}]|[\w$]+:(?!:)|[^;]+;)")


class Unsupported(Exception):
    """The executor does not know this part of PTX. It says nothing about the kernel."""


@dataclass(frozen=True)
class Variable:
    space: str
    name: str
    dtype: np.dtype
    align: int
    size: int  # bytes; zero for dynamic shared memory
    initial: str | None


@dataclass(frozen=True)
class Instruction:
    guard: str  # "", "%p1" or "!%p1"
    op: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]
    where: str  # the file and line of its source

    def __str__(self) -> str:
        return f"`{'.'.join((self.op, *self.modifiers))} {', '.join(self.operands)}` ({self.where})"


@dataclass
class Kernel:
    name: str
    variables: list[Variable]  # parameters come in their order
    limits: dict[str, tuple[int, ...]]  # reqntid and maxntid
    registers: dict[str, np.dtype] = field(default_factory=dict)
    code: list[Instruction] = field(default_factory=list)
    labels: dict[str, int] = field(default_factory=dict)

    def parameters(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.space == "param"]

    def branch_targets(self) -> set[int]:
        return {self.labels[now.operands[0]] for now in self.code if now.op == "bra"}

    def successors(self, at: int) -> list[int]:
        now = self.code[at]
        following = [self.labels[now.operands[0]]] if now.op == "bra" else []
        if now.guard or now.op not in ("bra", *ENDINGS):
            following.append(at + 1)
        return following

    def order(self) -> list[int]:
        """Each instruction's place in reverse post-order. Running the earliest first rejoins divergent threads."""
        places = [0] * len(self.code)
        left = len(self.code)
        seen = {0}
        stack = [0]
        while stack:
            if fresh := [at for at in self.successors(stack[-1]) if at not in seen]:
                seen.add(max(fresh))
                stack.append(max(fresh))
            else:
                left -= 1
                places[stack.pop()] = left
        return places


def parse(text: str) -> dict[str, Kernel]:
    """Every entry, by name. A product is fused with the sum that alone uses it, as the assembler may."""
    files = {number: PurePath(path).name for number, path in re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', text)}
    text = re.sub(r"//.*|/\*(?s:.*?)\*/", "", text).split(".section")[0]
    of_module = [_variable(match) for match in MODULE_VARIABLE.finditer(text)]
    kernels = {}
    for entry in re.finditer(r"\.entry\s+([\w$]+)\s*\(([^)]*)\)([^{]*)\{", text):
        name, signature, directives = entry.groups()
        parameters = [_variable(match) for match in VARIABLE.finditer(signature)]
        limits = re.findall(r"\.(reqntid|maxntid)\s+([\d, ]+)", directives)
        kernel = Kernel(name, parameters + of_module, {key: tuple(map(int, sizes.split(","))) for key, sizes in limits})
        _read_body(kernel, text, entry.end(), files)
        _contract(kernel)
        kernels[name] = kernel
    return kernels


def literal(text: str, dtype: np.dtype) -> Any:
    """An immediate operand."""
    if text[:2].lower() in ("0f", "0d"):  # the bits of a float
        size = len(text) // 2 - 1
        bits = np.array(int(text[2:], 16), f"u{size}")
        number = bits.view(dtype) if size == dtype.itemsize else bits.view(f"f{size}").astype(dtype)
        return number[()]
    if dtype.kind == "f":
        return dtype.type(text)
    return np.uint64(int(text.rstrip("U"), 0) % 2**64).astype(dtype)


def parts(operand: str) -> list[str]:
    """The registers of `{a,b}` or `a|b`, or the operand alone."""
    return re.split("[,|]", operand.strip("{}"))


def _variable(match: re.Match[str]) -> Variable:
    space, align, kind, name, count, initial = match.groups()
    dtype = TYPES[kind]
    elements = 1 if count is None else int(count or 0)
    return Variable(space, name, dtype, int(align or dtype.itemsize), dtype.itemsize * elements, initial)


def _read_body(kernel: Kernel, text: str, start: int, files: dict[str, str]) -> None:
    """Reads up to the closing brace. Registers of inner scopes get names of their own."""
    scopes: list[dict[str, str]] = [{}]
    where = kernel.name
    for match in STATEMENT.finditer(text, start):
        line = match[1].rstrip("; ")
        if line == "{":
            scopes.append(dict(scopes[-1]))
        elif line == "}":
            scopes.pop()
            if not scopes:
                break
        elif line.endswith(":"):
            if line[:-1] in kernel.labels:
                raise Unsupported(f"the label {line} occurs in two scopes")
            kernel.labels[line[:-1]] = len(kernel.code)
        elif place := re.match(r"\.loc\s+(\d+)\s+(\d+)", line):
            where = f"{files[place[1]]}:{place[2]}"
        elif declared := re.match(r"\.reg\s*\.(\w+)\s+(.*)", line):
            for name in _declared_names(declared[2]):
                if len(scopes) > 1:
                    scopes[-1][name] = f"{name}#{match.start()}"
                kernel.registers[scopes[-1].get(name, name)] = TYPES[declared[1]]
        elif (variable := VARIABLE.match(line)) and variable[1] != "param":
            kernel.variables.append(_variable(variable))
        elif not line.startswith(".pragma"):
            kernel.code.append(_instruction(line, scopes[-1], where))
    kernel.code.append(Instruction("", "ret", (), (), where))


def _declared_names(text: str) -> list[str]:
    """`%r<3>` stands for %r0, %r1 and %r2."""
    names = []
    for stem, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", text):
        names += [f"{stem}{n}" for n in range(int(count))] if count else [stem]
    return names


def _instruction(line: str, renamed: dict[str, str], where: str) -> Instruction:
    if renamed:
        line = NAME.sub(lambda name: renamed.get(name[0], name[0]), line)
    guard, opcode, rest = re.findall(r"(?s)(?:@(\S+)\s+)?([\w.:]+)(.*)", line)[0]
    op, *modifiers = opcode.split(".")
    operands = re.findall(r"\{[^}]*\}|[^,]+", re.sub(r"\s", "", rest))
    return Instruction(guard, op, tuple(modifiers), tuple(operands), where)


def _contract(kernel: Kernel) -> None:
    """Turns `mul` and `add` or `sub` with no rounding mode, in one basic block, into `nop` and `fma`."""
    code = kernel.code
    mentions = Counter(name for now in code for operand in now.operands for name in NAME.findall(operand))
    targets = kernel.branch_targets()
    products: dict[str, int] = {}  # where each register got a product whose factors still stand
    for at, now in enumerate(code):
        if at in targets or now.op == "bra":
            products = {}
        free = not now.guard and now.modifiers in (("f32",), ("f64",))
        if free and now.op in ("add", "sub") and (sides := [n for n in (1, 2) if now.operands[n] in products]):
            before = products.pop(now.operands[sides[0]])
            code[at] = _fused(code[before], now, sides[0])
            code[before] = replace(code[before], op="nop")
        written = set(NAME.findall(now.operands[0])) if now.operands else set()
        products = {name: n for name, n in products.items() if written.isdisjoint(code[n].operands)}
        if free and now.op == "mul" and mentions[now.operands[0]] == 2:
            products[now.operands[0]] = at


def _fused(product: Instruction, total: Instruction, side: int) -> Instruction:
    """The product is operand number `side` of the sum or difference."""
    signs = ()
    if total.op == "sub":
        signs = ("minus_addend",) if side == 1 else ("minus_product",)
    operands = (total.operands[0], *product.operands[1:], total.operands[3 - side])
    return replace(total, op="fma", modifiers=("rn", *signs, *total.modifiers), operands=operands)
