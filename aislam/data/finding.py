"""Finds each field of a recording among a file's variables."""

import dataclasses
import difflib
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .containers import Content, Field, in_memory
from .containers.content import Index, Unreadable
from .converting import flagged_unit, unit_in
from .layout import NAMES, Layout
from .names import near_miss
from .recording import MAY_BE_COMPLEX, REQUIRED, TRUTH, plain_array
from .units import UNITS, si_unit
from .variables import Variables

_OF_SIMULATOR = ("true_features", "true_feature_mirrors", "true_features_visible", "true_noise_variance")


class Finder:
    """Raises if a field that is required is missing, and warns of a near miss of any other.

    Attributes:
        contents: of the fields that were found or given.
        variables: the file's names for those that were found.
    """

    def __init__(self, fields: Mapping[str, Field], layout: Layout) -> None:
        self._file = Variables(fields)
        self._layout = layout
        self.contents: dict[str, Content] = {}
        self.variables: dict[str, list[str]] = {}
        self._find("z")
        if keys := self.variables.get("z"):
            self._file.settle_on(keys, layout.names.get("z", "z"))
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
        if not {"true_positions", "true_orientations"} & set(self.contents) and self._is_visibility_by_step():
            unneeded.append("true_times")
        return unneeded

    def _is_visibility_by_step(self) -> bool:
        """Also if there is none."""
        found = self.contents
        return not {"true_visible", "times"} <= set(found) or found["times"].size in found["true_visible"].shape

    def _find(self, name: str) -> None:
        if name in self._layout.values:
            if self._layout.values[name] is not None:
                self.contents[name] = in_memory(_given(name, self._layout.values[name]))
            return
        keys = self._keys(name)
        for key in keys:
            self._file.use(key)
        contents = [content for key in keys if (content := self._content(name, key)) is not None]
        if not keys or len(contents) < len(keys):
            return
        self.variables[name] = keys
        if len(keys) == 1:
            self.contents[name] = contents[0]
        elif name in ("z", *MAY_BE_COMPLEX):
            self.contents[name] = _of_parts(name, keys, contents)
        else:
            self.contents[name] = _of_columns(keys, contents)

    def _keys(self, name: str) -> list[str]:
        """The field's variable, or those of a list such as "I,Q", or its real and its imaginary part."""
        wanted = self._layout.names.get(name, name)
        how = {"is_chosen": name in self._layout.names, "is_optional": name not in (*REQUIRED, "sample_rate")}
        key = self._file.lookup(name, wanted, **how)
        if key and (name != "z" or self._file.may_be_samples(key)):
            return [key]
        listed = [self._file.lookup(name, own.strip(), **how) for own in wanted.split(",")]
        if len(listed) > 1 and all(listed):
            return [own for own in listed if own]
        parts = self._file.parts(name, wanted, **how) if name in ("z", *MAY_BE_COMPLEX) else []
        if parts or key:
            return parts or [str(key)]
        if name not in self._layout.names:
            return []
        alike = difflib.get_close_matches(wanted, self._file.spare(()), 1, 0.7)
        hint = f"did you mean {alike[0]}? The" if alike else "the"
        raise ValueError(f"there is no variable {wanted!r} for {name}; {hint} file holds {self._file.listing()}")

    def _content(self, name: str, key: str) -> Content | None:
        try:
            content = self._file.fields[key].content
        except ValueError as error:
            is_truth = name in (*TRUTH, "true_times")
            if not is_truth or not isinstance(error.__cause__, Unreadable):
                raise ValueError(str(error) + _way_round(name)) from error
            warnings.warn(f"{error}. It is left out, as the track does not need it", stacklevel=2)
            return None
        if content is None or content.unit is not None:
            return content
        return dataclasses.replace(content, unit=self._unit_beside(name, key))

    def _unit_beside(self, name: str, key: str) -> str | None:
        """A string that goes with another variable may be meant for both, so it is pointed out and not taken."""
        strings = list(self._file.unit_strings(name, key))
        for string, rival in strings:
            if rival is None:
                return self._file.fields[string].text() or f"what {string} holds"
        if strings and name in UNITS and flagged_unit(name, self._layout) is None:
            string, rival = strings[0]
            unit = unit_in(name, self._file.fields[string].text() or "")
            if unit not in (None, si_unit(name)):
                warnings.warn(
                    f"{string} may be meant for {rival} alone, so {key} is taken as {si_unit(name)}; settle it with"
                    f" --unit {name}={unit} or --unit {name}={si_unit(name)}",
                    stacklevel=2,
                )
        return None

    def _spare(self) -> list[str]:
        return self._file.spare(key for keys in self.variables.values() for key in keys)

    def _near_miss(self, name: str, spare: Sequence[str]) -> str | None:
        """Neither another field's name nor a note is one. Its own name is, where it was too remote to be taken."""
        fields = self._file.fields
        last_parts = {key: key.rpartition("/")[2] for key in spare}
        keys = [
            key for key, last in last_parts.items() if last not in NAMES or (last == name and self._file.is_remote(key))
        ]
        key = near_miss(name, keys)
        return None if key is None or (key in fields and fields[key].text() is not None) else key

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
        supply = (
            ", or to its parts with --name z=REAL,IMAGINARY" if name == "z" else f", or give it with --value {name}=..."
        )
        message = (
            f"{name} is missing; the file holds {self._file.listing()}. Point to it with --name {name}=VARIABLE{supply}"
        )
        if len(missing) > 1:
            message += f". Missing too: {', '.join(missing[1:])}"
        spare = self._spare()
        guesses = [f"--name {own}={key}" for own in missing if (key := self._near_miss(own, spare))]
        if guesses:
            message += f". Perhaps {' '.join(guesses)}"
        elif len(self._file.fields) == 1:  # as when np.savez was given a dict, or MATLAB's save a table
            next(iter(self._file.fields.values())).content  # noqa: B018
        raise ValueError(message)

    def _point_out_near_misses(self) -> None:
        spare = self._spare()
        settled = {*self.contents, *self._layout.values, *self._unneeded(), *_OF_SIMULATOR, "frequencies"}
        for name in NAMES:
            if name not in settled and (key := self._near_miss(name, spare)):
                fact = "stands beside another z, so is not read" if key == name else f"is absent, and {key} is not read"
                advice = f"If that is it, say --name {name}={key}; if not, --value {name}=null"
                warnings.warn(f"{name} {fact}. {advice}", stacklevel=2)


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
    if any(content.dtype.kind == "u" for content in contents):
        raise ValueError(
            f"{' and '.join(keys)} are unsigned, so their zero is unknown; subtract it, and save them again"
        )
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
