"""The fields that bring each frame of a window to its template, from coarse to fine."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.deformation import regridded, separable, sizes
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.smoothness import smoothest_step
from napari_egomotion.sequence.film.aligned import Memory, canvas_of
from napari_egomotion.solver.dense.bands import Band, level_of
from napari_egomotion.solver.dense.blocks import TINY, known, over_patches, smoothed
from napari_egomotion.solver.dense.normal_equations import Weights, block_equations, weighed
from napari_egomotion.solver.engines.engine import BLOCK, Moments

#: The coarsest level has up to this many pixels, and the finest up to that many.
_COARSEST_PIXELS, FINEST_PIXELS = 96**2 - 1, 640 * 512
#: For `weighed`, step by step.
_SLACKS = 0.3, 0.2, 0.1, 0.05, 0.03, 0.02
#: Also for `weighed`, and lenient: a patch that is out of place is what a field is for.
_OUTLIER = 4.0
#: A level ends after so many steps, or with one of under this many of its pixels.
_MOST_STEPS, _SETTLED = 4, 0.08
#: With an error of under this many pixels, no finer level is added.
_ENOUGH = 0.05
#: What interpolation leaves, in pixels of the last level.
_FLOOR = 0.015
#: A place is compared with those within about so many blocks.
_AROUND = 6.0
#: A frame's places are worked out for every so many rows and columns of the canvas.
_ROWS, _COLUMNS = BLOCK, 2 * BLOCK
_STILL = np.eye(3)


class Fields(NamedTuple):
    controls: np.ndarray
    #: (frames,): the expected error in pixels, and the correlation with the template.
    errors: np.ndarray
    ncc: np.ndarray
    #: Of what the templates left unexplained, the share that remains on the level that gained most.
    remains: float
    #: The correlation of frames far apart in time, over that of neighbours.
    constancy: float


def levels_for(shape: Shape, pixels: int = FINEST_PIXELS) -> range:
    """Coarsest first."""
    return range(level_of(shape, _COARSEST_PIXELS), level_of(shape, pixels) - 1, -1)


def fit_fields(
    bands: Iterable[tuple[int, Band]],
    shape: Shape,
    matrices: np.ndarray,
    memory: Memory,
    pause: Callable[[], None],
    useless: float = np.inf,
) -> Fields:
    """Each band has its level. `matrices` map the scene to the frames.

    A level also ends with a step that leaves more than the `useless` share of the residual.
    """
    controls = np.zeros((len(matrices), 2, lattice.FEWEST, lattice.FEWEST), np.float32)
    left: list[np.ndarray] = []
    remains, shares = np.inf, memory.shares(len(matrices))
    for level, band in bands:
        view = _View(band, matrices, shape)
        controls, first = regridded(controls, view.grid), len(left)
        for turn in range(_MOST_STEPS):
            pause()
            frames = view.frames(controls)
            sums = band.moments(frames, memory.templates(band, frames))
            weighing = weighed(sums, shares, _SLACKS[min(len(left), len(_SLACKS) - 1)], _OUTLIER)
            left.append(_unexplained(weighing))
            if turn and np.median(left[-1]) / np.median(left[-2]) > useless:
                break
            solution = smoothest_step(controls, *view.equations(sums, weighing))
            steps, controls = sizes(solution.controls - controls), solution.controls
            if np.quantile(steps, 0.9) < _SETTLED * 2**level:
                break
        remains = min(remains, float(np.median(left[-1]) / np.median(left[first])))
        # A level without a field may be too coarse to show it.
        if controls.any() and np.hypot(solution.finest, np.median(solution.errors)) < _ENOUGH:
            break
    errors = np.sqrt(solution.errors**2 + (steps / 2) ** 2 + (_FLOOR * 2**level) ** 2)
    ncc = np.sqrt(1 - left[-1].clip(0, 1))
    return Fields(controls, errors, ncc, remains, _constancy(frames))


class _View:
    """One band on a canvas in the scene's coordinates, and the way back to the controls."""

    def __init__(self, band: Band, matrices: np.ndarray, shape: Shape) -> None:
        self._band, rows, columns = band, *band.shape
        across = _COLUMNS if columns < 200 else 2 * _COLUMNS
        self.grid = max(rows // _ROWS, lattice.FEWEST), max(columns // across, lattice.FEWEST)
        corner, self._canvas = canvas_of(band, matrices, _COLUMNS)
        to_straight = matrices @ band.to_frame @ corner
        to_grid = np.diag([*1 / lattice.spacing(self.grid, shape), 1]) @ to_straight

        y, x = np.mgrid[: self._canvas[0] + 1 : _ROWS, : self._canvas[1] + 1 : _COLUMNS]
        points, self._knots = np.column_stack([x.ravel(), y.ravel()]), x.shape
        self._in_grid = maps.project(to_grid, points).swapaxes(1, 2)
        in_band = maps.project(band.from_frame @ to_straight, points).swapaxes(1, 2)
        self._in_band = in_band.clip(-1e6, 1e6).astype(np.float32)

        blocks = np.indices([side // BLOCK for side in self._canvas]).reshape(2, -1)[::-1].T
        nearest = np.rint(maps.project(to_grid, blocks * BLOCK + (BLOCK - 1) / 2))
        column, row = np.nan_to_num(nearest).clip(0, np.subtract(self.grid[::-1], 1)).T
        frame = np.arange(len(matrices))
        self._owners = ((frame * self.grid[0] + row) * self.grid[1] + column).T.astype(int).ravel()
        #: From a move in a frame to that in the scene.
        self._back = np.linalg.inv(maps.jacobian(matrices, maps.centre(shape))).astype(np.float32)

    def frames(self, controls: np.ndarray) -> np.ndarray:
        band, places = self._band, self._in_band
        if controls.any():
            moves = lattice.values_at(controls, self._in_grid, band.engine)
            places = places + np.float32(band.from_frame[0, 0]) * moves
        down, across = _stretching(self._canvas[0], _ROWS), _stretching(self._canvas[1], _COLUMNS)
        frames = np.empty((len(places), *self._canvas), np.float32)
        for frame, image, knots in zip(frames, band.values, places, strict=True):
            x, y = separable(down, knots.reshape(2, *self._knots), across).reshape(2, -1)
            frame[:] = band.engine.sample(image, _STILL, x, y).reshape(self._canvas)
        return frames

    def equations(self, sums: Moments, weighing: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian at each control, along its frame's axes."""
        blocks, pixel = block_equations(sums, weighing), self._band.pixel
        gradient, hessian = blocks[:2] / pixel, blocks[2:5] / pixel**2
        trust, count = _trust(gradient, hessian, weighing.usual_gain), len(self._back)
        size = count * self.grid[0] * self.grid[1]
        x, y, xx, xy, yy = (
            np.bincount(self._owners, (part * trust).ravel(), size)
            .astype(np.float32)
            .reshape(count, -1)
            for part in (*gradient, *hessian)
        )
        (a, b), (c, d) = self._back.transpose(1, 2, 0)[..., None]
        turned_gradient = [a * x + c * y, b * x + d * y]
        turned = [
            a * a * xx + 2 * a * c * xy + c * c * yy,
            a * b * xx + (a * d + b * c) * xy + c * d * yy,
            b * b * xx + 2 * b * d * xy + d * d * yy,
        ]
        # A frame's step moves the others' templates, which takes them part of the way.
        return (
            -np.stack(turned_gradient, axis=1).reshape(count, 2, *self.grid),
            np.stack(turned, axis=1).reshape(count, 3, *self.grid) * (count / (count - 1)),
        )


def _trust(gradient: np.ndarray, hessian: np.ndarray, usual_gain: np.ndarray) -> np.ndarray:
    """A weight for each place: less if it keeps pulling against its surroundings, as a crawling
    cell does, and less if it would outvote them."""
    information = over_patches(np.mean(hessian[0] + hessian[2], axis=0)) + TINY
    unrest = 2 * np.mean(over_patches(gradient) ** 2, axis=(0, 1)) / information + TINY
    says = usual_gain.mean(axis=0) ** 2 + TINY

    def over_usual(values: np.ndarray) -> np.ndarray:
        usual = smoothed(np.log(values) * says, _AROUND) / smoothed(says, _AROUND)
        return np.asarray(np.exp((np.log(values) - usual).clip(max=20)))

    return 1 / ((1 + (over_usual(unrest) / 2) ** 2) * (1 + over_usual(information)))


def _unexplained(weighing: Weights) -> np.ndarray:
    """(frames,): of the places that usually match."""
    says = weighing.usual_gain
    left, energy = (np.einsum("tij,tij->t", x, says) for x in (weighing.left, weighing.energy))
    return np.asarray((left + TINY) / (energy + TINY))


def _constancy(frames: np.ndarray) -> float:
    values = known(frames[:, ::2, ::2]).reshape(len(frames), -1)
    seen = (values != 0).astype(np.float32)
    energies = values**2 @ seen.T
    ncc = values @ values.T / np.sqrt(energies * energies.T + TINY)
    far, near = (np.median(ncc.diagonal(gap)) for gap in (max(2 * len(frames) // 3, 1), 1))
    return float(far / max(near, TINY))


@lru_cache(maxsize=16)
def _stretching(side: int, step: int) -> np.ndarray:
    """From every `step`th pixel of a side, and the one past its end, to all of them."""
    gaps = np.arange(side)[:, None] / step - np.arange(side // step + 1)
    return (1 - np.abs(gaps)).clip(0).astype(np.float32)
