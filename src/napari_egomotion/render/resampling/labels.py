"""Labels moved as they are read. Values are only ever copied, so no new label appears."""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from napari_egomotion.geometry.bend import pixel_centres
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.resampling.resample import resample

#: From a time point and (..., 2) points (x, y) of the result to those of the labels.
Locate = Callable[[int, np.ndarray], np.ndarray]
#: So many pixels are located at once.
_STRIP = 2**18


def move_labels(
    labels: da.Array,
    axes: str,
    moves: np.ndarray | Locate,
    z_shifts: np.ndarray,
    shape: Shape,
    depth: int | None = None,
) -> da.Array:
    """`moves[t]` maps (x, y, 1) in the result to `labels`, and slice k shows k + `z_shifts[t]`.

    Where no matrices hold, `moves` is a function. The result has `depth` slices, if that is given.
    Other axes are left as they are.
    """
    whole = "ZYX" if z_shifts.any() or depth else "YX"
    source = labels.rechunk({n: -1 if letter in whole else 1 for n, letter in enumerate(axes)})
    chunks = list(source.chunks)
    chunks[axes.index("Y")], chunks[axes.index("X")] = (shape[0],), (shape[1],)
    if depth:
        chunks[axes.index("Z")] = (depth,)
    move = partial(_move_block, axes=axes, moves=moves, z_shifts=z_shifts, shape=shape, depth=depth)
    return source.map_blocks(
        move, chunks=tuple(chunks), meta=np.empty((0,) * len(axes), labels.dtype)
    )


def _move_block(
    block: np.ndarray,
    *,
    axes: str,
    moves: np.ndarray | Locate,
    z_shifts: np.ndarray,
    shape: Shape,
    depth: int | None,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    t, picture_axes = block_id[axes.index("T")], (axes.index("Y"), axes.index("X"))
    pictures = np.moveaxis(np.asarray(block), picture_axes, (-2, -1))
    # Only Z can be longer than one here.
    slices = pictures.reshape(-1, *pictures.shape[-2:])
    moved = np.zeros((depth or len(slices), *shape), block.dtype)
    step = int(np.floor(z_shifts[t] + 0.5))
    first, stop = max(0, -step), min(len(moved), len(slices) - step)
    if not callable(moves):
        for k in range(first, stop):
            moved[k] = resample(slices[k + step], moves[t], shape, "nearest")
    elif first < stop:
        _gather(slices[first + step : stop + step], partial(moves, t), moved[first:stop])
    leading = [len(moved) if letter == "Z" else 1 for letter in axes if letter not in "YX"]
    return np.moveaxis(moved.reshape(*leading, *shape), (-2, -1), picture_axes)


def _gather(
    slices: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], result: np.ndarray
) -> None:
    _, height, width = result.shape
    tall = max(_STRIP // width, 1)
    for top in range(0, height, tall):
        rows = range(top, min(top + tall, height))
        places = np.floor(locate(pixel_centres(rows, range(width))) + 0.5)
        inside = ((places >= 0) & (places < slices.shape[:0:-1])).all(axis=-1)
        x, y = places[inside].astype(np.intp).T
        result[:, top : rows.stop][:, inside] = slices[:, y, x]
