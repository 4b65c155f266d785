"""A file's variables, and which of them a name stands for."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, product

from .containers import Field
from .containers.content import PART_NAMES
from .units import PLACES

MOST_COMPARED = 2000  # variables that are compared with the name of a field that is missing


def _last_part(key: str) -> str:
    return key.rpartition("/")[2]


def _as_path(name: str) -> str:
    """Of a name as MATLAB or HDF5 would write it: "run.z" and "/run/z" are "run/z"."""
    return name.replace(".", "/").strip("/")


def _groups_around(key: str) -> list[str]:
    """From its own to the top: "outer/inner/", "outer/" and ""."""
    return list(accumulate((f"{group}/" for group in key.split("/")[:-1]), initial=""))[::-1]


class Variables:
    """A name stands for the variable in the nearest group around z, or else for the only one in any other group."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.fields = fields
        self._by_last_part = defaultdict(list)
        for key in fields:
            self._by_last_part[_last_part(key)].append(key)
        self._home = ""  # the group of z, as "outer/inner/"
        self._outer_groups: list[str] = []  # those between it and the top that have no z, the nearest first
        self._other_recordings: tuple[str, ...] = ()  # the groups that lead to another z
        self._is_top_anothers = False  # whether the top has a z of its own, which is not this one
        self._used_groups: set[str] = set()

    def use(self, key: str) -> None:
        """Notes that this variable's group belongs to the recording."""
        self._used_groups.add(key.rpartition("/")[0])

    def is_remote(self, key: str) -> bool:
        """Whether it stands beside another z at the top, or in cells or another file that have given no field."""
        if "/" not in key:
            return self._is_top_anothers
        return key in self.fields and self.fields[key].is_remote and key.rpartition("/")[0] not in self._used_groups

    def settle_on(self, keys: Sequence[str], wanted: str) -> None:
        """Takes this variable, or these two parts, for the z that was sought as `wanted`."""
        z = keys[0]
        path = z.split("/")
        are_members = len(keys) == 2 and path[-2:-1] in (["z"], [_last_part(_as_path(wanted))])  # as z/re and z/im
        own = path[-2:] if are_members else path[-1:]
        ending = "/".join(own)
        self._home = z.removesuffix(ending)
        self._outer_groups = _groups_around(self._home)[1:-1]
        others = []
        for key in self._distinct([z, *self._ending_in(ending)])[1:]:
            if self.may_be_samples(key):
                self._is_top_anothers |= bool(self._home) and key == ending
                self._outer_groups = [group for group in self._outer_groups if key != group + ending]
                apart = [group for group in _groups_around(key) if not z.startswith(group)]
                others.append(apart[-1] if apart else f"{key}/")
        self._other_recordings = tuple(others)

    def lookup(self, name: str, wanted: str, *, is_chosen: bool, is_optional: bool) -> str | None:
        """The variable for the field `name`.

        Args:
            wanted: its name, or the end of its path.
            is_chosen: whether the user gave that. If not, it is not sought in another recording. Nor is an optional
                field taken from text, or from a variable that `is_remote`.
        """
        if wanted not in self.fields:
            wanted = _as_path(wanted)
        places = [group + wanted for group in (self._home, *self._outer_groups, "")]
        if is_chosen and "/" in wanted:  # a path counts from the top first
            places.insert(0, wanted)
        near = [key for key in dict.fromkeys(places) if key in self.fields]
        far = [key for key in self._ending_in(wanted) if key not in near]
        if not is_chosen:
            far = [key for key in far if not key.startswith(self._other_recordings)]
        if is_optional and not is_chosen:
            near, far = ([key for key in keys if not self.is_remote(key)] for keys in (near, far))
        if name == "z" and any(map(self.may_be_samples, near + far)):
            near, far = (list(filter(self.may_be_samples, keys)) for keys in (near, far))
        outer = [group + wanted for group in self._outer_groups]
        within_home = [key for key in far if key.startswith(self._home)]  # as likely as one in an outer group
        tiers = [[key, *within_home] if key in outer else [key] for key in near]
        for tier in (*tiers, far):
            if matches := self._distinct(key for key in tier if self.fields[key].text() is None):
                return _only(name, matches)
        return next(iter(near + far), None) if is_chosen or not is_optional else None  # whose text is then refused

    def parts(self, name: str, wanted: str, *, is_chosen: bool, is_optional: bool) -> list[str]:
        """The real and the imaginary part, if they are two variables: z_real and z_imag, z/re and z/im, and so on."""
        for suffixes in _part_suffixes():
            keys = [self.lookup(name, wanted + own, is_chosen=is_chosen, is_optional=is_optional) for own in suffixes]
            if all(keys):
                return [key for key in keys if key]
        return []

    def unit_strings(self, name: str, key: str) -> Iterator[tuple[str, str | None]]:
        """Strings such as times_unit, time_unit, positions_unit or units/times that may go with this field's variable.

        Yields:
            The key of each, the nearest first, and whatever else it may be meant for.
        """
        singular = re.sub("ies$", "y", name).removesuffix("s")
        stems = [_last_part(key), name, singular, *(["positions", "position"] if name in PLACES else [])]
        for group, stem, form in product(_groups_around(key), stems, ("{}_units", "{}_unit", "units/{}")):
            if (candidate := group + form.format(stem)) not in self.fields:
                continue
            if self._is_top_anothers and not group and "/" in key:
                yield candidate, "the recording at the top"
            else:
                yield candidate, group + stem if self._is_other_than(key, group + stem) else None

    def _is_other_than(self, key: str, path: str) -> bool:
        """Whether this path leads to a variable or a group that is no text, and neither is nor holds this variable."""
        held = [own for own in self.fields if f"{own}/".startswith(f"{path}/")]
        if self._identity(key) in map(self._identity, held):
            return False
        return any(self.fields[own].text() is None for own in held)

    def spare(self, taken: Iterable[str]) -> list[str]:
        """The others that may be of this recording, those nearest to the top first. A pair of parts has its stem."""
        known = {self._identity(key) for key in taken}
        keys = [key for key in self.fields if self._identity(key) not in known]
        keys = [key for key in keys if not key.startswith(self._other_recordings)]
        keys = sorted(keys, key=lambda key: key.count("/"))[:MOST_COMPARED]
        return keys + [key.removesuffix(real) for real, _ in _part_suffixes() for key in keys if key.endswith(real)]

    def listing(self) -> str:
        """The first few names, for a message."""
        keys = list(self.fields)
        return ", ".join(keys[:30]) + (", ..." if len(keys) > 30 else "") if keys else "no arrays"

    def _ending_in(self, wanted: str) -> list[str]:
        return [key for key in self._by_last_part.get(_last_part(wanted), ()) if f"/{key}".endswith(f"/{wanted}")]

    def _identity(self, key: str) -> object:
        return self.fields[key].identity or key

    def _distinct(self, keys: Iterable[str]) -> list[str]:
        """Each variable once, under the first of its names."""
        names: dict[object, str] = {}
        for key in keys:
            names.setdefault(self._identity(key), key)
        return list(names.values())

    def may_be_samples(self, key: str) -> bool:
        """Whether a variable that is called as z is could be one, and is no mere coordinate."""
        try:
            content = self.fields[key].content
        except ValueError:
            return True
        least_axes = 3 if _last_part(key) == "z" else 2  # a real z has one for its parts
        return content is not None and (content.dtype.kind == "c" or sum(n > 1 for n in content.shape) >= least_axes)


def _only(name: str, matches: list[str]) -> str:
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(matches[:10]) + (", ..." if len(matches) > 10 else "")
    choice = matches[0]
    if name == "z" and _last_part(choice) != "z":
        choice = next((choice.removesuffix(real) for real, _ in _part_suffixes() if choice.endswith(real)), choice)
    raise ValueError(f"{name} could be any of {listed}; choose with --name {name}={choice}")


def _part_suffixes() -> list[tuple[str, str]]:
    cases = (str.lower, str.upper, str.capitalize)
    return [
        (j + case(real), j + case(imag)) for real, imag in PART_NAMES for j in ("_", "/", ".", "") for case in cases
    ]
