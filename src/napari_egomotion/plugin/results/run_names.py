"""Names that tell the runs on one layer apart by their settings."""

from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.plugin.layers.layers import is_made_from
from napari_egomotion.runs.run_settings import RunSettings, render_defaults

_MOST_HINTS = 3
#: Their values speak for themselves.
_BARE = ("model", "border", "blend", "interpolation", "projection")


def run_name(viewer: ViewerModel, source: Image, kind: str, run: RunSettings) -> str:
    """Such as "cells stabilized (affine, crop)": a later run says how it differs from the first."""
    name = f"{source.name} {kind}"
    runs = [x.metadata.get("run") for x in viewer.layers if is_made_from(x, source)]
    earlier = [x for x in runs if isinstance(x, RunSettings) and x.render == run.render]
    if not earlier:
        return name
    first, own = _flat(earlier[0]), _flat(run)
    changed = [key for key, value in own.items() if not _same(value, first.get(key))]
    hints = ", ".join(_hint(key, own[key]) for key in changed[:_MOST_HINTS]) or "same settings"
    if f"{name} ({hints})" in viewer.layers:
        hints += f", run {len(earlier) + 1}"
    return f"{name} ({hints})"


def _flat(run: RunSettings) -> dict[str, Any]:
    options = {**render_defaults(run.render), **run.options} if run.render else {}
    return {**asdict(run.estimate), "mask": run.mask, "motion_file": run.motion_file, **options}


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)


def _hint(key: str, value: Any) -> str:
    words = key.replace("_", " ")
    if value is None or value is False:
        return f"no {words}"
    if isinstance(value, str):
        return value if key in _BARE else f"{words} {value}"
    return f"{words} {value:g}" if isinstance(value, Real) and value is not True else words
