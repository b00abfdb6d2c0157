"""Where each picture was taken: by GPS, in the local UTM zone, or by the microscope's stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_egomotion.stacks.stage import Place, as_rows, stage_fields

#: The latitudes that UTM covers.
_SOUTHMOST, _NORTHMOST = -80, 84
#: A fix further than this from the others, in degrees of arc, is of no use in their zone.
_FURTHEST = 2.0
_EPSG_NORTH, _EPSG_SOUTH = 32600, 32700


def place_fields(fixes: Sequence[Place | None], stage: Sequence[Place | None]) -> dict[str, Any]:
    """The `_places` and `_epsg` of a Stack. A fix is (latitude, longitude) in degrees."""
    return _projected(as_rows(fixes)) or stage_fields(stage)


def _projected(fixes: np.ndarray) -> dict[str, Any]:
    known = np.flatnonzero((fixes[:, 0] >= _SOUTHMOST) & (fixes[:, 0] <= _NORTHMOST))
    if not len(known):
        return {}
    import utm

    # Directions from the Earth's centre have no jump at the antimeridian.
    north, east = np.radians(fixes[known]).T
    rays = np.column_stack([np.cos(east), np.sin(east), np.tan(north)]) * np.cos(north)[:, None]
    middle = np.linalg.norm(rays - np.median(rays, axis=0), axis=1).argmin()
    latitude, longitude = fixes[known[middle]].tolist()
    zone, northern = utm.latlon_to_zone_number(latitude, longitude), latitude >= 0
    places = np.full_like(fixes, np.nan)
    for t in known[rays @ rays[middle] > np.cos(np.radians(_FURTHEST))]:
        places[t] = utm.from_latlon(*fixes[t].tolist(), zone, force_northern=northern)[:2]
    return {"_places": places, "_epsg": (_EPSG_NORTH if northern else _EPSG_SOUTH) + zone}
