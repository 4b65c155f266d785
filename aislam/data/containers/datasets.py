"""One HDF5 dataset: where its values lie, and what its attributes say of them, by the CF conventions."""

import contextlib
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .content import Content, Index, Shape, Unreadable, in_memory, joined, tile_shape, tiles, value_type
from .field import text_of

MARKERS = ("_fillvalue", "fill_value", "missing_value")
DESCRIPTIVE = ("units", "unit", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", *MARKERS)
OTHER_SCALES = ("scale", "scaling", "scaling_factor", "scalefactor")  # which may multiply or divide
TILE_BYTES = 1 << 20  # that are read at once, unless one chunk is more
MOST_CHUNKS = 1024  # in one read, since HDF5 keeps some kilobytes for each
RUN_BYTES = 1 << 16  # that HDF5 reads at least from a dataset with no chunks
SENTINEL = 99  # HDF5's own fill value means "missing" from this size on. A smaller one may be a real value.


def attribute(item: Any, name: str) -> Any:
    """Its value, or None if it is absent or empty."""
    import h5py

    try:
        value = item.attrs.get(name)
    except (OSError, TypeError) as error:
        raise Unreadable(f"has the attribute {name}, of a type that h5py cannot read ({error})") from error
    return None if isinstance(value, h5py.Empty) else value


def dataset_content(data: Any) -> Content | None:
    """With its values scaled, and NaN for those that are marked as missing."""
    names = {name.lower(): name for name in data.attrs if isinstance(name, str)}
    said = {key: attribute(data, names[key]) for key in DESCRIPTIVE if key in names}
    if "_netcdf4dimid" in names and "not a netCDF variable" in (text_of(attribute(data, "NAME")) or ""):
        return None
    if data.dtype.kind in "OS" and data.size == 1 and (text := text_of(data[()])) is not None:
        return in_memory(np.asarray(text))
    _check_filters(data)
    chunks, files = _storage(data)
    element = data.dtype.shape  # of an element that is itself an array
    shape = data.shape + element
    chunks += element
    stored = value_type(data.dtype.base)
    coding = _Coding.of(data, said, stored) if stored.kind in "iufc" else _Coding()
    dtype = coding.value_type(stored)
    most = min(TILE_BYTES // max(stored.itemsize, 1), MOST_CHUNKS * math.prod(chunks))

    def fill(out: np.ndarray, index: Index) -> None:
        for tile in tiles(out.shape, tile_shape(out.shape, chunks, most)):
            part = [slice(at.start + own.start, at.start + own.stop) for at, own in zip(index, tile, strict=True)]
            raw = np.asarray(data[tuple(part[: data.ndim])])
            out[tile] = coding.decoded(joined(raw))

    unit = text_of(said.get("units", said.get("unit")))
    for other in (names[key] for key in OTHER_SCALES if key in names):
        if not _is_one(data, other):
            unit = f"{unit or 'units'} (scaled by its attribute {other})"  # a remark, about which the user is asked
    return Content(shape, dtype, fill, chunks, unit, files=files)


def _is_one(data: Any, name: str) -> bool:
    with contextlib.suppress(Unreadable):
        return np.ravel(attribute(data, name)).tolist() == [1]
    return False


@dataclass(frozen=True)
class _Coding:
    """value = raw · scale + offset, unless raw is one of `missing`, or lies outside the `valid` range."""

    scale: float = 1
    offset: float = 0
    missing: tuple[Any, ...] = ()
    valid: tuple[float, float] = (-math.inf, math.inf)

    @staticmethod
    def of(data: Any, said: dict[str, Any], stored: np.dtype) -> "_Coding":
        ends = np.ravel(said.get("valid_range", ()))
        limits = dict(zip(("valid_min", "valid_max"), ends, strict=True)) if len(ends) == 2 else said
        valid = _number(limits, "valid_min", -math.inf), _number(limits, "valid_max", math.inf)
        missing = tuple(_missing_values(data, said, stored))
        return _Coding(_number(said, "scale_factor", 1), _number(said, "add_offset", 0), missing, valid)

    def value_type(self, stored: np.dtype) -> np.dtype:
        """Wide enough for NaN, and for an offset such as a Unix time."""
        is_widened = self.offset or (stored.kind in "iu" and self != _Coding())
        return np.result_type(stored, np.float64) if is_widened else stored

    def decoded(self, raw: np.ndarray) -> np.ndarray:
        """Each part of a complex number has the offset."""
        if self == _Coding():
            return raw
        offset = self.offset * (1 + 1j) if raw.dtype.kind == "c" else self.offset
        values = raw.astype(self.value_type(raw.dtype)) * self.scale + offset
        is_missing = np.isin(raw, self.missing) | (raw.real < self.valid[0]) | (raw.real > self.valid[1])
        return np.where(is_missing, np.nan, values)


def _as_numbers(value: Any) -> np.ndarray:
    """[N] of an attribute, which some programs write as text."""
    with contextlib.suppress(ValueError):
        value = float(text_of(value) or "")
    return joined(np.asarray(value)).ravel()


def _number(said: dict[str, Any], key: str, default: float) -> float:
    value = _as_numbers(default if said.get(key) is None else said[key])
    if value.size != 1 or value.dtype.kind not in "iuf" or np.isnan(value).any():
        raise Unreadable(f"has the attribute {key}, which must be one number")
    return float(value.item())


def _missing_values(data: Any, said: dict[str, Any], stored: np.dtype) -> list[Any]:
    """In the stored type, to which a marker of more digits was rounded. A complex number is marked in both parts."""
    markers = [_as_numbers(said[key]) for key in MARKERS if key in said]
    if data.dtype.kind != "V" and abs(data.fillvalue.item()) >= SENTINEL:
        markers.append(np.ravel(data.fillvalue))
    numbers = [value for marker in markers if marker.dtype.kind in "iufc" for value in marker if np.isfinite(value)]
    if stored.kind == "c":
        numbers += [value * (1 + 1j) for value in numbers if not value.imag]
    with np.errstate(over="ignore"):
        return [stored.type(value) for value in numbers] if stored.kind in "fc" else numbers


def _check_filters(data: Any) -> None:
    """Compressions other than gzip, szip and LZF are plug-ins, which importing hdf5plugin registers."""
    import h5py

    properties = data.id.get_create_plist()
    for number in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not h5py.h5z.filter_avail(code):
            label = f" ({name.decode(errors='replace').partition(';')[0]})" if name else ""
            raise Unreadable(
                f"is compressed with HDF5's filter {code}{label}, which needs a plug-in; `pip install hdf5plugin`"
                " brings the common ones, and HDF5_PLUGIN_PATH points to any other"
            )


def _storage(data: Any, depth: int = 0) -> tuple[Shape, tuple[Path, ...]]:
    """The shape of the pieces that are read as one, and the files that hold them.

    HDF5 gives zeros in silence for a source that is missing or short, so each is looked at here.
    """
    import h5py

    home = Path(data.file.filename)
    chunks = data.chunks or tile_shape(data.shape, (1,) * data.ndim, RUN_BYTES // max(data.dtype.itemsize, 1))
    files = [home]
    left = data.nbytes
    for name, start, length in data.external or ():
        files.append(file := _located(name, Path(), "HDF5_EXTFILE_PREFIX", home))
        if file.stat().st_size < start + min(length, left):
            raise Unreadable(f"takes values from {name}, which is too short")
        left -= min(length, left)
    if data.is_virtual and depth > 8:
        raise Unreadable("takes its values from itself")
    for file_name, name in dict.fromkeys(_virtual_sources(data)):
        file = home if file_name == "." else _located(file_name, home.parent, "HDF5_VDS_PREFIX", home)
        with contextlib.nullcontext(data.file) if file_name == "." else h5py.File(file, "r") as source:
            if not isinstance(part := source.get(name), h5py.Dataset):
                raise Unreadable(f"takes values from {name} in {file}, which is not there")
            _check_filters(part)
            part_chunks, part_files = _storage(part, depth + 1)
            files += part_files
            if part.chunks and part.ndim <= data.ndim:
                chunks = (1,) * (data.ndim - part.ndim) + part_chunks
    return chunks, tuple(dict.fromkeys(files))


def _virtual_sources(data: Any) -> list[tuple[str, str]]:
    """Each one's file and dataset. Names with "%b" stand for as many as there are, so none of those can be missing."""
    properties = data.id.get_create_plist()
    count = properties.get_virtual_count() if data.is_virtual else 0
    sources = [(properties.get_virtual_filename(n), properties.get_virtual_dsetname(n)) for n in range(count)]
    return [(file.replace("%%", "%"), name.replace("%%", "%")) for file, name in sources if "%b" not in file + name]


def _located(name: str, folder: Path, variable: str, home: Path) -> Path:
    """Where HDF5 finds a file: under the prefix in the environment's `variable`, in `folder`, or as it is named."""
    prefix = os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent))
    folders = [*(Path(own) for own in prefix.split(os.pathsep) if own), folder, Path()]
    candidates = [own / name for own in folders]
    if Path(name).is_absolute():
        candidates += [own / Path(name).name for own in folders]
    for candidate in candidates:
        if candidate.is_file():
            return candidate.absolute()
    raise Unreadable(f"takes values from the file {name}, which is missing")
