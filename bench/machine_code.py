"""An upper bound on the instructions that one warp executes, from nvdisasm's listing of a function.

It is the longest path through the code, with each loop weighted by the `trips:` comment on its source line. A loop that
the assembler unrolled is overcounted. Warps are taken as converged at their shuffles.
"""

import linecache
import re


def executed(listing, trips):
    code, labels = _parse(listing)
    targets = [labels.get(match[1]) if (match := re.search(r"`\((\S+)\)", text)) else None for text, _ in code]

    def successors(at):
        text, target = code[at][0], targets[at]
        always = not text.startswith("@") and "P" not in text.split("`")[0].partition(" ")[2]
        if re.search(r"\b(EXIT|RET)\b", text):
            return [at + 1] if text.startswith("@") else []
        if re.search(r"\bBRA\b", text) and "BRA.DIV" not in text and target > at:
            return [target] if always else [at + 1, target]
        return [at + 1] if at + 1 < len(code) else []

    reached = {0}
    for at in range(len(code)):
        reached.update(successors(at) if at in reached else ())
    weights = [1] * len(code)
    loops = [(targets[at], at) for at in sorted(reached) if re.search(r"\bBRA\b", code[at][0]) and targets[at] < at]
    for start, end in loops:
        count, comment = _trips(code[start : end + 1], trips)
        if "loop around it" in comment:
            start, end = next(loop for loop in loops if loop[0] < start and loop[1] > end)
        weights[start : end + 1] = [weight * count for weight in weights[start : end + 1]]
    longest = [0] * len(code)
    for at in reversed(range(len(code))):
        text, places = code[at]
        called = longest[targets[at]] if "CALL" in text else 0
        factor = min([1, *(count for place in places[1:] if (count := _mark(*place, trips)) is not None)])
        longest[at] = factor * weights[at] * (1 + called) + max((longest[n] for n in successors(at)), default=0)
    return longest[0]


def _parse(listing):
    """Each instruction with its source lines, innermost first, and where each label points."""
    code, labels, places, fresh = [], {}, [], True
    for line in listing.splitlines():
        if match := re.search(r'//## File "(.+?)", line (\d+)', line):
            places, fresh = [*([] if fresh else places), (match[1], int(match[2]))], False
        elif match := re.match(r"(\S+):", line):
            labels[match[1]] = len(code)
        elif match := re.match(r"\s+/\*[0-9a-f]+\*/\s+(.*);", line):
            # A "call" to a local label is how the assembler leaves some loops.
            code.append((re.sub(r"CALL\S+ (`\(\.L_)", r"BRA \1", match[1]), places))
            fresh = True
    return code, labels


def _mark(path, line, trips):
    match = re.search(r"trips: (\w+)", linecache.getline(path, line))
    return int(trips.get(match[1], match[1])) if match else None


def _trips(loop, trips):
    """The count and the line of a loop's header, to which its last branch or its counter is credited."""
    for _, places in reversed(loop):
        path, line = places[0]
        if "} while" in linecache.getline(path, line):
            line = next(number for number in range(line, 0, -1) if "do {" in linecache.getline(path, number))
        if (count := _mark(path, line, trips)) is not None:
            return count, linecache.getline(path, line)
    raise ValueError(f"the loop that ends at {loop[-1][1][0]} has no `trips:` comment")
