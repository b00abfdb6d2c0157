"""What a camera records in a photograph: its angle of view, the time and the place."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.tiff.tiff_series import reading_tiff
from napari_egomotion.stacks.units import positive

_CAMERA_TAGS, _GPS_TAGS, _MAKE, _MODEL = 0x8769, 0x8825, 0x010F, 0x0110
_NORTH_OR_SOUTH, _LATITUDE, _EAST_OR_WEST, _LONGITUDE, _STATUS = 1, 2, 3, 4, 9
_BELOW_SEA, _ALTITUDE = 5, 6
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
    "GPSLatitudeRef": _NORTH_OR_SOUTH,
    "GPSLatitude": _LATITUDE,
    "GPSLongitudeRef": _EAST_OR_WEST,
    "GPSLongitude": _LONGITUDE,
    "GPSAltitudeRef": _BELOW_SEA,
    "GPSAltitude": _ALTITUDE,
    "GPSStatus": _STATUS,
}


def photograph_tags(exif: Any) -> dict[int, Any]:
    """The tags in Pillow's `Exif` that matter here, by number. Those of GPS have the lowest."""
    tags = {code: exif.get(code) for code in (_MAKE, _MODEL)} | exif.get_ifd(_CAMERA_TAGS)
    # A broken GPS block costs the photograph its place, and no more. Pillow warns of some.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        tags |= {code: x for code, x in exif.get_ifd(_GPS_TAGS).items() if code <= _STATUS}
    return tags


def tiff_camera_tags(path: Path) -> dict[int, Any]:
    """The same for a TIFF file."""
    import tifffile

    with reading_tiff(path), tifffile.TiffFile(path, is_mmstack=False) as tiff:
        own = tiff.pages.first.tags
        tags = {code: own.valueof(code) for code in (_MAKE, _MODEL)}
        blocks = [own.valueof(code) for code in (_CAMERA_TAGS, _GPS_TAGS)]
    named = {name: x for block in blocks if isinstance(block, dict) for name, x in block.items()}
    for name in named.keys() & _TIFF_NAMES.keys():
        value = named[name]
        if isinstance(value, tuple):
            pairs = zip(value[::2], value[1::2], strict=False)
            ratios = tuple(above / below if below else math.nan for above, below in pairs)
            value = ratios[0] if len(ratios) == 1 else ratios
        tags[_TIFF_NAMES[name]] = value
    return tags


def gps_fix(tags: Mapping[int, Any]) -> tuple[float, float, float] | None:
    """Latitude, longitude, and the altitude or NaN. Without a fix, receivers write zeros."""
    latitude = _degrees(tags.get(_LATITUDE), _text(tags.get(_NORTH_OR_SOUTH)), "NS")
    longitude = _degrees(tags.get(_LONGITUDE), _text(tags.get(_EAST_OR_WEST)), "EW")
    is_void = _text(tags.get(_STATUS)) == "V" or latitude == longitude == 0
    is_on_earth = abs(latitude) <= 90 and abs(longitude) <= 180
    altitude = _degrees(
        tags.get(_ALTITUDE), "B" if tags.get(_BELOW_SEA) in (1, b"\1") else "A", "AB"
    )
    return (latitude, longitude, altitude) if is_on_earth and not is_void else None


def _degrees(parts: Any, side: str, sides: str) -> float:
    """From degrees, minutes and seconds. NaN if they are broken, or the hemisphere is not said."""
    try:
        size = sum(float(part) / 60**k for k, part in enumerate(np.atleast_1d(parts)))
        return math.copysign(size, (1, -1)[list(sides).index(side[:1])])
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan


def _text(value: object) -> str:
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value or "")
    return text.strip("\0 ").upper()


def camera_of(tags: Mapping[int, Any]) -> tuple | None:
    """What is alike for one camera at one zoom. None without a lens or GPS, as on a microscope."""
    lens = positive(tags.get(_FOCAL_LENGTH)) or positive(tags.get(_FOCAL_LENGTH_35MM))
    if not lens and not gps_fix(tags):
        return None
    return _text(tags.get(_MAKE)), _text(tags.get(_MODEL)), lens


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
        return equivalent_fov(equivalent, (rows, columns), equivalent / focal if focal else None)
    if focal and resolution and unit and width and height:
        return _across(math.hypot(width, height) / resolution * unit / focal, (rows, columns))
    return None


def equivalent_fov(
    millimetres: float, shape: tuple[int, int], crop_factor: float | None = None
) -> float:
    """The degrees across the width for a 35 mm equivalent focal length."""
    share = _share_of_sensor(max(shape) / min(shape), crop_factor)
    return _across(share * _FILM_DIAGONAL_MM / millimetres, shape)


def _across(diagonal_per_focal: float, shape: tuple[int, int]) -> float:
    return math.degrees(2 * math.atan(diagonal_per_focal * shape[1] / math.hypot(*shape) / 2))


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
