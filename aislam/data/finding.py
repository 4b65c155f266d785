"""Finds each field of a recording among a file's variables."""

import dataclasses
import difflib
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from .containers import Content, Field, in_memory
from .containers.content import PART_NAMES, Index, Unreadable
from .layout import NAMES, Layout
from .names import near_miss
from .recording import MAY_BE_COMPLEX, REQUIRED, plain_array

MOST_COMPARED = 2000  # variables that are compared with the name of a field that is missing
_OF_SIMULATOR = ("true_features", "true_feature_mirrors", "true_features_visible", "true_noise_variance")


class Finder:
    """A field is the variable of its name beside z, or else at the top, or else the only one in any other group.

    Attributes:
        contents: of the fields that were found or given.
        variables: the file's names for those that were found.
    """

    def __init__(self, fields: Mapping[str, Field], layout: Layout) -> None:
        self._fields = fields
        self._layout = layout
        self._by_last_part = defaultdict(list)
        for key in fields:
            self._by_last_part[key.rpartition("/")[2]].append(key)
        self._home: str | None = None  # the group of z, as "" or "outer/inner/"
        self._other_recordings: tuple[str, ...] = ()  # groups with a z of their own
        self.contents: dict[str, Content] = {}
        self.variables: dict[str, list[str]] = {}
        self._find("z")
        if "z" in self.variables:
            self._settle_home(self.variables["z"][0])
        for name in NAMES[1:]:
            if name not in self._unneeded():
                self._find(name)
        self._require()
        self._point_out_near_misses()

    def _unneeded(self) -> list[str]:
        """Fields that nothing would use. `sample_rate` and `true_times` are looked for last."""
        unneeded = []
        if "frequencies" in self.contents and self._layout.domain not in ("fft", "taps"):
            unneeded.append("sample_rate")
        if not {"true_positions", "true_orientations"} & set(self.contents):
            unneeded.append("true_times")
        return unneeded

    def _settle_home(self, variable: str) -> None:
        group, slash, last = variable.rpartition("/")
        self._home = group + slash
        others = (key.removesuffix(last) for key in self._by_last_part[last])
        self._other_recordings = tuple(
            other for other in others if not self._home.startswith(other) and self._is_array(other + last)
        )

    def _is_array(self, key: str) -> bool:
        """Whether a variable called as z is could be one, and is no mere coordinate."""
        try:
            content = self._fields[key].content
        except ValueError:
            return True
        return content is not None and (content.dtype.kind == "c" or sum(size > 1 for size in content.shape) > 1)

    def _find(self, name: str) -> None:
        if name in self._layout.values:
            if self._layout.values[name] is not None:
                self.contents[name] = in_memory(_given(name, self._layout.values[name]))
            return
        wanted = self._layout.names.get(name, name)
        may_be_complex = name == "z" or name in MAY_BE_COMPLEX
        keys = self._one_or_several(name, wanted) or (self._parts(name, wanted) if may_be_complex else [])
        if not keys and name in self._layout.names:
            alike = difflib.get_close_matches(wanted, list(self._fields)[:MOST_COMPARED], 1, 0.7)
            hint = f"did you mean {alike[0]}? The" if alike else "the"
            raise ValueError(f"there is no variable {wanted!r} for {name}; {hint} file holds {self._listing()}")
        contents = [content for key in keys if (content := self._content(name, key)) is not None]
        if not keys or len(contents) < len(keys):
            return
        self.variables[name] = keys
        if len(keys) == 1:
            self.contents[name] = contents[0]
        else:
            self.contents[name] = _of_parts(name, keys, contents) if may_be_complex else _of_columns(keys, contents)

    def _content(self, name: str, key: str) -> Content | None:
        try:
            content = self._fields[key].content
        except ValueError as error:
            is_truth = name.startswith("true_") or name == "walls"
            if not is_truth or not isinstance(error.__cause__, Unreadable):
                raise ValueError(str(error) + _way_round(name)) from error
            warnings.warn(f"{error}. It is left out, as the track does not need it", stacklevel=2)
            return None
        if content is None or content.unit is not None:
            return content
        beside = (self._fields.get(f"{key}_{word}") for word in ("units", "unit"))
        return dataclasses.replace(content, unit=next((field.text() for field in beside if field), None))

    def _one_or_several(self, name: str, wanted: str) -> list[str]:
        """The variable that is wanted, or those of a list such as "I,Q" if all are there."""
        if key := self._lookup(name, wanted):
            return [key]
        keys = [self._lookup(name, part.strip()) for part in wanted.split(",")]
        return [key for key in keys if key] if all(keys) else []

    def _parts(self, name: str, wanted: str) -> list[str]:
        """The real and the imaginary part, if they are two variables: z_real and z_imag, z/re and z/im, and so on."""
        for real, imaginary in PART_NAMES:
            for joint in "_/":
                for case in (str.lower, str.upper):
                    keys = [self._lookup(name, wanted + joint + case(part)) for part in (real, imaginary)]
                    if all(keys):
                        return [key for key in keys if key]
        return []

    def _lookup(self, name: str, wanted: str) -> str | None:
        if name in self._layout.names and wanted in self._fields and ("/" in wanted or not self._home):
            return wanted
        wanted = wanted if wanted in self._fields else wanted.replace(".", "/").strip("/")
        for key in (f"{self._home or ''}{wanted}", wanted):
            if key in self._fields:
                return key
        matches = [key for key in self._by_last_part.get(wanted.rpartition("/")[2], ()) if key.endswith(f"/{wanted}")]
        if name not in self._layout.names:
            matches = [key for key in matches if not key.startswith(self._other_recordings)]
        if name == "z" and len(matches) > 1:
            matches = [key for key in matches if self._is_array(key)] or matches
        if len(matches) > 1:
            listed = ", ".join(matches[:10]) + (", ..." if len(matches) > 10 else "")
            raise ValueError(f"{name} could be any of {listed}; choose with --name {name}={matches[0]}")
        return matches[0] if matches else None

    def _listing(self) -> str:
        keys = list(self._fields)
        return ", ".join(keys[:30]) + (", ..." if len(keys) > 30 else "") if keys else "no arrays"

    def _spare(self) -> list[str]:
        """The variables that no field has, those nearest to the top first."""
        taken = {key for keys in self.variables.values() for key in keys}
        spare = [key for key in self._fields if key not in taken and key.rpartition("/")[2] not in NAMES]
        spare = [key for key in spare if not key.startswith(self._other_recordings)]
        return sorted(spare, key=lambda key: key.count("/"))[:MOST_COMPARED]

    def _require(self) -> None:
        found = self.contents
        needed = [name for name in REQUIRED if name != "carrier_frequency"]
        if self._layout.domain in ("fft", "taps"):
            if "frequencies" not in found:
                needed[needed.index("frequencies")] = "sample_rate"
        elif "sample_rate" in found and "z" in found:
            raise ValueError(
                "there is a sample_rate but no frequencies; say what z holds with --domain taps or --domain fft"
            )
        missing = [name for name in needed if name not in found]
        if not missing:
            return
        name = missing[0]
        supply = "" if name == "z" else f", or give it with --value {name}=..."
        message = (
            f"{name} is missing; the file holds {self._listing()}. Point to it with --name {name}=VARIABLE{supply}"
        )
        if len(missing) > 1:
            message += f". Missing too: {', '.join(missing[1:])}"
        spare = self._spare()
        guesses = [f"--name {own}={key}" for own in missing if (key := near_miss(own, spare))]
        if guesses:
            message += f". Perhaps {' '.join(guesses)}"
        elif len(self._fields) == 1:  # as when np.savez was given a dict, or MATLAB's save a table
            next(iter(self._fields.values())).content  # noqa: B018
        raise ValueError(message)

    def _point_out_near_misses(self) -> None:
        spare = self._spare()
        settled = {*self.contents, *self._layout.values, *self._unneeded(), *_OF_SIMULATOR, "frequencies"}
        for name in NAMES:
            if name not in settled and (key := near_miss(name, spare)):
                warnings.warn(
                    f"there is no {name}, and {key} is not read. If that is it, say --name {name}={key};"
                    f" if not, --value {name}=null",
                    stacklevel=2,
                )


def _way_round(name: str) -> str:
    return "" if name in REQUIRED else f". --value {name}=null leaves it out"


def _given(name: str, value: object) -> np.ndarray:
    try:
        array = plain_array(value)
    except ValueError as error:
        raise ValueError(f"the value given for {name} is not a rectangular array") from error
    if array.dtype.hasobject:
        raise ValueError(f"the value given for {name} must hold numbers only; write NaN for one that is missing")
    return array


def _check_alike(keys: Sequence[str], contents: Sequence[Content]) -> None:
    if any(content.dtype.kind not in "iuf" or content.shape != contents[0].shape for content in contents):
        found = ", ".join(f"{own.dtype} {list(own.shape)}" for own in contents)
        raise ValueError(f"{' and '.join(keys)} must be real numbers of one shape, not {found}")


def _of_parts(name: str, keys: Sequence[str], contents: Sequence[Content]) -> Content:
    """Complex numbers of their real and their imaginary parts."""
    if len(contents) != 2:
        raise ValueError(f"{name} can be made of two variables, its real and its imaginary part, not of {len(keys)}")
    _check_alike(keys, contents)
    real, imaginary = contents

    def fill(out: np.ndarray, index: Index) -> None:
        real.fill(out.real, index)
        imaginary.fill(out.imag, index)

    chunks = real.chunks and imaginary.chunks and tuple(map(max, real.chunks, imaginary.chunks))
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return dataclasses.replace(real, dtype=dtype, fill=fill, chunks=chunks, files=real.files + imaginary.files)


def _of_columns(keys: Sequence[str], contents: Sequence[Content]) -> Content:
    """A table of its columns, as of x and y."""
    _check_alike(keys, contents)
    first = contents[0]
    is_geodetic = (first.unit or "").startswith("degree")
    if not is_geodetic and len({content.unit for content in contents}) > 1:
        raise ValueError(f"{' and '.join(keys)} must be in one unit")

    def fill(out: np.ndarray, index: Index) -> None:
        for column, content in enumerate(contents):
            content.fill(out[..., column], index[:-1])

    dtype = np.result_type(*(content.dtype for content in contents))
    return Content((*first.shape, len(contents)), dtype, fill, unit=first.unit)
