"""Where the layers of a mosaic lie that is seen from above."""

from collections.abc import Sequence
from typing import Any

from napari_egomotion.render.mosaic.mosaic import Mosaic


def metres_of(mosaic: Mosaic) -> float | None:
    """The side of a pixel, if GPS gave the mosaic one."""
    return None if mosaic._georeference is None else mosaic._georeference.metres


def map_placement(
    mosaic: Mosaic, axes: str, origin: Sequence[float] = (0, 0)
) -> dict[str, Any] | None:
    """Arguments for a layer with these axes. None if the mosaic lies on its source.

    A map has square pixels and its own north, however the photographs were placed. It starts near
    0, as OpenGL's single precision would round a northing to half a metre.
    """
    if not mosaic._layout.from_above:
        return None
    side, unit = (metres, "m") if (metres := metres_of(mosaic)) else (1.0, "pixel")
    starts = dict(zip("YX", origin, strict=True))
    return {
        "scale": [side if a in starts else 1.0 for a in axes],
        "translate": [side * starts.get(a, 0) for a in axes],
        "units": [unit if a in starts else "pixel" for a in axes],
        "axis_labels": list(axes),
    }
