"""The values that options take. This loads no library, so that `--help` answers at once."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

CAMERA_MODELS = ("camera", "quadratic")
VOLUME_MODELS = ("rigid3d", "affine3d")
ENGINES = ("numba", "skimage")
METHODS = ("mean", "median", "max", "sum")
INTERPOLATIONS = ("cubic", "linear", "nearest")
PROJECTED_BORDERS = ("keep", "crop", "expand")
BORDERS = (*PROJECTED_BORDERS, "fill")
BLENDS = ("feather", "median", "nearest")
PROJECTIONS = ("auto", "plane", "cylinder")
FOLLOWS = ("scene", "plane")

#: The endings that messages and --format suggest.
STACK_ENDINGS, PICTURE_ENDING, VIDEO_ENDING = (".ome.tif", ".tif", ".zarr"), ".png", ".mp4"
OFFERED_ENDINGS = (*STACK_ENDINGS, PICTURE_ENDING, VIDEO_ENDING)
OME_VERSIONS = ("0.4", "0.5")
EXPORT_ENDINGS = {
    "table": ".motion.csv",
    "poses": ".poses.csv",
    "tum": ".tum.txt",
    "pystackreg": ".pystackreg.npy",
    "correct-drift": ".drift.csv",
    "tiles": ".TileConfiguration.registered.txt",
}


def is_number(value: Any, low: float, high: float, *, whole: bool = False) -> bool:
    """Whether it is a finite number from `low` to `high`. True and False are none."""
    is_kind = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    return is_kind and low <= value <= high and abs(value) < math.inf


def is_positive(value: Any) -> bool:
    return is_number(value, 0, math.inf) and value > 0


def check_choice(name: str, given: object, choices: Collection[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise ValueError(f"{name}={given!r} is not one of {', '.join(choices)}.")


def check_max_shift(max_shift: Any) -> None:
    if max_shift is not None and not is_positive(max_shift):
        raise ValueError(f"max_shift must be a positive number of pixels, not {max_shift!r}.")


def parse_take(text: str) -> slice:
    """From start:stop:step, of which any may be left out."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) not in (2, 3) or not all(part.isdecimal() for part in parts if part):
        raise ValueError(
            f"Write the frames as start:stop:step, such as 100:200 or ::10, not {text!r}."
        )
    return slice(*(int(part) if part else None for part in parts))
