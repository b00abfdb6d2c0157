"""Where each picture was taken: by GPS, in the local UTM zone, or by the microscope's stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_egomotion.geometry import crs
from napari_egomotion.stacks.stage import Place, stage_fields

#: The latitudes that UTM covers.
_SOUTHMOST, _NORTHMOST = -80, 84
#: A fix further than this from the others, in degrees of arc, is of no use in their zone.
_FURTHEST = 2.0


def place_fields(
    fixes: Sequence[tuple[float, ...] | None], stage: Sequence[Place | None]
) -> dict[str, Any]:
    """The `_places` and `_epsg` of a Stack. A fix is latitude, longitude and altitude or NaN."""
    return _projected(
        np.array([fix or (np.nan,) * 3 for fix in fixes]).reshape(-1, 3)
    ) or stage_fields(stage)


def _projected(fixes: np.ndarray) -> dict[str, Any]:
    known = np.flatnonzero((fixes[:, 0] >= _SOUTHMOST) & (fixes[:, 0] <= _NORTHMOST))
    if not len(known):
        return {}
    # Directions from the Earth's centre have no jump at the antimeridian.
    north, east, _ = np.radians(fixes[known]).T
    rays = np.column_stack([np.cos(east), np.sin(east), np.tan(north)]) * np.cos(north)[:, None]
    middle = np.linalg.norm(rays - np.median(rays, axis=0), axis=1).argmin()
    epsg, places = crs.local_utm(*fixes[known[middle], 1::-1]), np.full((len(fixes), 2), np.nan)
    near = known[rays @ rays[middle] > np.cos(np.radians(_FURTHEST))]
    places[near] = crs.converted(fixes[near, 1::-1], crs.WGS84, epsg)
    return {"_places": places, "_epsg": epsg, "_altitudes": fixes[:, 2]}
