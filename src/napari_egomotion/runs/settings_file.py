"""The settings of a run as a small JSON file."""

import difflib
import inspect
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.choices import (
    BLENDS,
    FOLLOWS,
    INTERPOLATIONS,
    METHODS,
    PROJECTIONS,
    check_choice,
)
from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.motion.formats import masks
from napari_egomotion.motion.formats.motion_file import check_replaceable
from napari_egomotion.motion.formats.schema import SETTINGS
from napari_egomotion.motion.settings import Settings
from napari_egomotion.render.correction import check_geometry
from napari_egomotion.runs.run_settings import (
    RENDERERS,
    RunSettings,
    render_defaults,
)

FORMAT = "napari-egomotion settings"
#: A release refuses a name that it does not know, so a new one needs a higher version.
VERSION = 2
ENDING = ".settings.json"
_MOST_BYTES = 2**24
_CHOICES = {
    "interpolation": INTERPOLATIONS,
    "blend": BLENDS,
    "method": METHODS,
    "projection": PROJECTIONS,
    "follow": FOLLOWS,
}
#: The JSON types of the other options, and what to call them.
_KINDS: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(("viewpoint", "frame"), ((int,), "a frame number")),
    **dict.fromkeys(("fov", "opacity", "resolution"), ((int, float), "a number")),
    **dict.fromkeys(("exposure", "occlusion"), ((bool,), "true or false")),
    "frames": ((list,), "a list of frame numbers"),
    "corners": ((list,), "a list of four [row, column] pairs"),
    "poster": ((str,), "the path of a picture"),
    "channels": ((str,), "the path of a motion file"),
}


def save_settings(path: Path, run: RunSettings) -> None:
    """Write what does not belong to one film. An older settings file is replaced."""
    check_replaceable(path, FORMAT)
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    content["estimate"] = SETTINGS.written(run.estimate)
    if run.render is not None:
        content[run.render] = render_defaults(run.render) | run.changed_options()
    if run.axes:
        content["axes"] = run.axes
    if run.mask is not None:
        content["mask"] = masks.packed(run.mask)
    with atomic_path(path) as scratch:
        scratch.write_text(_as_text(content) + "\n", encoding="utf-8")


def _as_text(value: Any, indent: str = "") -> str:
    """JSON with a line for each name, and each list on one line."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    lines = (f'{indent}  "{name}": {_as_text(x, indent + "  ")}' for name, x in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def load_settings(path: Path) -> RunSettings:
    """A name that the file leaves out has its default."""
    try:
        with path.open("rb") as file:
            text = file.read(_MOST_BYTES)
    except OSError as error:
        raise OSError(f"Cannot read the settings {path}: {error.strerror}.") from None
    try:
        return _settings(_parsed(text), path.parent)
    except ValueError as error:
        raise ValueError(f"Cannot use the settings {path}: {error}") from None


def _parsed(text: bytes) -> dict[str, Any]:
    remedy = "Choose a file written by Settings > Save settings."
    try:
        content = json.loads(text, object_pairs_hook=_without_repeats, parse_float=_number)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is not valid JSON in line {error.lineno}, column {error.colno} ({error.msg}). "
            f"{remedy}"
        ) from None
    except (UnicodeDecodeError, RecursionError):
        raise ValueError(f"it is not JSON in UTF-8. {remedy}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'it lacks "format": "{FORMAT}". {remedy}')
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a whole number, such as {VERSION}, not {version!r}.')
    if version > VERSION:
        raise ValueError(
            f"it has version {version}, and this release reads up to {VERSION}. "
            "Upgrade napari-egomotion."
        )
    return content


def _number(text: str) -> int | float:
    """JSON has one kind of number, and some programs write the frame 1 as 1.0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f'"{name}" is given twice. Remove one.')
        content[name] = value
    return content


def _settings(content: dict[str, Any], folder: Path) -> RunSettings:
    _known(content, "the file", ["format", "version", "estimate", "axes", "mask", *RENDERERS])
    renders = [name for name in RENDERERS if name in content]
    if len(renders) > 1:
        raise ValueError(f'it holds both "{renders[0]}" and "{renders[1]}". Keep one.')
    estimate = _known(content.get("estimate", {}), '"estimate"', [x.key for x in SETTINGS.entries])
    for name in ("layout", "control_points"):
        if isinstance(estimate.get(name), str):
            estimate[name] = folder / estimate[name]
    if not isinstance(axes := content.get("axes"), str | None):
        raise ValueError(f'"axes" must be letters, such as "TZYX", not {axes!r}.')
    options = _options(renders[0], content[renders[0]]) if renders else {}
    for name in filter(options.get, ("poster", "channels")):
        options[name] = folder / options[name]
    return RunSettings(
        estimate=Settings(**estimate),
        mask=None if content.get("mask") is None else _mask(content["mask"]),
        render=renders[0] if renders else None,
        options=options,
        axes=axes,
    )


def _known(section: Any, where: str, names: Collection[str]) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise ValueError(f"{where} must hold names and values in braces, not {section!r}.")
    for name in section:
        if name not in names:
            near = difflib.get_close_matches(name.lower(), names, 1)
            hint = f'Is "{near[0]}" meant?' if near else f"It may hold {', '.join(names)}."
            raise ValueError(f'{where} holds the unknown name "{name}". {hint}')
    return section


def _options(render: str, section: Any) -> dict[str, Any]:
    """Checked as far as they can be without a film."""
    defaults = render_defaults(render)
    options = defaults | _known(section, f'"{render}"', defaults)
    for name, value in options.items():
        if value is inspect.Parameter.empty:
            raise ValueError(f'"{render}" lacks "{name}".')
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name in _KINDS and value is not defaults[name] and type(value) not in _KINDS[name][0]:
            raise ValueError(f"{name} must be {_KINDS[name][1]}, not {value!r}.")
    if render == "stabilize":
        check_geometry(options["smooth"], options["border"], options["max_crop"])
    return options


def _mask(section: Any) -> np.ndarray:
    return masks.unpacked(*map(_known(section, '"mask"', ["shape", "runs"]).get, ("shape", "runs")))
