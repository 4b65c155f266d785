"""Which of aislam's kinds a file is of, by the mark in its content. A name proves nothing."""

import contextlib
import json
import re
import struct
import zipfile
from pathlib import Path

ENDS = 1 << 16  # bytes at either end of a file, in which any mark is
LONGEST_SUMMARY = 1 << 26  # bytes
ARRAYS = ("recording", "map", "checkpoint", "result", "trial")
PICTURES = ("figure", "animation", "delay profile", "study figure")
REPORT_TITLE = "# aislam check"

_NAMES = {"figure": "figure.png", "animation": "animation.gif", "study figure": "study.png"}
_PNG = b"\x89PNG"
_JPEG = b"\xff\xd8"
_GIF = b"GIF8"
_SVG = b"<?xml"
_PDF = b"%PDF-1.4\n%\xac\xdc \xab\xba"  # as Matplotlib begins one. A paper that holds a figure has its mark too.


def picture_mark(kind: str) -> str:
    """What a picture of this kind says in its metadata."""
    return f"The {kind} that aislam drew"


def kind_of(path: Path) -> str | None:
    """What aislam wrote into this regular file, or None if it did not write it. One that was cut short still tells."""
    with open(path, "rb") as file:
        head = file.read(ENDS)
        file.seek(max(0, path.stat().st_size - ENDS))
        tail = file.read()
    if head.startswith(b"PK"):
        return _kind_of_arrays(path, head)
    if head.startswith((_PNG, _JPEG, _GIF, _SVG, _PDF)):
        marked = (kind for kind in PICTURES if picture_mark(kind).encode() in head + tail)
        return next(marked, None) or _kind_of_unmarked_picture(path, head + tail)
    if head.startswith(b"{"):
        return _kind_of_summary(path, head)
    lines = head.splitlines()
    if lines[:3] == [REPORT_TITLE.encode(), b"", b"| Machine | |"]:
        return "report"
    is_all_tables = all(line.startswith(b"|") for line in lines + tail.splitlines()[1:] if line)
    if head.startswith(b"| Method |") and b"| Runs under 35 / 50 / 75 cm |" in lines[0] and is_all_tables:
        return "study table"
    return None


def is_simulated(path: Path) -> bool:
    """Whether a recording of aislam's has the true features and noise, which only the simulator knows."""
    # zipfile raises many kinds on a damaged file.
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        return {"true_features.npy", "true_noise_variance.npy"} <= set(archive.namelist())
    return False


def _kind_of_arrays(path: Path, head: bytes) -> str | None:
    """The member `format` holds the kind in UTF-32. It is written first, so a file with no directory still shows it."""
    member = head[:512] if head[30:].startswith(b"format.npy") else b""
    # zipfile raises many kinds on a damaged file.
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive, archive.open("format.npy") as file:
        member = file.read(512)
    return next((kind for kind in ARRAYS if f"aislam {kind}".encode("utf-32-le") in member), None)


def _kind_of_summary(path: Path, head: bytes) -> str | None:
    if start := re.match(rb'\{\s*"format": "aislam summary"(,\s*"format_version": \d+,\s*"study")?', head):
        return "study summary" if start[1] else "run summary"
    with contextlib.suppress(ValueError, RecursionError):  # a formatter may have sorted its keys
        content = json.loads(path.read_bytes()) if path.stat().st_size < LONGEST_SUMMARY else {}
        if content.get("format") == "aislam summary":
            return "study summary" if "study" in content else "run summary"
    return None


def _kind_of_unmarked_picture(path: Path, content: bytes) -> str | None:
    """Pictures had no mark before version 4 of summaries. One is known by its size, its name, and such a summary."""
    kind = _kind_by_size(content)
    if kind == "delay profile":
        return kind if path.name.endswith("-profile.png") else None
    summary = path.with_name("summary.json")
    if kind is None or path.name != _NAMES[kind] or not summary.is_file():
        return None
    with contextlib.suppress(ValueError, LookupError, TypeError):
        is_of_its_command = kind_of(summary) == ("study summary" if kind == "study figure" else "run summary")
        if is_of_its_command and json.loads(summary.read_bytes())["format_version"] < 4:
            return kind
    return None


def _kind_by_size(content: bytes) -> str | None:
    width, height = _hundredths_of_inches(content)
    if width == 1300 and height in (600, 800, 1000):
        return "figure"
    if (width, height) == (900, 450) and content.startswith(_GIF):
        return "animation"
    if (width, height) in ((650, 360), (1100, 360)) or (width == 1550 and height % 360 == 0):
        return "delay profile"
    return "study figure" if (width, height) in ((1100, 400), (1500, 420), (1500, 840)) else None


def _hundredths_of_inches(content: bytes) -> tuple[int, int]:
    """The width and the height of a GIF or a PNG, if Matplotlib drew it as aislam has it do. Else zeros."""
    width = height = 0
    dots_per_inch = 100
    with contextlib.suppress(struct.error):
        if content.startswith(_GIF):
            width, height = struct.unpack_from("<HH", content, 6)
            dots_per_inch = 70
        elif content.startswith(_PNG) and b"Software\0Matplotlib" in content:
            width, height = struct.unpack_from(">II", content, 16)
    return round(100 * width / dots_per_inch), round(100 * height / dots_per_inch)
