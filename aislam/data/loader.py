"""From a file as people save it to a `Recording`."""

import contextlib
import warnings
import weakref
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from .band import settle_band
from .claims import Watch
from .containers import Content, Field, open_container
from .converting import scale, settle_units, share_epoch, to_metres
from .corrections import corrected, mirror
from .finding import Finder
from .layout import Layout
from .ordering import settle_axes
from .planar import in_plane_if_possible
from .recording import MAY_BE_COMPLEX, Recording, check_sizes
from .samples import Stored, converted
from .shapes import AXES
from .storage import Pathlike, check_version
from .stream import Stream
from .tables import read_table, repeat_what_is_shared, reshape, unit_of, warn_of_rounding


def load_recording(path: Pathlike, layout: Layout | None = None) -> Recording:
    """Reads an .npz, HDF5, MATLAB or torch file. docs/files.md says which forms are understood.

    Fields come back in SI units, and frequencies sorted and at baseband, less any guard bands. z stays on disk if the
    file is HDF5. If all heights are one, lists of points have two columns, and `mobile_height` is that height.

    Raises:
        ValueError: naming the file, the field, and any flag that settles the matter.
    """
    return in_plane_if_possible(read_recording(path, layout))


def read_recording(path: Pathlike, layout: Layout | None = None) -> Recording:
    """The same, with every list of points left as wide as the file has it."""
    path = Path(path)
    layout = layout or Layout()
    watch = Watch([path])
    with contextlib.ExitStack() as files:
        try:
            fields = open_container(path, files)
            with _naming(path):
                _check_format(path, fields)
                finder = Finder(fields, layout)
                watch |= Watch(file for content in finder.contents.values() for file in content.files)
                with _naming_variables(finder.variables), np.errstate(over="ignore", invalid="ignore"):
                    recording = _assemble(path, finder.contents, layout, watch)
        finally:  # a change is also the best account of a failure
            watch.check()
        if isinstance(recording.z, Stream):
            weakref.finalize(recording.z, files.pop_all().close)
    return recording


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise ValueError(f"{path}: {error}") from error


@contextlib.contextmanager
def _naming_variables(variables: Mapping[str, list[str]]) -> Iterator[None]:
    """An error that starts with a field's name also says where it was found, which may be a surprise."""
    try:
        yield
    except ValueError as error:
        name = str(error).partition(" ")[0]
        if variables.get(name, [name]) == [name]:
            raise
        raise ValueError(f"{error} ({name} was read from {' and '.join(variables[name])})") from error


def _check_format(path: Path, fields: Mapping[str, Field]) -> None:
    """Other programs have a `format` and a `format_version` too, which say nothing here."""
    kind = (fields["format"].text() if "format" in fields else None) or ""
    if kind.startswith("aislam ") and kind != "aislam recording":
        raise ValueError(f"this is an {kind}, not a recording")
    if kind == "aislam recording" and "format_version" in fields:
        check_version(path, "recording", fields["format_version"].read())


def _assemble(path: Path, contents: Mapping[str, Content], layout: Layout, watch: Watch) -> Recording:
    z = contents["z"]
    tables = {name: content for name, content in contents.items() if name != "z"}
    is_sampled = layout.domain in ("fft", "taps") and "sample_rate" in tables
    if is_sampled:
        tables.pop("frequencies", None)
    arrays = {name: read_table(name, content) for name, content in tables.items()}
    stated = {name: unit_of(content) for name, content in tables.items()}
    units = settle_units(stated, layout)
    scale(arrays, units)
    share_epoch(arrays, stated)
    warn_of_rounding(arrays, tables, units)

    order, lists = settle_axes(z, arrays, layout, None if is_sampled else arrays["frequencies"].size)
    arrays |= lists
    axes = AXES if "station_antenna_positions" in arrays else AXES.removesuffix("B")
    sizes = {axis: z.shape[order[axis]] if axis in order else 1 for axis in axes}
    check_sizes(tuple(sizes.values()))
    reshape(arrays, sizes, layout)
    repeat_what_is_shared(arrays, sizes)
    bins = settle_band(arrays, sizes["F"], layout, units)
    to_metres(arrays, units)
    mirror(arrays, layout.mirror or "")

    stored = Stored(z, order, sizes)
    read, used = converted(stored, layout, bins)
    for name in ("frequencies", "spectrum"):
        if name in arrays and arrays[name].shape == used.shape:
            arrays[name] = arrays[name][used]
    for name in MAY_BE_COMPLEX:
        if layout.conjugate and name in arrays:
            arrays[name] = arrays[name].conj()
    if not stored.streams:
        return corrected(Recording(z=read(0, sizes["K"]), **arrays), layout)
    shape = tuple((sizes | {"F": int(used.sum())}).values())
    samples = Stream(shape, stored.dtype, read, stored.block, watch, partial(_samples_of, path.absolute(), layout))
    return corrected(Recording(z=samples, **arrays), layout)


def _samples_of(path: Path, layout: Layout) -> Stream:
    with warnings.catch_warnings(action="ignore"):  # they were given when it was first opened
        return read_recording(path, layout).z
