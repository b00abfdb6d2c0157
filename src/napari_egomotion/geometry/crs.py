"""Coordinate systems, through pyproj. Points are (easting, northing) or (longitude, latitude)."""

from typing import Any

import numpy as np

WGS84 = 4326
_UTM_NORTH, _UTM_SOUTH = 32600, 32700


def utm_code(zone: int, *, is_north: bool) -> int:
    return (_UTM_NORTH if is_north else _UTM_SOUTH) + zone


def local_utm(longitude: float, latitude: float) -> int:
    return utm_code(int((longitude + 180) // 6) % 60 + 1, is_north=latitude >= 0)


def converted(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """(N, 2) points. A system is an EPSG code or a pyproj CRS. What has no place there is NaN."""
    if source == target:
        return points
    from pyproj import Transformer

    moved = np.column_stack(
        Transformer.from_crs(source, target, always_xy=True).transform(
            list(points[:, 0]), list(points[:, 1])
        )
    )
    return np.where(np.isfinite(moved), moved, np.nan)
