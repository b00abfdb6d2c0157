"""A map's heights on its own pixels."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.motion.motion import Motion


class Surface(da.Array):
    """A lazy array, with what `save` needs to write it as it does its mosaic."""

    levels: list[da.Array]
    coverage: da.Array
    origin: tuple[int, int]
    _georeference: Any
    _is_map = True


def surface_of(motion: Motion, mosaic: Any, zoom: float) -> Surface:
    """A pixel of the mosaic is `zoom` of the motion's map."""
    assert motion.ground
    unit, zero, shape = (
        motion.ground.metres or 1.0,
        motion.ground.height or 0.0,
        mosaic.coverage.shape,
    )
    axes = [mosaic._axes.index(axis) for axis in "YX"]
    levels = []
    for level in mosaic.levels:
        chunks = tuple(level.chunks[axis] for axis in axes)
        steps = np.divide(shape, [sum(x) for x in chunks])
        first = np.add(mosaic.origin, (steps - 1) / 2)
        block = partial(_heights, motion.terrain, mosaic._layout.outlines, first, steps, zoom)
        levels.append(
            da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0), "f4")) * np.float32(unit)
            + np.float32(zero)
        )
    whole = levels[0]
    result = Surface(whole.dask, whole.name, whole.chunks, meta=np.empty((0, 0), "f4"))
    result.levels, result.coverage = levels, da.isfinite(whole)
    result.origin, result._georeference = mosaic.origin, mosaic._georeference
    return result


def _heights(
    terrain: Terrain | None,
    outlines: np.ndarray,
    first: np.ndarray,
    steps: np.ndarray,
    zoom: float,
    block_info: Any = None,
) -> np.ndarray:
    """Flat ground is known where two frames show it."""
    y, x = (
        start + step * np.arange(*ends)
        for start, step, ends in zip(first, steps, block_info[None]["array-location"], strict=True)
    )
    if terrain is not None:
        return terrain.measured(zoom * np.dstack(np.meshgrid(x, y))).astype(np.float32)
    from PIL import Image, ImageDraw

    counts = np.zeros((len(y), len(x)), np.int32)
    for outline in (outlines - (x[0], y[0])) / steps[::-1]:
        if (outline.max(axis=0) > -1).all() and (outline.min(axis=0) < counts.shape[::-1]).all():
            ImageDraw.Draw(inside := Image.new("1", counts.shape[::-1])).polygon(
                outline.ravel().tolist(), 1
            )
            counts += np.asarray(inside)
    return np.where(counts > 1, np.float32(0), np.float32("nan"))
