"""Which shape of the scene counts as undeformed. The fit only makes the frames agree on one."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.film.aligned import extent
from napari_egomotion.solver.dense.blocks import mixed
from napari_egomotion.solver.engines.selection import Engine

#: In frames: where the scene does not last, templates and the resting shape reach about so far.
NEAR = 3.0


def rested(
    controls: np.ndarray,
    wanted: np.ndarray | float,
    shares: np.ndarray,
    matrices: np.ndarray,
    shape: Shape,
    engine: Engine,
) -> np.ndarray:
    """The fields from another resting shape, so that mixed by `shares` they are as `wanted`.

    `shares` has a row for each frame. `matrices` map the scene to the frames.
    """
    grid = controls.shape[2:]
    step, sides = lattice.spacing(grid, shape), np.array(shape[::-1])
    low, high = extent(matrices, shape).clip(-2 * sides, 3 * sides)
    columns, rows = (np.ceil((high - low) / step).astype(int) + 2).tolist()
    to_grid = np.diag([*1 / step, 1]) @ matrices @ maps.shift(*low) @ np.diag([*step, 1])
    there, back = (
        maps.project(matrix, np.indices(size).reshape(2, -1)[::-1].T).swapaxes(1, 2)
        for matrix, size in ((to_grid, (rows, columns)), (np.linalg.inv(to_grid), grid))
    )
    turns = maps.jacobian(matrices, maps.centre(shape)).astype(np.float32)
    # Reading a field blurs it, and a move changes where it is read. A second round mends both.
    for _ in range(2):
        gaps = np.linalg.inv(turns) @ lattice.values_at(wanted - controls, there, engine)
        change = mixed(shares, gaps).reshape(-1, 2, rows, columns)
        moves = turns @ lattice.values_at(change, back, engine)
        controls = lattice.composed(controls, moves.reshape(controls.shape), shape)
    return controls
