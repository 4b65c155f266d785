"""An upper bound on the instructions that one warp executes, from nvdisasm's listing of a function.

It is the longest path through the code, with each loop weighted by the `trips:` comment on its source line. A loop that
the assembler unrolled is overcounted. Warps are taken as converged at their shuffles.
"""

import linecache
import re
from typing import NamedTuple


class Line(NamedTuple):
    """A line of the source."""

    path: str
    number: int

    def text(self):
        return linecache.getline(self.path, self.number)

    def trips(self, known):
        """The number that its `trips:` comment gives or names, or None."""
        match = re.search(r"trips: (\w+)", self.text())
        return int(known.get(match[1], match[1])) if match else None


class Instruction(NamedTuple):
    text: str
    lines: list[Line]  # where it comes from: the innermost line, then the calls that were inlined
    target: int | None  # the index of the instruction that it branches to, or calls


class Loop(NamedTuple):
    first: int
    last: int  # the branch back


def executed(listing, trips):
    """`trips` gives the numbers that the comments name."""
    code = _parse(listing)
    weights = _loop_weights(code, trips)
    longest = [0] * len(code)  # from each instruction to the end
    for at in reversed(range(len(code))):
        instruction = code[at]
        called = longest[instruction.target] if "CALL" in instruction.text else 0
        # A call that is marked with no trips does not happen.
        skipped = any(line.trips(trips) == 0 for line in instruction.lines[1:])
        own = 0 if skipped else weights[at] * (1 + called)
        longest[at] = own + max((longest[n] for n in _successors(code, at)), default=0)
    return longest[0]


def _parse(listing):
    """The instructions, in their order."""
    found = []
    labels = {}
    lines = []
    after_instruction = True
    for row in listing.splitlines():
        if match := re.search(r'//## File "(.+?)", line (\d+)', row):
            inner = [] if after_instruction else lines
            lines = [*inner, Line(match[1], int(match[2]))]
            after_instruction = False
        elif match := re.match(r"(\S+):", row):
            labels[match[1]] = len(found)
        elif match := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*);", row):
            # A "call" to a local label is how the assembler leaves some loops.
            text = re.sub(r"CALL\S+ (`\(\.L_)", r"BRA \1", match[1])
            found.append(Instruction(text, lines, target=None))
            after_instruction = True

    def with_target(instruction):
        label = re.search(r"`\((\S+)\)", instruction.text)
        return Instruction(instruction.text, instruction.lines, target=labels.get(label[1]) if label else None)

    return [with_target(instruction) for instruction in found]


def _is_branch(instruction):
    return re.search(r"\bBRA\b", instruction.text)


def _successors(code, at):
    """The instructions that may come next, leaving out the branches back."""
    instruction = code[at]
    guarded = instruction.text.startswith("@")
    if re.search(r"\b(EXIT|RET)\b", instruction.text):
        return [at + 1] if guarded else []
    if _is_branch(instruction) and "BRA.DIV" not in instruction.text and instruction.target > at:
        operands = instruction.text.split("`")[0].partition(" ")[2]
        conditional = guarded or "P" in operands
        return [at + 1, instruction.target] if conditional else [instruction.target]
    return [at + 1] if at + 1 < len(code) else []


def _loop_weights(code, trips):
    """How often each instruction runs: the product of the trips of the loops around it."""
    reached = {0}
    for at in range(len(code)):
        if at in reached:
            reached.update(_successors(code, at))
    loops = [Loop(code[at].target, at) for at in sorted(reached) if _is_branch(code[at]) and code[at].target < at]
    weights = [1] * len(code)
    for loop in loops:
        header = _header(code[loop.first : loop.last + 1], trips)
        if "loop around it" in header.text():
            loop = next(outer for outer in loops if outer.first < loop.first and outer.last > loop.last)
        count = header.trips(trips)
        for at in range(loop.first, loop.last + 1):
            weights[at] *= count
    return weights


def _header(body, trips):
    """The line with a loop's `trips:` comment, to which its last branch or its counter is credited."""
    for instruction in reversed(body):
        line = instruction.lines[0]
        if "} while" in line.text():
            earlier = (Line(line.path, number) for number in range(line.number, 0, -1))
            line = next(candidate for candidate in earlier if "do {" in candidate.text())
        if line.trips(trips) is not None:
            return line
    raise ValueError(f"the loop that ends at {body[-1].lines[0]} has no `trips:` comment")
