"""Labels moved as they are read. Values are only ever copied, so no new label appears."""

from functools import partial

import dask.array as da
import numpy as np

from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.resampling.resample import resample


def move_labels(
    labels: da.Array,
    axes: str,
    matrices: np.ndarray,
    z_shifts: np.ndarray,
    shape: Shape,
    depth: int | None = None,
) -> da.Array:
    """`matrices[t]` maps (x, y, 1) in the result to `labels`, and slice k shows k + `z_shifts[t]`.

    The result has `depth` slices, if that is given. Other axes are left as they are.
    """
    whole = "ZYX" if z_shifts.any() or depth else "YX"
    source = labels.rechunk({n: -1 if letter in whole else 1 for n, letter in enumerate(axes)})
    chunks = list(source.chunks)
    chunks[axes.index("Y")], chunks[axes.index("X")] = (shape[0],), (shape[1],)
    if depth:
        chunks[axes.index("Z")] = (depth,)
    move = partial(
        _move_block, axes=axes, matrices=matrices, z_shifts=z_shifts, shape=shape, depth=depth
    )
    return source.map_blocks(
        move, chunks=tuple(chunks), meta=np.empty((0,) * len(axes), labels.dtype)
    )


def _move_block(
    block: np.ndarray,
    *,
    axes: str,
    matrices: np.ndarray,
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
    for k in range(max(0, -step), min(len(moved), len(slices) - step)):
        moved[k] = resample(slices[k + step], matrices[t], shape, "nearest")
    leading = [len(moved) if letter == "Z" else 1 for letter in axes if letter not in "YX"]
    return np.moveaxis(moved.reshape(*leading, *shape), (-2, -1), picture_axes)
