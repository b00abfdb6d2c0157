"""The cells of a template. They vote by area, and their scatter gives the uncertainty."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.engines.engine import MARGIN

_CELLS = 144
_SMALLEST_CELL = 8

#: The start and the stop of the rows, then those of the columns.
Box = tuple[tuple[int, int], ...]


class Grid(NamedTuple):
    #: The cells' edges, in pixels.
    rows: np.ndarray
    columns: np.ndarray
    #: (cells, 2): the (x, y) of each cell's middle, in pixels.
    centres: np.ndarray
    #: (cells, 2, 8): how each small motion moves each cell, in unit coordinates.
    motions: np.ndarray
    #: (cells, 3, k, k): the model's Hessian from a cell's xx, xy and yy gradient sums.
    forms: np.ndarray


@lru_cache(maxsize=16)
def grid(box: Box, shape: maps.Shape, model: str, aspect: float) -> Grid:
    """All keyframes of a stack share one, so nothing in it may be changed."""
    ends = np.clip(box, MARGIN, np.array(shape)[:, None] - MARGIN)
    sides = ends[:, 1] - ends[:, 0]
    size = max(np.sqrt(sides.prod() / _CELLS), _SMALLEST_CELL)
    rows, columns = (
        np.linspace(low, high, max(2, round(side / size)) + 1)
        for (low, high), side in zip(ends, sides, strict=True)
    )
    across, down = np.meshgrid(*((e[1:] + e[:-1] - 1) / 2 for e in (columns, rows)))
    centres = np.column_stack([across.ravel(), down.ravel()])
    to_unit = models.unit_coordinates(shape, aspect)
    return Grid(rows, columns, centres, *motions_and_forms(maps.project(to_unit, centres), model))


def motions_and_forms(centres: np.ndarray, model: str) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of a `Grid`, from its centres in unit coordinates."""
    motions = models.small_motions(centres)
    x, y = (motions @ models.BASES[model]).swapaxes(0, 1)[..., None]
    mixed = x * y.swapaxes(1, 2)
    forms = [x * x.swapaxes(1, 2), mixed + mixed.swapaxes(1, 2), y * y.swapaxes(1, 2)]
    return motions, np.stack(forms, 1)
