"""docs/reference.md against the code.

The first column of its tables has the names. One that starts with a dot belongs to the last class above it, or to the
class that heads its column. `...` stands for a default that has no short form, or for fields that are given elsewhere.
"""

import dataclasses
import importlib
import inspect
import re
from collections import defaultdict

import pytest

from .pages import DOCS, code_spans, links, prose

REFERENCE = DOCS / "reference.md"
MODULES = [importlib.import_module(f"aislam{part}") for part in ("", ".model", ".simulation", ".evaluation")]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
SPECIAL_METHODS = ("__call__", "__getitem__")
OF_TORCH = ("arg_constraints", "has_rsample", "support")  # which a `Distribution` must define, and no user calls


@dataclasses.dataclass
class Entry:
    """What the reference shows of a public name. Arguments are a text, or None where it shows no call."""

    module: str = ""
    arguments: str | None = None
    members: dict = dataclasses.field(default_factory=dict)  # the arguments of each, by its name
    linked: list = dataclasses.field(default_factory=list)  # the pages that its row links to


def entries():
    found = defaultdict(Entry)
    module = ""
    for block in prose(REFERENCE).split("\n\n"):
        if block.startswith("## "):
            module = block.removeprefix("## ")
        if not (module and block.startswith("|")):
            continue
        titles, _, *rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in block.splitlines()]
        classes = [name for title in titles for name in code_spans(title)]
        for column in range(len(classes) or 1):
            cells = [titles[column], *(row[column] for row in rows)]
            for cell, row in zip(cells, [titles, *rows], strict=True):
                for span in code_spans(cell):
                    dot, name, arguments = re.fullmatch(r"(\.?)(\w+)(?:\((.*)\))?", span).groups()
                    if not dot:
                        owner = found[name] = Entry(module, arguments)
                        owner.linked = [page for page, _ in links("|".join(row), REFERENCE)]
                    else:
                        owner.members[name] = arguments
    return dict(found)


ENTRIES = entries()


def shown(arguments):
    """The signature that the text of some arguments stands for."""
    return inspect.signature(eval(f"lambda {arguments}: None"))


def assert_same_arguments(arguments, function):
    real = [own for own in inspect.signature(function).parameters.values() if own.name not in ("self", "_instance")]
    given = list(shown(arguments).parameters.values())
    assert [(own.name, own.kind) for own in given] == [(own.name, own.kind) for own in real]
    for one, other in zip(given, real, strict=True):
        assert other.default is not other.empty if one.default is ... else one.default == other.default, one.name


def members_of(kind):
    """The public methods, properties and fields that aislam gives a class."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("aislam")]
    names = {name for base in bases for name in [*vars(base), *inspect.get_annotations(base)]}
    return {name for name in names if name in SPECIAL_METHODS or not name.startswith("_")}.difference(OF_TORCH)


def is_set_on_instances(kind, name):
    return re.search(rf"self\.{name}\b[^=\n]* = ", inspect.getsource(kind)) is not None


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_it_lists_each_public_name_under_its_module_and_no_other(module):
    assert {name for name, entry in ENTRIES.items() if entry.module == module.__name__} == set(module.__all__)


@pytest.mark.parametrize("name", PUBLIC)
def test_its_arguments_are_the_real_ones(name):
    entry = ENTRIES[name]
    public = PUBLIC[name]
    if entry.arguments == "*, ...":
        assert {own.kind for own in inspect.signature(public).parameters.values()} == {inspect.Parameter.KEYWORD_ONLY}
    elif entry.arguments is not None or not inspect.isclass(public):
        assert_same_arguments(entry.arguments, public)
    for member, arguments in entry.members.items():
        if arguments is not None or inspect.isroutine(getattr(public, member, None)):
            assert_same_arguments(arguments, getattr(public, member))


@pytest.mark.parametrize("name", [name for name, public in PUBLIC.items() if inspect.isclass(public)])
def test_it_names_the_members_of_a_class_and_no_others(name):
    entry = ENTRIES[name]
    kind = PUBLIC[name]
    members = members_of(kind)
    assert not [own for own in entry.members if own not in members and not is_set_on_instances(kind, own)]

    named = set(entry.members)
    if entry.arguments == "*, ...":
        spans = [span for page in entry.linked for span in code_spans(prose(page))]
        named |= {field.name for field in dataclasses.fields(kind)} & set(re.findall(r"\w+", " ".join(spans)))
    elif entry.arguments is not None:
        named |= set(shown(entry.arguments).parameters)
    assert not members - named
