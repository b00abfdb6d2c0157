import ast
import subprocess
import sys
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = "napari_egomotion"
ROOT = Path(__file__).parents[1] / "src" / PACKAGE
# Each part may import only those before it.
LAYOUT = [
    "compiling",
    "geometry",
    "stacks",
    "files",
    "solver",
    "motion",
    "sequence",
    "render",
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


def test_no_module_imports_a_private_name():
    faults = [
        f"{path.name} imports {'.'.join(name)}"
        for path in MODULES
        for name in imports_of(path)
        if name[0] == PACKAGE and any(x.startswith("_") and not x.endswith("__") for x in name)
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


def test_importing_the_package_and_the_command_loads_neither():
    script = f"import sys, {PACKAGE}, {PACKAGE}.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert PACKAGE in loaded
    assert not INTERFACE.intersection(loaded)
