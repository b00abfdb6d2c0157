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


def move_labels(labels: da.Array, axes: str, moves: np.ndarray | Locate, shape: Shape) -> da.Array:
    """`moves[t]` maps (x, y, 1) in the result to `labels`. Other axes are left as they are.

    Where no matrices hold, `moves` is a function.
    """
    source = labels.rechunk({n: -1 if a in "YX" else 1 for n, a in enumerate(axes) if a != "Z"})
    chunks = list(source.chunks)
    chunks[axes.index("Y")], chunks[axes.index("X")] = (shape[0],), (shape[1],)
    move = partial(_move_block, axes=axes, moves=moves, shape=shape)
    return source.map_blocks(
        move, chunks=tuple(chunks), meta=np.empty((0,) * len(axes), labels.dtype)
    )


def _move_block(
    block: np.ndarray,
    *,
    axes: str,
    moves: np.ndarray | Locate,
    shape: Shape,
    block_id: tuple[int, ...] = (),
) -> np.ndarray:
    t, picture_axes = block_id[axes.index("T")], (axes.index("Y"), axes.index("X"))
    pictures = np.moveaxis(np.asarray(block), picture_axes, (-2, -1))
    slices = pictures.reshape(-1, *pictures.shape[-2:])
    moved = np.zeros((len(slices), *shape), block.dtype)
    if callable(moves):
        _gather(slices, partial(moves, t), moved)
    else:
        moved[:] = [resample(picture, moves[t], shape, "nearest") for picture in slices]
    return np.moveaxis(moved.reshape(*pictures.shape[:-2], *shape), (-2, -1), picture_axes)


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
