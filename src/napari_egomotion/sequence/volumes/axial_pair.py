"""How far one volume lies from another along Z, once their lateral motion is known.

Everything follows from the products of slices with slices. They are kept apart for a grid of
tiles, and leaving out one tile at a time tells how sure the answer is.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.volumes.binned_volumes import blurred, onto_key

#: The filters that move a volume by part of a slice span this many.
MIN_SLICES = 3
#: In binned pixels: the further blur of a soft sample.
_SOFT = 1.8
#: In slices: an error that needs no second try, and one that makes a shift worthless.
_SURE, _WORTHLESS = 0.03, 0.5
_TILES = 5
_MIN_TILES = 6
#: In standard errors, by which the match must peak along Z.
_SIGNIFICANT = 5.0
#: A peak flatter than this is rounding error.
_FLAT = 1e-6
_CANDIDATES, _NUDGES = 3, 3
#: In binned pixels: lateral errors that do not matter, and those too large for one step.
_SETTLED, _FURTHEST = 0.05, 6.0
_FRACTIONS = np.linspace(-1, 1, 201)


class AxialShift(NamedTuple):
    """`shift` and its standard `error` are in slices. `match` is a correlation."""

    shift: float
    error: float
    match: float
    #: How far the typical tile's own best shift is from `shift`, as when the sample tilts.
    spread: float = 0.0


def axial_shift(
    key: np.ndarray,
    volume: np.ndarray,
    matrices: np.ndarray,
    shape: maps.Shape,
    region: np.ndarray | None = None,
) -> AxialShift | None:
    """How far the content of `volume` lies beyond that of `key`, or None if nothing tells.

    Both come from `reduced`. `matrices` are their two maps from the reference frame, on which
    `region` is True where to look.
    """
    aligned = onto_key(key, volume, matrices, shape, region, np.zeros(2))
    found = _best_scale(key, aligned)
    offset = np.zeros(2)
    # In a slanted structure, a lateral error looks like drift along Z, so they are fitted together.
    for _ in range(_NUDGES):
        if found is None:
            break
        step = _lateral_error(key, aligned, found.shift)
        if not _SETTLED < np.abs(step).max() < _FURTHEST:
            break
        offset += step
        aligned = onto_key(key, volume, matrices, shape, region, offset)
        found = _best_scale(key, aligned)
    return found


def _best_scale(key: np.ndarray, aligned: np.ndarray) -> AxialShift | None:
    """A soft sample stands out from its noise only after more blur."""
    sharp = _search(_products(key, aligned))
    if sharp and sharp.error < _SURE:
        return sharp
    unknown = np.isnan(aligned)
    a, b = (
        blurred(np.where(unknown, 0, v).transpose(2, 0, 1), _SOFT).transpose(1, 2, 0)
        for v in (key, aligned)
    )
    soft = _search(_products(a, np.where(unknown, np.nan, b)))
    return min(filter(None, (sharp, soft)), key=lambda found: found.error, default=None)


def _search(products: np.ndarray) -> AxialShift | None:
    if len(products) < _MIN_TILES:
        return None
    count, total = products.shape[-1], products.sum(axis=0)
    reach = count - max(MIN_SLICES, count // 4)
    wholes = np.arange(-reach, reach + 1)
    matches = _matches(total, wholes)
    beside = np.pad(matches, 1, constant_values=-1)
    peaks = np.flatnonzero((matches >= beside[:-2]) & (matches >= beside[2:]))
    tried = wholes[peaks[np.argsort(-matches[peaks])][:_CANDIDATES]]
    found = [shift for n in tried if (shift := _refined(products, int(n)))]
    if not found:
        return None
    best, *others = sorted(found, key=lambda shift: -shift.match)
    for other in others:
        as_good = other.match > 0.95 * best.match and 1 - other.match < 2 * (1 - best.match) + 1e-3
        if as_good and abs(other.shift - best.shift) > 1:
            return None  # The sample repeats along Z.
    # A far better match that could not be pinned down makes this one a coincidence.
    if not (best.match > 0.7 * matches.max() and best.error < _WORTHLESS):
        return None
    return best._replace(spread=_spread(products, wholes, best.shift))


def _spread(products: np.ndarray, wholes: np.ndarray, shift: float) -> float:
    """The median over the tiles that have a clear match."""
    wholes = wholes[np.abs(wholes - shift) < products.shape[-1] / 4]
    if not len(wholes):
        return 0.0
    matches = _matches(products, wholes).T
    clear = matches.max(axis=0) > 0.8
    gaps = np.abs(wholes[matches.argmax(axis=0)] - shift)[clear]
    # Whole shifts alone leave up to half a slice.
    return max(float(np.median(gaps)) - 0.5, 0) if len(gaps) >= _MIN_TILES else 0.0


def _matches(products: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """The correlations at whole shifts, along a new last axis."""
    count = products.shape[-1]
    slices = np.arange(count)[:, None]
    first, second = ((slices + n >= 0) & (slices + n < count) for n in (wholes, -wholes))
    own = products[..., :2, :, :].diagonal(0, -2, -1)
    shared = products[..., 2, slices, (slices + wholes).clip(0, count - 1)] * first
    return _correlation(own[..., 0, :] @ first, own[..., 1, :] @ second, shared.sum(axis=-2))


def _lateral_error(key: np.ndarray, aligned: np.ndarray, shift: float) -> np.ndarray:
    """The (x, y) of one Gauss-Newton step in x, y, z and the gain, in binned pixels."""
    _, columns, count = key.shape
    whole = int(np.clip(round(shift), MIN_SLICES - count, count - MIN_SLICES))
    known = ndimage.binary_erosion(np.isfinite(aligned[..., 0]))
    # After the blur, one pixel in four says nearly all.
    known[::2] = known[:, ::2] = False
    cells, ahead, slopes = np.flatnonzero(known), _filter(np.array(shift - whole)) / 12, []
    for volume, n, taps in ((key, -whole, ahead[::-1]), (aligned, whole, ahead)):
        shared = np.eye(count, dtype=np.float32)[:, max(n, 0) : count + min(n, 0)]
        before, middle, after = shared[:, :-2], shared[:, 1:-1], shared[:, 2:]
        moving = (taps[0] * before + taps[1] * middle + taps[2] * after).astype(np.float32)
        here, right, left, below, above = (
            volume.reshape(-1, count).take(cells + k, axis=0) for k in (0, 1, -1, columns, -columns)
        )
        own = np.empty((4, len(cells), moving.shape[1]), np.float32)
        np.matmul(right - left, moving / 2, out=own[0])
        np.matmul(below - above, moving / 2, out=own[1])
        np.matmul(here, (after - before) / 2, out=own[2])
        np.matmul(here, moving, out=own[3])
        slopes.append(own.reshape(4, -1))
    ours, theirs = slopes
    # Slopes of one volume times those of the other hold no noise on average.
    normal = np.array([theirs @ row for row in ours], float)
    *steps, gain = np.linalg.lstsq(normal, ours @ ours[3], rcond=1e-6)[0]
    return np.array(steps[:2]) / gain if gain > 0 else np.zeros(2)


def _products(key: np.ndarray, aligned: np.ndarray) -> np.ndarray:
    """(tiles, 3, Z, Z): the slices of key × key, aligned × aligned and key × aligned."""
    known, count = np.isfinite(aligned[..., 0]), key.shape[2]
    if not known.any():
        return np.empty((0, 3, count, count))
    lines = (np.flatnonzero(known.any(axis=axis)) for axis in (1, 0))
    down, across = (x[0] - (np.arange(_TILES + 1) * (x[0] - x[-1] - 1)) // _TILES for x in lines)
    products = []
    for rows, columns in product(pairwise(down), pairwise(across)):
        tile = slice(*rows), slice(*columns)
        if (chosen := known[tile]).any():
            p, q = (volume[tile].reshape(-1, count) for volume in (key, aligned))
            p, q = (p, q) if chosen.all() else (x.compress(chosen.ravel(), 0) for x in (p, q))
            products.append((p.T @ p, q.T @ q, p.T @ q))
    return np.array(products, float)


def _overlap(products: np.ndarray, whole: int) -> list[np.ndarray]:
    """The three products, over the slices that both volumes show at a whole shift."""
    count = products.shape[-1]
    a, b = (slice(max(n, 0), count + min(n, 0)) for n in (-whole, whole))
    return [products[..., 0, a, a], products[..., 1, b, b], products[..., 2, a, b]]


def _correlation(aa: np.ndarray, bb: np.ndarray, ab: np.ndarray) -> np.ndarray:
    return ab / np.sqrt((aa * bb).clip(1e-300))


def _filter(f: np.ndarray) -> np.ndarray:
    """Thiran's three taps, which add up to 12 and look ahead by half of the fraction `f`.

    One volume gets them and the other their mirror image. That blurs both alike and passes nearly
    the same noise at every fraction, so nothing pulls the answer towards whole or half slices.
    """
    return np.array([(1 - f) * (2 - f), 2 * (2 - f) * (2 + f), (1 + f) * (2 + f)])


def _refined(products: np.ndarray, whole: int) -> AxialShift | None:
    # The first row has all tiles, and each other row lacks one.
    total, tiles = products.sum(axis=0), len(products)
    samples = np.concatenate([total[None], total - products])
    f = _FRACTIONS
    ahead = _filter(f)
    back = ahead[::-1]
    sums = []
    pairs = ((back, back), (ahead, ahead), (back, ahead))
    for part, (left, right) in zip(_overlap(samples, whole), pairs, strict=True):
        windows = np.lib.stride_tricks.sliding_window_view(part, (3, 3), axis=(1, 2))
        sums.append(
            np.einsum("szzij->sij", windows).reshape(-1, 9) @ (left[:, None] * right).reshape(9, -1)
        )
    matches = _correlation(*sums)

    def error(values: np.ndarray) -> float:
        return float(values[1:].std() * np.sqrt(tiles - 1))

    peak = 2 * matches[:, len(f) // 2] - matches[:, 0] - matches[:, -1]
    fractions = f[matches.argmax(axis=1)]
    if peak[0] < max(_FLAT, _SIGNIFICANT * error(peak)) or abs(fractions[0]) == 1:
        return None
    return AxialShift(whole + float(fractions[0]), error(fractions), float(matches[0].max()))
