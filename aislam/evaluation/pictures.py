"""Saving a picture, with the mark by which aislam knows it for its own."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..data.drafts import atomic
from ..data.marks import picture_mark

GIF_COMMENT = b"\x21\xfe"
GIF_END = b"\x3b"


def save_picture(figure: Figure, path: Path, kind: str) -> None:
    """In the format that the suffix names. The mark goes into the metadata."""
    mark = picture_mark(kind)
    options: dict[str, dict[str, Any]] = {
        ".png": {"metadata": {"Description": mark}},
        ".svg": {"metadata": {"Description": mark}},
        ".pdf": {"metadata": {"Subject": mark}},
        ".jpg": {"pil_kwargs": {"comment": mark}},
    }
    suffix = path.suffix.lower()
    picture = io.BytesIO()  # Pillow does not notice when a JPEG is written only in part
    figure.savefig(picture, format=suffix[1:], dpi=100, **options[suffix])
    with atomic(path) as draft:
        draft.write_bytes(picture.getvalue())


def mark_animation(path: Path) -> None:
    """Puts the mark into a comment at the end of a GIF, since Matplotlib's writer passes on no metadata."""
    mark = picture_mark("animation").encode()
    with open(path, "rb+") as file:
        file.seek(-len(GIF_END), os.SEEK_END)
        file.write(GIF_COMMENT + bytes([len(mark)]) + mark + b"\0" + GIF_END)
