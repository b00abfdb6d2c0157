"""Volumes as small bands of detail, and one of them on the pixels of another."""

from functools import lru_cache, reduce

import numpy as np
from scipy import ndimage, sparse

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.deformation import separable

#: In pixels. Larger slices are binned, which keeps their signal and drops their noise.
_SIDE = 128
#: In binned pixels: the band that is compared. Haze and uneven light are broader.
_FINE, _BROAD = 0.8, 8.0


def _bin_size(shape: maps.Shape) -> int:
    return max(1, round(np.sqrt(shape[0] * shape[1]) / _SIDE))


def reduced(volume: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """The (rows, columns, slices) detail of a ZYX volume, binned. What is unknown is NaN."""
    size = min(_bin_size(volume.shape[1:]), *volume.shape[1:])
    with np.errstate(invalid="ignore", over="ignore"):
        small = _binned(volume, size)
    finite = np.isfinite(small)
    # A slice that is missing altogether must not take the others with it.
    known = (finite | ~finite.any(axis=(1, 2), keepdims=True)).all(axis=0)
    if mask is not None:
        known &= _binned(mask, size) == size**2
    small[~(finite & known)] = 0
    # Single precision holds a faint signal only without its offset.
    small -= small.sum(axis=(1, 2), keepdims=True) / max(known.sum(), 1)
    small = (small / (np.abs(small).max() or 1)).astype(np.float32)
    shown = known.astype(np.float32)
    small *= shown
    fine, broad = (blurred(small, x) / blurred(shown, x).clip(1e-9) for x in (_FINE, _BROAD))
    detail = np.ascontiguousarray((fine - broad).transpose(1, 2, 0))
    detail[~known] = np.nan
    return detail


def _binned(planes: np.ndarray, size: int) -> np.ndarray:
    """Sums over squares, in the last two axes."""
    rows, columns = (length // size * size for length in planes.shape[-2:])
    total = planes[..., :rows:size, :columns].astype(np.result_type(planes.dtype, np.float32))
    for k in range(1, size):
        total += planes[..., k:rows:size, :columns]
    return np.asarray(reduce(np.add, (total[..., k::size] for k in range(size))))


def blurred(planes: np.ndarray, sigma: float) -> np.ndarray:
    down, across = (_blurring(side, sigma) for side in planes.shape[-2:])
    return separable(down, planes, across)


@lru_cache(maxsize=16)
def _blurring(side: int, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(side, dtype=np.float32), sigma, axis=0)


def onto_key(
    key: np.ndarray,
    volume: np.ndarray,
    matrices: np.ndarray,
    shape: maps.Shape,
    region: np.ndarray | None,
    offset: np.ndarray,
) -> np.ndarray:
    """`volume` on the pixels of `key`, moved by an (x, y) `offset`. What either lacks is NaN."""
    size, (rows, columns, count) = min(_bin_size(shape), *shape), key.shape
    to_frame = maps.shift(*[(size - 1) / 2] * 2) @ np.diag([size, size, 1])
    to_rest = np.linalg.inv(matrices[0]) @ to_frame @ maps.shift(*offset)
    x, y = _places(np.linalg.inv(to_frame) @ matrices[1] @ to_rest, (rows, columns))
    inside = (x >= 0) & (x < columns - 1) & (y >= 0) & (y < rows - 1)
    inside &= np.isfinite(key[..., 0]).ravel()
    if region is not None:
        u, v = _places(to_rest, (rows, columns))
        inside &= (u >= 0) & (u <= shape[1] - 1) & (v >= 0) & (v <= shape[0] - 1)
        inside[inside] = region[np.rint(v[inside]).astype(int), np.rint(u[inside]).astype(int)]
    x, y = np.where(inside, x, 0), np.where(inside, y, 0)
    left, top = x.astype(np.int32), y.astype(np.int32)
    x, y = np.where(inside, x - left, np.nan).astype(np.float32), (y - top).astype(np.float32)
    weights = np.column_stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
    corners = (top * columns + left)[:, None] + np.array([0, 1, columns, columns + 1], np.int32)
    starts = np.arange(0, weights.size + 1, 4, dtype=np.int32)
    entries = weights.ravel(), corners.ravel().clip(max=len(x) - 1), starts
    mixing = sparse.csr_array(entries, shape=(len(x), len(x)))
    return np.asarray(mixing @ volume.reshape(-1, count)).reshape(key.shape)


def _places(matrix: np.ndarray, shape: maps.Shape) -> tuple[np.ndarray, np.ndarray]:
    y, x = np.ogrid[: shape[0], : shape[1]]
    u, v, depth = ((a * x + (b * y + c)).ravel() for a, b, c in matrix)
    with np.errstate(all="ignore"):
        return u / depth, v / depth
