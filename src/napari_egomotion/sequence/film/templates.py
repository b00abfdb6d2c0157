"""The frames on one canvas, each with its template: a mean of the other frames."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.bands.band import Band, known
from napari_egomotion.sequence.film.bands.block_maps import TINY
from napari_egomotion.solver.engines.engine import BLOCK, Moments

#: A template is unknown where the frames that show the place have less than this of its weight.
_COVERED = 0.05
#: A canvas covers at most so many views.
_VIEWS = 4


def mixture(times: np.ndarray, near: float) -> np.ndarray:
    """Row t: each other frame's share in the template of frame t. It halves `near` frames away."""
    shares = 1 / (np.abs(np.subtract.outer(times, times)) + near)
    np.fill_diagonal(shares, 0)
    return (shares / (shares.sum(axis=1, keepdims=True) + TINY)).astype(np.float32)


def mixed(shares: np.ndarray, stack: np.ndarray) -> np.ndarray:
    return (shares @ stack.reshape(len(stack), -1)).reshape(len(shares), *stack.shape[1:])


def templates_of(frames: np.ndarray, shares: np.ndarray) -> np.ndarray:
    cover = mixed(shares, np.isfinite(frames).astype(np.float32))
    cover[cover < _COVERED] = np.nan
    return np.divide(mixed(shares, known(frames)), cover, out=cover)


def extent(matrices: np.ndarray, shape: maps.Shape) -> np.ndarray:
    """The least and the greatest (x, y) that any frame shows, in the film's coordinates."""
    corners = maps.project(np.linalg.inv(matrices), maps.grid(shape, 2)).reshape(-1, 2)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def travels(matrices: np.ndarray, shape: maps.Shape) -> bool:
    """Whether the frames cover too much ground for one canvas."""
    return not np.prod(np.diff(extent(matrices, shape), axis=0)) < _VIEWS * np.prod(shape)


def canvas_of(band: Band, matrices: np.ndarray, unit: int) -> tuple[np.ndarray, maps.Shape]:
    """The shift to a canvas's corner, and its shape, in multiples of `unit` band's pixels."""
    moves = band.from_frame @ matrices @ np.linalg.inv(band.from_frame)
    # A frame that has run away must not take the canvas with it.
    reach = np.array(band.shape[::-1])
    low, high = extent(moves, band.shape).clip(-2 * reach, 3 * reach)
    low = np.floor(low / unit + 0.5) * unit
    columns, rows = (np.ceil((high - low - 1) / unit).clip(1) * unit).astype(int).tolist()
    return maps.shift(*low), (rows, columns)


class Aligned:
    """A band's frames on one canvas, each beside its template."""

    def __init__(
        self, band: Band, values: np.ndarray, matrices: np.ndarray, shares: np.ndarray
    ) -> None:
        """`matrices` map the film's coordinates to each frame, in a frame's pixels."""
        self.band, self.shares = band, shares
        corner, (rows, columns) = canvas_of(band, matrices, BLOCK)
        self.to_film = np.linalg.inv(band.from_frame) @ corner
        self.to_band = band.from_frame @ matrices @ self.to_film
        self.frames = band.warp(values, self.to_band, (rows, columns))
        self.templates = templates_of(self.frames, shares)
        blocks = np.indices((rows // BLOCK, columns // BLOCK)).reshape(2, -1)[::-1].T
        #: (blocks, 2): (x, y) in the film's coordinates.
        self.centres = maps.project(self.to_film, blocks * BLOCK + (BLOCK - 1) / 2)

    def sums(self) -> Moments:
        return self.band.moments(self.frames, self.templates)

    def predictions(self) -> np.ndarray:
        """The templates as the sensor would see them, blurred twice by the sampling."""
        return self.band.warp(self.templates, np.linalg.inv(self.to_band), self.band.shape)

    def from_sensor(self, blocks: np.ndarray) -> np.ndarray:
        """Where a map of the sensor's blocks lies on the canvas, for each frame."""
        places = maps.project(self.to_band @ np.linalg.inv(self.to_film), self.centres) // BLOCK
        columns, rows = places.clip(0, np.array(blocks.shape[:-3:-1]) - 1).astype(int).T
        blocks = np.broadcast_to(blocks, (len(places), *blocks.shape[-2:]))
        return blocks[np.arange(len(places))[:, None], rows.T, columns.T].reshape(
            len(places), self.frames.shape[1] // BLOCK, -1
        )
