"""Which of a file's variables was probably meant for a field that it lacks."""

import difflib
import re
from collections.abc import Iterable

from .units import UNITS, unit_named

LEAST_LIKENESS = 0.85
_OTHER_WORDS = {
    "z": ("h", "csi", "cfr", "cir", "samples", "snapshots"),
    "frequencies": ("f", "freqs"),
    "carrier_frequency": ("fc", "f0", "carrier", "centerfrequency", "centrefrequency"),
    "sample_rate": ("fs", "samplingrate"),
    "spectrum": ("pulse",),
    "times": ("t", "timestamp", "timestamps"),
    "orientations": ("heading", "headings", "yaw", "yaws", "compass"),
    "initial_position": ("startposition", "startpos"),
    "true_positions": ("truth", "groundtruth"),
}


def near_miss(field: str, variables: Iterable[str]) -> str | None:
    """The variable whose last part is most like the field's name, if any is much like it.

    That is the name in another case or with a slip, with its words cut short or its unit added, or a common other word.
    """
    likeness = {variable: _likeness(field, variable.rpartition("/")[2]) for variable in variables}
    best = max(likeness, key=likeness.__getitem__, default=None)
    return best if best is not None and likeness[best] >= LEAST_LIKENESS else None


def _likeness(field: str, name: str) -> float:
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z0-9]+|[A-Z0-9]+(?![a-z])", re.sub("Hz$", "HZ", name))]
    if len(words) > 1 and field in UNITS and unit_named(field, words[-1]):
        words.pop()
    letters = "".join(words)
    wanted = field.split("_")
    if len(words) == len(wanted):
        is_cut_short = all(len(word) >= 3 and full.startswith(word) for word, full in zip(words, wanted, strict=True))
        if is_cut_short and words != wanted:
            return LEAST_LIKENESS
    if letters in _OTHER_WORDS.get(field, ()):
        return LEAST_LIKENESS
    matcher = difflib.SequenceMatcher(None, letters, "".join(wanted))
    is_possible = letters[:1] == field[0] and matcher.real_quick_ratio() >= LEAST_LIKENESS  # "final" is no "initial"
    return matcher.ratio() if is_possible else 0
