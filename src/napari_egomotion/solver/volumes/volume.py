"""A volume as a pyramid, whose levels are halved along their finest axes first."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.geometry.volume_models import scaling, shift
from napari_egomotion.solver.engines.engine import SPECK_NOISES
from napari_egomotion.solver.engines.selection import Engine
from napari_egomotion.solver.search.overlap import detail

#: The B-spline spans so many slices.
MIN_SLICES = 3
#: The finest level has at most so many voxels, and the coarsest about so many.
_MOST_VOXELS, _FEWEST_VOXELS = 2**23, 2**14
#: For x, y and z: no axis is halved to fewer voxels.
_SHORTEST = np.array([12, 12, 6])
#: A block's side within a slice, in voxels. It is about as deep in the sample, where it can be.
_BLOCK = 6
#: A fit looks at so many voxels of the finest level, and at half as many of another.
_FITTED = 2**16
#: A large volume is read and binned in parts of about so many voxels.
_PART = 2**24


class Blocks(NamedTuple):
    """Those of one level that take part in a fit."""

    #: (N, 3): the (x, y, z) of their first voxels.
    corners: np.ndarray
    #: (N, 4, *size): their values and gradients.
    samples: np.ndarray


class Level:
    def __init__(
        self, values: np.ndarray, from_voxels: np.ndarray, spacing: np.ndarray, engine: Engine
    ) -> None:
        """`from_voxels` maps the volume's own voxels, of that `spacing`, to those of `values`."""
        self.values, self.from_voxels, self.engine = values, from_voxels, engine
        self.to_voxels = np.linalg.inv(from_voxels)
        #: Its voxels' sides, in those of the volume.
        self.steps = np.diag(self.to_voxels)[:3]
        self.spacing = spacing * self.steps
        slices, rows, columns = (n - 2 for n in values.shape)
        deep = min(max(round(_BLOCK * self.spacing[1] / self.spacing[2]), 3), _BLOCK)
        self.size = slices // math.ceil(slices / deep), min(_BLOCK, rows), min(_BLOCK, columns)
        #: From a block's first voxel to its middle.
        self.half = (np.array(self.size[::-1]) - 1) / 2
        self._chosen: dict[int, Blocks] = {}

    @cached_property
    def energies(self) -> np.ndarray:
        return np.asarray(self.engine.block_energies(self.values, self.size))

    @cached_property
    def detail(self) -> np.ndarray:
        return detail(self.values, _BLOCK / 2)

    def blocks(self, indices: np.ndarray) -> Blocks:
        """Those at these places in the flattened grid."""
        corners = 1.0 + np.column_stack(np.unravel_index(indices, self.energies.shape)) * self.size
        corners = np.ascontiguousarray(corners[:, ::-1])
        return Blocks(
            corners, self.engine.sample_blocks(self.values, np.eye(4), corners, self.size)
        )

    def chosen(self, voxels: int) -> Blocks:
        """By priority sampling: strong blocks are likelier, and no region takes all places."""
        if voxels not in self._chosen:
            energies = self.energies.ravel()
            luck = np.random.default_rng(0).random(len(energies)) ** 2
            order = np.argsort((np.quantile(energies, 0.25) - energies) * luck, kind="stable")
            self._chosen[voxels] = self.blocks(np.sort(order[: voxels // math.prod(self.size)]))
        return self._chosen[voxels]


class Volume:
    def __init__(
        self,
        voxels: Any,
        spacing: np.ndarray,
        engine: Engine,
        mask: np.ndarray | None = None,
        *,
        has_pattern: bool = False,
        pause: Callable[[], None] = lambda: None,
    ) -> None:
        """`voxels` is a grey array, which may be lazy, and `spacing` a voxel's (x, y, z) sides.

        `mask` is True where to look in each slice. A sensor's pattern is the same in all slices,
        so a volume that `has_pattern` is replaced by the differences between its slices.
        """
        self.shape: tuple[int, ...] = voxels.shape
        self.spacing, self.engine = spacing, engine
        factors, axes = np.ones(3, int), np.zeros(3, bool)
        while voxels.size / np.prod(factors * (1 + axes)) > _MOST_VOXELS:
            factors = factors * (1 + axes)
            # Slices are few, and often further apart than is stated.
            axes = _finest_axes(voxels.shape[::-1] // factors, spacing * factors * (1, 1, 4))
            if not axes.any():
                break
        values = _binned(voxels, factors, mask, pause)
        _mend_hot_pixels(values, engine)
        # Boxes alias, so the last halving has the better filter.
        values = _halved(values, axes) if axes.any() else values
        from_voxels = _shrinking(factors * (1 + axes))
        if has_pattern and len(values) > MIN_SLICES:
            values, from_voxels = np.diff(values, axis=0), shift([0, 0, -0.5]) @ from_voxels
        #: Finest first.
        self.levels = [Level(values, from_voxels, spacing, engine)]
        while values.size > _FEWEST_VOXELS:
            if not (axes := _finest_axes(values.shape[::-1], self.levels[-1].spacing)).any():
                break
            values, from_voxels = _halved(values, axes), _shrinking(1 + axes) @ from_voxels
            self.levels.append(Level(values, from_voxels, spacing, engine))

    @property
    def is_flat(self) -> bool:
        return not self.levels[0].energies.any()

    def blocks(self, level: Level) -> Blocks:
        return level.chosen(_FITTED if level is self.levels[0] else _FITTED // 2)

    def like(self, level: Level) -> Level:
        """Its level whose voxels are nearest in size to those of another volume's."""
        return min(self.levels, key=lambda own: abs(np.log(own.spacing / level.spacing).sum()))


def bytes_held(shape: tuple[int, ...]) -> int:
    """By a `Volume`, at most. Making one takes about four times as much."""
    return 6 * min(math.prod(shape), _MOST_VOXELS)


def _finest_axes(sides: Any, spacing: np.ndarray) -> np.ndarray:
    can = np.asarray(sides) >= 2 * _SHORTEST
    return np.asarray(can & (spacing < 2**0.5 * spacing[can].min(initial=np.inf)))


def _shrinking(factors: np.ndarray) -> np.ndarray:
    return np.asarray(shift((1 / factors - 1) / 2) @ scaling(1 / factors))


def _binned(
    voxels: Any, factors: np.ndarray, mask: np.ndarray | None, pause: Callable[[], None]
) -> np.ndarray:
    """Sums of boxes, as floats near 1 around their mean. What is unknown is NaN."""
    sides = voxels.shape // factors[::-1]
    kind = np.result_type(voxels.dtype, np.float32)
    result = np.empty(sides, kind)
    step = max(_PART // (factors[2] * math.prod(voxels.shape[1:])), 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(result), step):
            pause()
            part = np.asarray(
                voxels[start * factors[2] : min(start + step, len(result)) * factors[2]]
            )
            for axis, factor in enumerate(factors[::-1]):
                along = part.swapaxes(0, axis)[: part.shape[axis] // factor * factor]
                total = along[::factor].astype(kind) if factor > 1 else along
                for k in range(1, factor):
                    total += along[k::factor]
                part = total.swapaxes(0, axis)
            result[start : start + step] = part
    if voxels.dtype.kind == "f":
        result[np.isinf(result)] = np.nan
    if mask is not None:
        boxes = mask[: sides[1] * factors[1], : sides[2] * factors[0]]
        result[:, ~boxes.reshape(sides[1], factors[1], sides[2], -1).all(axis=(1, 3))] = np.nan
    low, high = (float(bound.reduce(result, axis=None)) for bound in (np.fmin, np.fmax))
    # Single precision holds a faint signal only without its offset.
    result -= low
    result /= (high - low) or 1
    return result.astype(np.float32, copy=False)


def _mend_hot_pixels(values: np.ndarray, engine: Engine) -> None:
    """In place. They are specks in both halves of the volume, which no bead is."""
    excess = []
    for half in np.array_split(values, 2):
        plane = np.nan_to_num(half.mean(axis=0))
        excess.append(plane - engine.despeckle(plane, SPECK_NOISES * engine.noise_level(plane))[0])
    rows, columns = np.nonzero(excess[0] * excess[1] > 0)
    around = values[:, rows - 1, columns] + values[:, rows + 1, columns]
    values[:, rows, columns] = (
        around + values[:, rows, columns - 1] + values[:, rows, columns + 1]
    ) / 4


def _halved(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """By the binomial filter 1, 3, 3, 1. A few unknown voxels do not spread."""

    def filtered(array: np.ndarray) -> np.ndarray:
        for axis in np.flatnonzero(axes[::-1]):
            along = array.swapaxes(0, axis)[: array.shape[axis] // 2 * 2]
            even, odd = along[::2], along[1::2]
            total = even + odd
            total *= 3
            total[1:] += odd[:-1]
            total[:-1] += even[1:]
            total[0] += even[0]
            total[-1] += odd[-1]
            array = total.swapaxes(0, axis)
        return np.ascontiguousarray(array / np.float32(8 ** axes.sum()))

    if not np.isnan(result := filtered(values)).any():
        return result
    cover = filtered((values == values).astype(np.float32))
    return np.asarray(
        filtered(np.nan_to_num(values)) / np.where(cover > 0.7, cover, np.float32("nan"))
    )
