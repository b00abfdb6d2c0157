"""Write reference.md from the docstrings: `python docs/reference.py`."""

import inspect
import re
from pathlib import Path

import napari_egomotion as ego

_HEAD = """# Reference

Every public name, with its parameters. [reference.py](reference.py) writes this page from the
docstrings, of which `help(ego.estimate)` and so on give the whole.
"""
_ENTRY = re.compile(r"^(\w[\w, ]*?)(?: : (.*))?\n((?:    .*\n?)+)", re.MULTILINE)
_RESULTS = ("Correction", "Mosaic", "Motion", "Pair", "Stack", "PlanarCheck", "MotionWarning")


def one_line(text):
    return " ".join(text.split())


def call(name, thing):
    if name in _RESULTS or not callable(thing):
        return name
    given = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in given])}"


def summary(thing):
    return one_line(inspect.getdoc(thing).partition("\n\n")[0])


def members(owner):
    for name in owner.__all__ if inspect.ismodule(owner) else sorted(dir(owner)):
        member = inspect.getattr_static(owner, name)
        is_described = callable(member) or hasattr(member, "__get__")
        if name[0] != "_" and is_described and owner is not ego.MotionWarning:
            yield call(name, getattr(owner, name)), summary(getattr(owner, name))


def section(name):
    thing = getattr(ego, name)
    listed = re.search(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)",
        inspect.getdoc(thing),
        re.DOTALL | re.MULTILINE,
    )
    rows = [
        (names, (f"{kind}. " if kind else "") + one_line(text))
        for names, kind, text in _ENTRY.findall(listed[1] if listed else "")
    ]
    rows += [] if inspect.isfunction(thing) else members(thing)
    table = "".join(f"| `{key}` | {text} |\n" for key, text in rows)
    signature = f"`{call(name, thing)}`\n\n" if call(name, thing) != name else ""
    return f"\n## {name}\n\n{signature}{summary(thing)}\n" + (
        table and f"\n| | |\n|---|---|\n{table}"
    )


def page():
    return _HEAD + "".join(map(section, sorted(ego.__all__, key=str.lower)))


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
