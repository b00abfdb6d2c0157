"""The many spellings of units of length and time."""

import math
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

_METRES = {
    "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0,
    "pm": 1e-12, "å": 1e-10, "angstrom": 1e-10, "cm": 1e-2, "km": 1e3, "inch": 0.0254,
    "in": 0.0254, "micron": 1e-6, "nanometer": 1e-9, "micrometer": 1e-6, "millimeter": 1e-3,
    "meter": 1.0, "picometer": 1e-12, "centimeter": 1e-2, "kilometer": 1e3,
}  # fmt: skip
_SECONDS = {
    "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3,
    "us": 1e-6, "usec": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "nanosecond": 1e-9,
    "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0,
    "d": 86400.0, "day": 86400.0,
}  # fmt: skip
_SHORT_UNITS = ("nm", "um", "mm", "m")


def _look_up(table: dict[str, float], unit: object) -> float | None:
    # ImageJ writes what is not ASCII as Java does.
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), str(unit))
    name = name.strip().lower().replace("metre", "meter").replace("ångström", "angstrom")
    for micro in "µμ":
        name = name.replace(micro, "u")
    return table.get(name) or table.get(name.removesuffix("s"))


def positive(value: object) -> float | None:
    """Return `value` as a finite number above zero, or None if it is anything else."""
    try:
        number = float(str(value))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def metres_per(unit: object) -> float | None:
    return _look_up(_METRES, unit)


def seconds_per(unit: object) -> float | None:
    """Return the length of a unit of time in seconds, or None if `unit` is not one."""
    return _look_up(_SECONDS, unit)


def elapsed(moments: Sequence[datetime | None]) -> np.ndarray | None:
    """The `times` of a Stack, if each frame has a moment and the clock ran forwards."""
    known = [moment for moment in moments if moment]
    times = np.array([(moment - known[0]).total_seconds() for moment in known])
    is_whole = len(known) == len(moments) > 0
    return times if is_whole and times[-1] > 0 and (np.diff(times) >= 0).all() else None


def calibration(
    y: tuple[object, object],
    x: tuple[object, object],
    z: tuple[object, object] = (None, None),
    *,
    keep_scale: bool = False,
) -> dict:
    """Turn a (step, unit) for each axis into the `pixel_size`, `z_step` and `unit` of a Stack.

    Steps without a unit give only the pixels' proportions, unless `keep_scale` says that someone
    chose them.
    """
    height, width, depth = positive(y[0]), positive(x[0]), positive(z[0])
    if height is None or width is None:
        return {}
    y_metres, x_metres, z_metres = (_look_up(_METRES, axis[1]) for axis in (y, x, z))
    if y_metres is None or x_metres is None:
        depth = None if depth == 1 or z_metres else depth
        if keep_scale and (depth or (height, width) != (1, 1)):
            return {"pixel_size": (height, width), "z_step": depth}
        return {} if height == width else {"pixel_size": (height, width)}
    unit = next((u for u in reversed(_SHORT_UNITS) if _METRES[u] <= x_metres), "nm")
    metres = _METRES[unit]
    return {
        "pixel_size": (height * (y_metres / metres), width * (x_metres / metres)),
        "z_step": depth * (z_metres / metres) if depth and z_metres else None,
        "unit": unit,
    }


def origin_field(y: tuple[object, object], x: tuple[object, object], unit: str | None) -> dict:
    """Turn a (position, unit) for each axis into the `_origin` of a Stack whose unit is `unit`."""
    origin = []
    for position, given in (y, x):
        metres = _look_up(_METRES, given)
        if (metres is None) != (unit is None):
            return {}
        try:
            origin.append(float(str(position)) * (metres / _METRES[unit] if metres and unit else 1))
        except ValueError:
            return {}
    return {"_origin": tuple(origin)} if all(map(math.isfinite, origin)) and any(origin) else {}
