"""A poster's surroundings in any frame, brought back to how they lie in the drawn one."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.render.poster.placement import SQUARE
from napari_egomotion.render.resampling.resample import resample

_MOST_PIXELS = 400**2
#: The window reaches beyond the poster by this share of its size, and at least so many pixels.
_MARGIN, _LEAST_MARGIN = 0.25, 48


class Window:
    """The pixels of the drawn frame around the placement `drawn`, reduced if they are many."""

    def __init__(self, drawn: np.ndarray) -> None:
        corners = maps.project(drawn, SQUARE)
        margin = max(_MARGIN * np.ptp(corners, axis=0).mean(), _LEAST_MARGIN)
        start, size = np.floor(corners.min(axis=0) - margin), np.ptp(corners, axis=0) + 2 * margin
        #: The size of its pixels, in those of the drawn frame.
        self.step = max(float(np.sqrt(size.prod() / _MOST_PIXELS)), 1.0)
        self.shape = int(size[1] / self.step) + 2, int(size[0] / self.step) + 2
        #: From its pixels to the poster's unit square.
        self.to_poster = (
            np.linalg.inv(drawn) @ maps.shift(*start) @ np.diag([self.step, self.step, 1])
        )

    def view(
        self, picture: np.ndarray, placement: np.ndarray, offsets: Offsets | None
    ) -> np.ndarray:
        """(rows, columns, samples) float32, and NaN where the picture shows nothing."""
        # Several samples for each pixel of a reduced window, so that fine texture does not alias.
        n, (height, width) = min(round(self.step), 4), self.shape
        finer = np.diag([1 / n, 1 / n, 1]) @ maps.shift((1 - n) / 2, (1 - n) / 2)
        matrix, shape = placement @ self.to_poster @ finer, (height * n, width * n)
        view = resample(np.atleast_3d(picture), matrix, shape, offsets=offsets).astype(np.float32)
        inside = resample(np.ones(picture.shape[:2], np.uint8), matrix, shape, "nearest", offsets)
        view[(inside == 0) | ~np.isfinite(view).all(axis=2)] = np.nan
        return view.reshape(height, n, width, n, -1).mean(axis=(1, 3)) if n > 1 else view
