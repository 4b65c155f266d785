"""What a pickle describes, found from its opcodes. Nothing that it names is imported or called."""

import pickletools
from dataclasses import dataclass, field
from typing import Any

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_FRAMING = ("PROTO", "FRAME", "STOP")


@dataclass(frozen=True)
class Global:
    """A class or a function, by its dotted name."""

    name: str


@dataclass(eq=False)
class Call:
    """An object that unpickling would make, and the items that it would then be given, as an OrderedDict is."""

    maker: Any
    arguments: Any
    items: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The maker's."""
        return self.maker.name if isinstance(self.maker, Global) else "object"


@dataclass(frozen=True, eq=False)
class Outside:
    """A reference to data outside the pickle."""

    key: Any


def described(data: bytes) -> Any:
    """Numbers, strings, tuples, lists, and dicts with their keys that are strings. All else is one of the above."""
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}
    for opcode, argument, _ in pickletools.genops(data):
        name = opcode.name
        if name == "MARK":
            marks.append(len(stack))
        elif name in ("PUT", "BINPUT", "LONG_BINPUT", "MEMOIZE"):
            memo[len(memo) if name == "MEMOIZE" else argument] = stack[-1]
        elif name in ("GET", "BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif name == "DUP":
            stack.append(stack[-1])
        elif name not in _FRAMING:
            taken = opcode.stack_before
            if pickletools.markobject in taken:  # all since the mark, and what this opcode takes from below it
                start = marks.pop() - taken.index(pickletools.markobject)
            else:
                start = len(stack) - len(taken)
            operands = stack[start:]
            del stack[start:]
            if opcode.stack_after:
                stack.append(_result(name, argument, operands))
    return stack[-1]


def _result(name: str, argument: Any, operands: list[Any]) -> Any:
    """What an opcode leaves on the stack."""
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name == "GLOBAL":
        return Global(argument.replace(" ", "."))
    if name == "STACK_GLOBAL":
        return Global(".".join(operands))
    if name == "BINPERSID":
        return Outside(operands[0])
    if name in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
        return Call(operands[0], operands[1])
    if name.startswith("TUPLE"):
        return tuple(operands)
    if name in ("EMPTY_LIST", "LIST"):
        return operands
    if name in ("EMPTY_DICT", "DICT"):
        return _named(operands)
    if not operands:
        return Call(None, ()) if argument is None else argument  # an empty set, or a number or a string

    target, *added = operands
    if name in ("SETITEM", "SETITEMS"):
        (target.items if isinstance(target, Call) else target).update(_named(added))
    elif name in ("APPEND", "APPENDS") and isinstance(target, list):
        target.extend(added)
    return target if name.startswith(("SETITEM", "APPEND", "BUILD")) else Call(None, ())


def _named(keys_and_values: list[Any]) -> dict[str, Any]:
    pairs = zip(keys_and_values[::2], keys_and_values[1::2], strict=True)
    return {key: value for key, value in pairs if isinstance(key, str)}
