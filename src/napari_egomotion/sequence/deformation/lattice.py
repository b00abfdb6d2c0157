"""Fields on their controls: reading them, composing them, and parting them from the matrices."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.deformation import STEEPEST, regridded, sizes, steepness
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.solver.engines.engine import MARGIN
from napari_egomotion.solver.engines.selection import Engine

#: So many controls along a side can hold what a homography does.
FEWEST = 5
_STILL = np.eye(3)


def nodes(grid: Shape, shape: Shape) -> np.ndarray:
    """(rows × columns, 2): the (x, y) of each control."""
    return np.indices(grid).reshape(2, -1)[::-1].T * spacing(grid, shape)


def spacing(grid: Shape, shape: Shape) -> np.ndarray:
    """Along x and y."""
    return np.asarray((np.subtract(shape, 1) / np.subtract(grid, 1))[::-1])


def values_at(controls: np.ndarray, places: np.ndarray, engine: Engine) -> np.ndarray:
    """(frames, 2, N): each field at its own (2, N) places, which count in controls."""
    ends = [(0, 0), (0, 0), (MARGIN + 1, MARGIN + 1), (MARGIN + 1, MARGIN + 1)]
    padded = np.pad(controls.astype(np.float32), ends, "reflect", reflect_type="odd")
    last = np.array(controls.shape[:1:-1])[:, None] - 1
    places = (np.nan_to_num(places).clip(0, last) + MARGIN + 1).astype(np.float32, order="C")
    values = np.empty(places.shape, np.float32)
    for t, axis in np.ndindex(len(values), 2):
        values[t, axis] = engine.sample(padded[t, axis], _STILL, *places[t])
    return values


def composed(controls: np.ndarray, first: np.ndarray, shape: Shape) -> np.ndarray:
    """The fields that move a point by `first`, which is small, and then by `controls`."""
    wide, tall = spacing(controls.shape[2:], shape).tolist()
    down, across = np.gradient(controls, tall, wide, axis=(2, 3))
    return np.asarray(controls + first + across * first[:, :1] + down * first[:, 1:], np.float32)


def parted(
    controls: np.ndarray, model: str, shape: Shape, aspect: float
) -> tuple[np.ndarray, np.ndarray]:
    """The maps of the model that come nearest to the fields, and the fields that follow them."""
    count, _, *grid = controls.shape
    unit, basis = models.unit_coordinates(shape, aspect), models.BASES[model]
    points = nodes(controls.shape[2:], shape)
    motions = models.small_motions(maps.project(unit, points)) @ basis / np.diag(unit)[:2, None]
    fitting = np.linalg.pinv(motions.swapaxes(0, 1).reshape(-1, basis.shape[1]))
    changes = models.in_pixels(controls.reshape(count, -1) @ fitting.T, model, shape, aspect)
    back = maps.project(np.linalg.inv(changes), points) - points
    return changes, composed(controls, back.swapaxes(1, 2).reshape(count, 2, *grid), shape)


def unfolded(controls: np.ndarray, shape: Shape) -> np.ndarray:
    """The fields, but those that are too steep are blurred and shrunk until they are not."""
    controls = controls.copy()
    while len(steep := np.flatnonzero(steepness(controls, shape) > STEEPEST)):
        controls[steep] = 0.95 * ndimage.uniform_filter(controls[steep], (1, 1, 3, 3))
    return controls


def coarsest(controls: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The fields on as few controls as hold each of them to within its `tolerance` in pixels."""
    for axis in (1, 0):
        grid = controls.shape[2:]
        for count in _counts(grid[axis]):
            fewer = regridded(controls, (grid[0], count) if axis else (count, grid[1]))
            if (sizes(regridded(fewer, grid) - controls) < tolerance).all():
                controls = fewer
                break
    return controls


def _counts(most: int) -> Iterator[int]:
    """Each grid holds all fields of the one before."""
    count = FEWEST
    while count < most:
        yield count
        count = 2 * count - 1
