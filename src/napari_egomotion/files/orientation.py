"""Turning a stored picture upright."""

from typing import NamedTuple

import numpy as np


class Orientation(NamedTuple):
    """Swap rows and columns first, then flip the result."""

    transpose: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    @classmethod
    def from_exif(cls, code: object) -> "Orientation":
        return cls(code in (5, 6, 7, 8), code in (3, 4, 7, 8), code in (2, 3, 6, 7))

    @classmethod
    def from_display_matrix(cls, matrix: np.ndarray) -> "Orientation":
        """Take the nearest quarter turn or mirror of a video's 3 × 3 display matrix."""
        (a, b), (c, d) = matrix[:2, :2].tolist()
        return cls(True, b < 0, c < 0) if abs(b) > abs(a) else cls(False, d < 0, a < 0)

    def upright_pair(self, along_rows: float, along_columns: float) -> tuple:
        return (along_columns, along_rows) if self.transpose else (along_rows, along_columns)

    def apply(self, picture: np.ndarray) -> np.ndarray:
        if self.transpose:
            picture = picture.swapaxes(0, 1)
        rows, columns = (-1 if flip else 1 for flip in (self.flip_rows, self.flip_columns))
        return np.ascontiguousarray(picture[::rows, ::columns])
