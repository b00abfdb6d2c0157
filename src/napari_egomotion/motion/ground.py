"""The ground under a survey, as a map seen from straight above."""

from dataclasses import dataclass

import numpy as np

from napari_egomotion.choices import is_number
from napari_egomotion.geometry.camera import positive


@dataclass(frozen=True)
class Ground:
    """The map's pixels are square, and as large as a typical photograph's."""

    #: 3 × 3: from (x, y, 1) on the map to the reference frame, before its lens.
    matrix: tuple[tuple[float, ...], ...]
    #: Once it is placed, north is up. The EPSG code of its system, a pixel's side in metres, and
    #: the easting and northing of the point (0, 0).
    epsg: int | None = None
    metres: float | None = None
    origin: tuple[float, float] | None = None
    #: Of the plane, in metres. Without it, heights count from the plane.
    height: float | None = None
    #: For each frame, in metres: the camera's easting, northing and height, and its distance from
    #: its GPS fix. None where that is not known.
    cameras: tuple[tuple[float | None, ...], ...] = ()
    #: For each control point: its name, its residual in metres, and whether it was used.
    control: tuple[tuple[str, float, bool], ...] = ()

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, dtype=np.float64)
        if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or not np.linalg.det(matrix):
            raise ValueError("The ground's matrix must be 3 × 3, finite and invertible.")
        object.__setattr__(self, "matrix", tuple(map(tuple, matrix.tolist())))
        rows = np.array(self.cameras, float).reshape(len(self.cameras), 4)
        object.__setattr__(
            self,
            "cameras",
            tuple(map(tuple, np.where(np.isfinite(rows), rows, np.array(None)).tolist())),
        )
        object.__setattr__(
            self, "control", tuple((str(a), float(b), bool(c)) for a, b, c in self.control)
        )
        if not (self.height is None or is_number(self.height, -np.inf, np.inf)):
            raise ValueError("The ground's height must be a number.")
        if (self.epsg, self.metres, self.origin) == (None, None, None):
            return
        origin = np.array(self.origin or (), dtype=np.float64)
        if type(self.epsg) is not int or origin.shape != (2,) or not np.isfinite(origin).all():
            raise ValueError("A ground with GPS needs an EPSG code and a finite origin.")
        object.__setattr__(self, "origin", tuple(origin.tolist()))
        object.__setattr__(self, "metres", positive(self.metres or 0, "The ground's metres"))
