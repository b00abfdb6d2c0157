"""Pixels on the moving grid, brought onto the fixed one lazily, tile by tile."""

import math
from functools import partial
from itertools import pairwise

import dask.array as da
import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.render.resampling.resample import converted, resample

#: A tile reads about so many pixels along each side.
_TILE = 2048
#: A field is tabulated at this many pixels, and a tile's source found at so many points a side.
_TABLE, _OUTLINE = 4, 33
#: The pixels that cubic interpolation reaches, and one for what lies between those points.
_RIM = 4


def warped(data: da.Array, transform: Transform, shape: maps.Shape, interpolation: str) -> da.Array:
    """`data` ends in (rows, columns, samples). A much finer source is averaged first."""
    back = transform.backward(maps.centre(data.shape[-3:-1]))
    middle = np.clip(np.nan_to_num(back), 0, shape[::-1])
    zoom = float(np.linalg.svdvals(maps.jacobian(transform.matrix, middle)).min())
    factor = 1 if interpolation == "nearest" else max(int(zoom + 0.01), 1)
    side = max(int(_TILE / max(zoom, 1)), 64)
    rows, columns = (list(pairwise([*range(0, n, side), n])) for n in shape)
    tile = partial(_tile, data, transform, interpolation, factor)
    bands = [da.concatenate([tile(row, column) for column in columns], axis=-2) for row in rows]
    return da.concatenate(bands, axis=-3)


def _tile(
    data: da.Array,
    transform: Transform,
    interpolation: str,
    factor: int,
    rows: tuple[int, int],
    columns: tuple[int, int],
) -> da.Array:
    shape, corner = (rows[1] - rows[0], columns[1] - columns[0]), np.array([columns[0], rows[0]])
    chunks = (*data.chunks[:-3], *((n,) for n in (*shape, data.shape[-1])))
    places, last = transform.forward(maps.grid(shape, _OUTLINE) + corner), data.shape[-2:-4:-1]
    rim = _RIM * factor + (transform.field is not None) * max(shape) / _OUTLINE * factor
    low, high = np.zeros(2, int), np.array(last)
    if np.isfinite(places).all():
        low = ((places.min(axis=0) - rim).clip(0, last) // factor * factor).astype(int)
        high = np.ceil((places.max(axis=0) + rim + 1).clip(0, last)).astype(int)
    if (high <= low).any():
        return da.zeros(tuple(map(sum, chunks)), chunks=chunks, dtype=data.dtype)
    part = data[..., low[1] : high[1], low[0] : high[0], :].rechunk(dict.fromkeys((-3, -2, -1), -1))
    to_part = maps.shrinking(factor, factor) @ maps.shift(*-low)
    own = Transform(to_part @ transform.matrix, transform.field)
    work = partial(_resampled, own, corner, shape, interpolation, factor)
    return part.map_blocks(work, chunks=chunks, meta=np.empty((0,) * data.ndim, data.dtype))


def _resampled(
    transform: Transform,
    corner: np.ndarray,
    shape: maps.Shape,
    interpolation: str,
    factor: int,
    block: np.ndarray,
) -> np.ndarray:
    matrix, offsets = transform.matrix @ maps.shift(*corner), None
    if transform.field:
        nodes = _TABLE * np.indices([math.ceil(n / _TABLE) + 1 for n in shape])[::-1]
        nodes = np.moveaxis(nodes, 0, -1)
        table = np.nan_to_num(transform.forward(nodes + corner), nan=-9) - nodes
        matrix, offsets = np.eye(3), Offsets(table.astype("f4"), (0.0, 0.0), (float(_TABLE),) * 2)
    out = np.empty((*block.shape[:-3], *shape, block.shape[-1]), block.dtype)
    for index in np.ndindex(block.shape[:-3]):
        out[index] = resample(_binned(block[index], factor), matrix, shape, interpolation, offsets)
    return out


def _binned(picture: np.ndarray, factor: int) -> np.ndarray:
    if factor == 1:
        return picture
    whole = np.pad(picture, [*((0, -n % factor) for n in picture.shape[:2]), (0, 0)], "edge")
    squares = whole.reshape(len(whole) // factor, factor, -1, factor, whole.shape[2])
    return converted(squares.mean(axis=(1, 3)), picture.dtype)
