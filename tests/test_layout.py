import ast
import re
import subprocess
import sys
from collections import defaultdict
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "napari_egomotion"
ROOT = Path(__file__).parents[1] / "src" / PACKAGE
# Each part may import only those before it.
LAYOUT = [
    "choices",
    "caching",
    "events",
    "compiling",
    "geometry",
    "stacks",
    "files",
    "solver",
    "motion",
    "sequence",
    "render",
    "alignment",
    "runs",
    "plugin",
    "cli",
]
INTERFACE = {"napari", "magicgui", "qtpy", "superqt", "PyQt5", "PyQt6", "PySide6", "vispy"}
MODULES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def part_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


@cache
def imports_of(path):
    return list(_imports_of(path))


def _imports_of(path):
    package = ".".join(path.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def rank_of(name):
    # The package's own names gather every part up to render.
    return next((LAYOUT.index(x) for x in name[1:2] if x in LAYOUT), LAYOUT.index("render") + 0.5)


def name_of(path):
    return path.relative_to(ROOT.parent).with_suffix("").parts


@cache
def links():
    """Every (importer, imported) of the package, those in functions and for types included."""
    paths = {
        tuple(x for x in name_of(path) if x != "__init__"): path for path in ROOT.rglob("*.py")
    }
    return [
        (name_of(path), name_of(paths.get(tuple(name)) or paths[tuple(name[:-1])]))
        for path in paths.values()
        for name in imports_of(path)
        if name[0] == PACKAGE
    ]


def circle_in(pairs):
    importers = defaultdict(set)
    for importer, imported in pairs:
        importers[".".join(imported)].add(".".join(importer))
    try:
        TopologicalSorter(importers).prepare()
    except CycleError as error:
        return " imports ".join(error.args[1])
    return None


def between_folders(pairs):
    """The links between sibling folders that these links between modules make."""
    for importer, imported in pairs:
        for depth, (one, other) in enumerate(zip(importer[:-1], imported[:-1], strict=False), 1):
            if one != other:
                yield importer[:depth], imported[:depth]
                break


def test_the_layout_lists_every_part():
    assert {part_of(path) for path in MODULES} == set(LAYOUT)


@pytest.mark.parametrize("part", LAYOUT)
def test_imports_point_up_the_layout(part):
    faults = [
        f"{path.name} imports {'.'.join(name)}"
        for path in MODULES
        if part_of(path) == part
        for name in imports_of(path)
        if name[0] == PACKAGE and rank_of(name) > LAYOUT.index(part)
    ]
    assert not faults


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(links()) is None


@pytest.mark.parametrize("part", LAYOUT)
def test_no_sibling_folders_import_each_other_in_a_circle(part):
    assert circle_in(link for link in between_folders(links()) if link[0][1] == part) is None


def test_a_circle_of_folders_is_found_where_modules_make_none():
    pairs = [(("p", "a", "x"), ("p", "b", "deep", "y")), (("p", "b", "z"), ("p", "a", "w"))]
    assert circle_in(pairs) is None
    assert "p.a imports p.b" in circle_in(between_folders(pairs))


def test_no_module_imports_a_private_name():
    faults = [
        f"{path.name} imports {'.'.join(name)}"
        for path in MODULES
        for name in imports_of(path)
        if name[0] == PACKAGE and any(x.startswith("_") and not x.endswith("__") for x in name)
    ]
    assert not faults


@pytest.mark.parametrize(
    ("kind", "owners"), [("stack", {"stacks", "files"}), ("motion", {"motion"})]
)
def test_only_its_own_parts_read_the_private_attributes(kind, owners):
    faults = [
        f"{path.name}: {found}"
        for path in MODULES
        if part_of(path) not in owners
        for found in re.findall(rf"{kind}\._[a-z]\w*", path.read_text(encoding="utf-8"))
    ]
    assert not faults


def test_only_the_plugin_imports_napari_or_qt():
    faults = [
        f"{path.name} imports {'.'.join(name)}"
        for path in MODULES
        if part_of(path) != "plugin"
        for name in imports_of(path)
        if name[0] in INTERFACE
    ]
    assert not faults


def test_the_command_starts_without_the_slow_libraries():
    script = f"import sys, {PACKAGE}, {PACKAGE}.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert PACKAGE in loaded
    assert not {*INTERFACE, "dask", "numba", "scipy"}.intersection(loaded)


def test_the_library_loads_neither_napari_nor_qt():
    script = f"import sys, {PACKAGE}.cli.from_options; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not INTERFACE.intersection(loaded)
