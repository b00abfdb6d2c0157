"""What a camera records in a photograph: its angle of view and the time."""

import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from napari_egomotion.files.tiff.tiff_series import reading_tiff
from napari_egomotion.stacks.units import positive

_FOCAL_LENGTH, _FOCAL_LENGTH_35MM = 0x920A, 0xA405
_SENSOR_RESOLUTION, _SENSOR_RESOLUTION_UNIT = 0xA20E, 0xA210
_ORIGINAL_WIDTH, _ORIGINAL_HEIGHT = 0xA002, 0xA003
_TIME, _TIME_FRACTION = 0x9003, 0x9291
_MILLIMETRES = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_FILM_DIAGONAL_MM = math.hypot(36, 24)
_TIFF_NAMES = {
    "FocalLength": _FOCAL_LENGTH,
    "FocalLengthIn35mmFilm": _FOCAL_LENGTH_35MM,
    "FocalPlaneXResolution": _SENSOR_RESOLUTION,
    "FocalPlaneResolutionUnit": _SENSOR_RESOLUTION_UNIT,
    "PixelXDimension": _ORIGINAL_WIDTH,
    "PixelYDimension": _ORIGINAL_HEIGHT,
    "DateTimeOriginal": _TIME,
    "SubsecTimeOriginal": _TIME_FRACTION,
}


def tiff_camera_tags(path: Path) -> dict[int, Any]:
    """The EXIF tags of a TIFF file that matter here, by number."""
    import tifffile

    with reading_tiff(path), tifffile.TiffFile(path, is_mmstack=False) as tiff:
        named = tiff.pages.first.tags.valueof("ExifTag")
    if not isinstance(named, dict):
        return {}
    tags = {code: named[name] for name, code in _TIFF_NAMES.items() if name in named}
    for code, value in tags.items():
        if isinstance(value, tuple):
            tags[code] = value[0] / value[1] if len(value) == 2 and value[1] else None
    return tags


def field_of_view(tags: Mapping[int, Any], rows: int, columns: int) -> float | None:
    """Return the degrees across the width of the upright picture, which may have been resized."""
    width, height = positive(tags.get(_ORIGINAL_WIDTH)), positive(tags.get(_ORIGINAL_HEIGHT))
    aspect = max(rows, columns) / min(rows, columns)
    original = max(width, height) / min(width, height) if width and height else aspect
    if not math.isclose(original, aspect, rel_tol=0.02):
        return None  # cropped, by an unknown amount
    focal, equivalent, resolution = (
        positive(tags.get(tag)) for tag in (_FOCAL_LENGTH, _FOCAL_LENGTH_35MM, _SENSOR_RESOLUTION)
    )
    unit = _MILLIMETRES.get(tags.get(_SENSOR_RESOLUTION_UNIT, 2))
    if equivalent:
        share = _share_of_sensor(aspect, equivalent / focal if focal else None)
        diagonal_per_focal = share * _FILM_DIAGONAL_MM / equivalent
    elif focal and resolution and unit and width and height:
        diagonal_per_focal = math.hypot(width, height) / resolution * unit / focal
    else:
        return None
    return math.degrees(2 * math.atan(diagonal_per_focal * columns / math.hypot(rows, columns) / 2))


def _share_of_sensor(aspect: float, crop_factor: float | None) -> float:
    """The picture's diagonal over that of the sensor, to which the 35 mm equivalent refers.

    Sensors are 4:3 or 3:2. A camera cuts other shapes, such as 16:9, from two opposite sides.
    """
    if any(math.isclose(aspect, whole, rel_tol=0.03) for whole in (4 / 3, 3 / 2)):
        return 1.0
    # Full frame, APS and one-inch sensors are 3:2.
    wide = crop_factor is not None and (0.9 < crop_factor < 1.8 or 2.5 < crop_factor < 2.9)
    sensor = 3 / 2 if wide else 4 / 3
    return min(1, sensor / aspect) * math.hypot(aspect, 1) / math.hypot(sensor, 1)


def time_taken(tags: Mapping[int, Any]) -> datetime | None:
    fraction = str(tags.get(_TIME_FRACTION, "")).strip("\0 ")[:6]
    text = str(tags.get(_TIME)).strip("\0 ") + "." + (fraction if fraction.isdigit() else "0")
    try:
        return datetime.strptime(text, "%Y:%m:%d %H:%M:%S.%f")
    except ValueError:
        return None
