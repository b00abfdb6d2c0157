"""A run as lines of Python."""

import textwrap
from pathlib import Path
from typing import Any

from napari_egomotion.runs.run_settings import RunSettings, run_lengths

_WIDTH = 88


def python_lines(run: RunSettings) -> str:
    """Lines that leave `stack`, `motion` and `result`. A film with no path needs `viewer`."""
    masked = run.mask is not None and run.motion_file is None
    lines = [*["import numpy as np"] * masked, "import napari_egomotion as ego", ""]
    lines += [f"# {line}" for line in textwrap.wrap(run.caveat, _WIDTH - 2)]
    axes = {"axes": run.axes} if run.axes else {}
    if run.path is not None:
        path = str(run.path) if isinstance(run.path, Path | str) else list(map(str, run.path))
        position = {} if run.position is None else {"position": run.position}
        lines.append(_call("stack", "open_stack", [repr(path)], axes | position))
        axes = {}
    elif run.layer is not None:
        lines.append(f"stack = viewer.layers[{run.layer!r}]  # In napari's console.")
    else:
        raise ValueError("There is no film to run on. Open one, and choose its layer.")
    if run.motion_file is not None:
        lines.append(
            _call("motion", "Motion.load", [repr(str(run.motion_file)), "stack=stack"], {})
        )
    else:
        if run.mask is not None:
            lines += [
                "# The mask, as the lengths of its stretches of ignored and of used pixels.",
                *textwrap.wrap(f"runs = {run_lengths(run.mask)}", _WIDTH, subsequent_indent="    "),
                f"mask = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape{run.mask.shape}",
            ]
        first = ["stack", *["mask=mask"] * masked]
        lines.append(_call("motion", "estimate", first, run.changed_estimate() | axes))
    if run.render is not None:
        lines.append(_call("result", run.render, ["stack", "motion"], run.changed_options() | axes))
    return "\n".join(lines) + "\n"


def _call(name: str, function: str, first: list[str], options: dict[str, Any]) -> str:
    arguments = [*first, *(f"{key}={value!r}" for key, value in options.items())]
    line = f"{name} = ego.{function}({', '.join(arguments)})"
    if len(line) <= _WIDTH:
        return line
    return f"{name} = ego.{function}(\n" + "".join(f"    {x},\n" for x in arguments) + ")"
