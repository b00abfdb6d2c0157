"""The ground under a survey, as a map seen from straight above."""

from dataclasses import dataclass

import numpy as np

from napari_egomotion.geometry.camera import positive


@dataclass(frozen=True)
class Ground:
    """The map's pixels are square, and as large as a typical photograph's."""

    #: 3 × 3: from (x, y, 1) on the map to the reference frame, before its lens.
    matrix: tuple[tuple[float, ...], ...]
    #: With GPS, north is up. The EPSG code of the UTM zone, a pixel's side in metres, and the
    #: easting and northing of the point (0, 0).
    epsg: int | None = None
    metres: float | None = None
    origin: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, dtype=np.float64)
        if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            raise ValueError("The ground's matrix must be 3 × 3, finite and invertible.")
        object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))
        if (self.epsg, self.metres, self.origin) == (None, None, None):
            return
        origin = np.array(self.origin or (), dtype=np.float64)
        if type(self.epsg) is not int or origin.shape != (2,) or not np.isfinite(origin).all():
            raise ValueError("A ground with GPS needs an EPSG code and a finite origin.")
        object.__setattr__(self, "origin", tuple(origin.tolist()))
        object.__setattr__(self, "metres", positive(self.metres or 0, "The ground's metres"))
