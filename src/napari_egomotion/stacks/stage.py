"""The positions of a microscope's stage, and when a file's positions are the frames of a scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Place = tuple[float, float]


def as_rows(places: Sequence[Place | None]) -> np.ndarray:
    return np.array([place or (np.nan, np.nan) for place in places], np.float64).reshape(-1, 2)


def stage_fields(stage: Sequence[Place | None]) -> dict[str, Any]:
    """The `_places` of a Stack. A stage that stood still tells nothing."""
    places = as_rows(stage)
    known = places[np.isfinite(places).all(axis=1)]
    return {"_places": places} if (known != known[:1]).any() else {}


def positions_are_frames(hint: str, axes: str | None) -> bool:
    """Whether each position, with the axes `hint`, is one picture, or `axes` puts T before them."""
    if axes is None:
        return not hint.strip("CYXS")
    return "T" not in hint and str(axes).upper()[:1] == "T" and len(str(axes)) == len(hint) + 1
