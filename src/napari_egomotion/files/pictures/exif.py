"""What a camera records in a photograph: its angle of view and the time."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from napari_egomotion.stacks.units import positive

_FOCAL_LENGTH, _FOCAL_LENGTH_35MM = 0x920A, 0xA405
_SENSOR_RESOLUTION, _SENSOR_RESOLUTION_UNIT = 0xA20E, 0xA210
_ORIGINAL_WIDTH, _ORIGINAL_HEIGHT = 0xA002, 0xA003
_TIME, _TIME_FRACTION = 0x9003, 0x9291
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL_MM = math.hypot(36, 24)


def field_of_view(tags: Mapping[int, Any], rows: int, columns: int) -> float | None:
    """Return the degrees across the width of the upright picture, which may have been resized."""
    width, height = positive(tags.get(_ORIGINAL_WIDTH)), positive(tags.get(_ORIGINAL_HEIGHT))
    if width and height:
        aspect = max(rows, columns) / min(rows, columns)
        if not math.isclose(max(width, height) / min(width, height), aspect, rel_tol=0.02):
            return None  # cropped, by an unknown amount
    focal, equivalent, resolution = (
        positive(tags.get(tag)) for tag in (_FOCAL_LENGTH, _FOCAL_LENGTH_35MM, _SENSOR_RESOLUTION)
    )
    unit = _MILLIMETRES.get(tags.get(_SENSOR_RESOLUTION_UNIT, 2))
    if equivalent:
        diagonal_per_focal = _FILM_DIAGONAL_MM / equivalent
    elif focal and resolution and unit and width and height:
        diagonal_per_focal = math.hypot(width, height) / resolution * unit / focal
    else:
        return None
    return math.degrees(2 * math.atan(diagonal_per_focal * columns / math.hypot(rows, columns) / 2))


def time_taken(tags: Mapping[int, Any]) -> datetime | None:
    fraction = str(tags.get(_TIME_FRACTION, "")).strip("\0 ")[:6]
    text = str(tags.get(_TIME)).strip("\0 ") + "." + (fraction if fraction.isdigit() else "0")
    try:
        return datetime.strptime(text, "%Y:%m:%d %H:%M:%S.%f")
    except ValueError:
        return None
