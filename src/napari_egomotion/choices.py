"""The values that options take. This loads no library, so that `--help` answers at once."""

import math
from numbers import Real
from typing import Any

CAMERA_MODELS = ("camera", "quadratic")
INTERPOLATIONS = ("cubic", "linear", "nearest")
BORDERS = ("keep", "crop", "expand", "fill")
BLENDS = ("feather", "median", "nearest")
PROJECTIONS = ("auto", "plane", "cylinder")
FOLLOWS = ("scene", "plane")

#: The endings that messages and --format suggest.
STACK_ENDINGS, PICTURE_ENDING, VIDEO_ENDING = (".ome.tif", ".tif", ".zarr"), ".png", ".mp4"
OFFERED_ENDINGS = (*STACK_ENDINGS, PICTURE_ENDING, VIDEO_ENDING)
EXPORT_ENDINGS = {
    "table": ".motion.csv",
    "poses": ".poses.csv",
    "tum": ".tum.txt",
    "pystackreg": ".pystackreg.npy",
    "correct-drift": ".drift.csv",
}


def check_max_shift(max_shift: Any) -> None:
    number = isinstance(max_shift, Real) and not isinstance(max_shift, bool)
    if max_shift is not None and not (number and 0 < max_shift < math.inf):
        raise ValueError(f"max_shift must be a positive number of pixels, not {max_shift!r}.")
