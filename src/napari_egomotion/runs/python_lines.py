"""A run as lines of Python."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_egomotion.motion.formats.masks import run_lengths
from napari_egomotion.motion.grid import Grid
from napari_egomotion.runs.operations import Request
from napari_egomotion.runs.run_settings import RunSettings

_WIDTH = 88


def python_lines(run: RunSettings) -> str:
    """Lines that leave `stack`, `motion` and `result`. A film with no path needs `viewer`."""
    lines = _preamble(run, masked=run.motion_file is None)
    lines += [f"# {line}" for line in textwrap.wrap(run.caveat, _WIDTH - 2)]
    axes = {"axes": run.axes} if run.axes else {}
    if run.path is not None:
        path = str(run.path) if isinstance(run.path, Path | str) else list(map(str, run.path))
        position = {} if run.position is None else {"position": run.position}
        lines.append(_call("stack = ego.open_stack", [repr(path)], axes | position))
        axes = {}
    elif run.layer is not None:
        lines.append(f"stack = viewer.layers[{run.layer!r}]  # In napari's console.")
    else:
        raise ValueError("There is no film to run on. Open one, and choose its layer.")
    if run.motion_file is None:
        lines.append(_estimating(run, axes))
    else:
        loaded = [repr(str(run.motion_file)), "stack=stack"]
        lines.append(_call("motion = ego.Motion.load", loaded, {}))
    if run.render is not None:
        lines.append(_rendering(run, axes))
    return "\n".join(lines) + "\n"


def batch_lines(request: Request, outputs: Mapping[tuple[Path, int | str | None], Path]) -> str:
    """A loop that writes each film's main output."""
    run = request.run
    replacing: dict[str, Any] = {"overwrite": True} if request.overwrite else {}
    has_positions = any(position is not None for _, position in outputs)
    body = [
        _call(
            "stack = ego.open_stack",
            ["film", "position=position"][: 1 + has_positions],
            {"axes": run.axes} if run.axes else {},
        ),
        _estimating(run, {}),
    ]
    if request.command == "estimate":
        body.append("motion.save(out / name)")
    elif request.command == "report":
        options = run.geometry() | replacing
        body.append(_call("ego.report", ["out / name", "stack", "motion"], options))
    else:
        body.append(_rendering(run, {}))
        saving = replacing | ({"ome_version": request.ome_version} if request.ome_version else {})
        body.append(_call("ego.save", ["out / name", "result", "like=stack"], saving))
    lines = [
        "from pathlib import Path",
        "",
        *_preamble(run, masked=True),
        f"out = Path({str(request.out)!r})",
        "out.mkdir(parents=True, exist_ok=True)",
        "names = {",
        *(
            f"    {(str(film), k) if has_positions else str(film)!r}: {output.name!r},"
            for (film, k), output in outputs.items()
        ),
        "}",
        f"for {'(film, position)' if has_positions else 'film'}, name in names.items():",
        textwrap.indent("\n".join(body), "    "),
    ]
    return "\n".join(lines) + "\n"


def _preamble(run: RunSettings, *, masked: bool) -> list[str]:
    imports = ["import napari_egomotion as ego", ""]
    if run.mask is None or not masked:
        return imports
    return [
        "import numpy as np",
        *imports,
        "# The mask, as the lengths of its stretches of ignored and of used pixels.",
        *textwrap.wrap(f"runs = {run_lengths(run.mask)}", _WIDTH, subsequent_indent="    "),
        f"mask = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape{run.mask.shape}",
    ]


def _estimating(run: RunSettings, more: dict[str, Any]) -> str:
    first = ["stack"] if run.mask is None else ["stack", "mask=mask"]
    return _call("motion = ego.estimate", first, run.changed_estimate() | more)


def _rendering(run: RunSettings, more: dict[str, Any]) -> str:
    return _call(f"result = ego.{run.render}", ["stack", "motion"], run.changed_options() | more)


def _call(start: str, first: list[str], options: dict[str, Any]) -> str:
    arguments = [
        *first,
        *(f"{key}={'ego.' * isinstance(value, Grid)}{value!r}" for key, value in options.items()),
    ]
    if len(line := f"{start}({', '.join(arguments)})") <= _WIDTH:
        return line
    return f"{start}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"
