"""How far one volume lies from another along Z, once their lateral motion is known.

Everything follows from the products of slices with slices. They are kept apart for a grid of
tiles, and leaving out one tile at a time tells how sure the answer is.
"""

from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps

#: The filters that move a volume by part of a slice span this many.
MIN_SLICES = 3
#: In pixels. Larger slices are binned, which keeps their signal and drops their noise.
_SIDE = 128
#: In binned pixels: the band that is compared. Haze and uneven light are broader.
_FINE, _SOFT, _BROAD = 0.8, 1.8, 8.0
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


def _bin_size(shape: maps.Shape) -> int:
    return max(1, round(np.sqrt(shape[0] * shape[1]) / _SIDE))


def reduced(volume: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """The (rows, columns, slices) detail of a ZYX volume, binned. What is unknown is NaN."""
    from scipy import ndimage

    size = min(_bin_size(volume.shape[1:]), *volume.shape[1:])
    rows, columns = (length // size for length in volume.shape[1:])

    def binned(plane: np.ndarray) -> np.ndarray:
        cells = plane[: rows * size, : columns * size].reshape(rows, size, columns, size)
        with np.errstate(invalid="ignore", over="ignore"):
            return cells.mean(axis=(1, 3), dtype=np.float64)

    small = np.dstack([binned(plane) for plane in volume])
    finite = np.isfinite(small)
    # A slice that is missing altogether must not take the others with it.
    known = (finite | ~finite.any(axis=(0, 1))).all(axis=2)
    if mask is not None:
        known &= binned(mask) == 1
    small = np.where(finite & known[..., None], small, 0)
    fine, broad = (
        ndimage.gaussian_filter(small, (sigma, sigma, 0))
        / ndimage.gaussian_filter(known * 1.0, sigma).clip(1e-9)[..., None]
        for sigma in (_FINE, _BROAD)
    )
    detail = (fine - broad) / (np.abs(small).max() or 1)
    detail[np.abs(detail) < 1e-12] = 0
    return np.where(known[..., None], detail, np.nan).astype(np.float32)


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
    aligned = _aligned(key, volume, matrices, shape, region, np.zeros(2))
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
        aligned = _aligned(key, volume, matrices, shape, region, offset)
        found = _best_scale(key, aligned)
    return found


def _best_scale(key: np.ndarray, aligned: np.ndarray) -> AxialShift | None:
    """A soft sample stands out from its noise only after more blur."""
    from scipy import ndimage

    sharp = _search(_products(key, aligned))
    if sharp and sharp.error < _SURE:
        return sharp
    unknown = np.isnan(aligned)
    a, b = (
        ndimage.gaussian_filter(np.where(unknown, 0, v), (_SOFT, _SOFT, 0)) for v in (key, aligned)
    )
    soft = _search(_products(a, np.where(unknown, np.nan, b)))
    return min(filter(None, (sharp, soft)), key=lambda found: found.error, default=None)


def _search(products: np.ndarray) -> AxialShift | None:
    if len(products) < _MIN_TILES:
        return None
    count, total = products.shape[-1], products.sum(axis=0)
    reach = count - max(MIN_SLICES, count // 4)
    wholes = np.arange(-reach, reach + 1)
    matches = np.array([_correlation(*map(np.trace, _overlap(total, n))) for n in wholes])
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
    sums = np.array([[np.trace(x, 0, 1, 2) for x in _overlap(products, n)] for n in wholes])
    if not len(sums):
        return 0.0
    matches = _correlation(*sums.swapaxes(0, 1))
    clear = matches.max(axis=0) > 0.8
    gaps = np.abs(wholes[matches.argmax(axis=0)] - shift)[clear]
    # Whole shifts alone leave up to half a slice.
    return max(float(np.median(gaps)) - 0.5, 0) if len(gaps) >= _MIN_TILES else 0.0


def _aligned(
    key: np.ndarray,
    volume: np.ndarray,
    matrices: np.ndarray,
    shape: maps.Shape,
    region: np.ndarray | None,
    offset: np.ndarray,
) -> np.ndarray:
    """`volume` on the pixels of `key`, moved by an (x, y) `offset`. What either lacks is NaN."""
    size, (rows, columns, count) = min(_bin_size(shape), *shape), key.shape
    cells = np.indices((rows, columns)).reshape(2, -1)[::-1].T
    with np.errstate(all="ignore"):
        at_rest = maps.project(np.linalg.inv(matrices[0]), (cells + offset) * size + (size - 1) / 2)
        places = (maps.project(matrices[1], at_rest) - (size - 1) / 2) / size
    inside = ((places >= 0) & (places < (columns - 1, rows - 1))).all(axis=1)
    if region is not None:
        inside &= ((at_rest >= 0) & (at_rest <= np.subtract(shape[::-1], 1))).all(axis=1)
        inside[inside] = region[tuple(np.rint(at_rest[inside]).astype(int).T[::-1])]
    (x, y), (across, down) = places[inside].astype(int).T, (places[inside] % 1).T[..., None]
    upper, lower = (volume[v, x] * (1 - across) + volume[v, x + 1] * across for v in (y, y + 1))
    aligned = np.full((rows * columns, count), np.nan)
    aligned[inside] = upper * (1 - down) + lower * down
    return np.where(np.isnan(key), np.nan, aligned.reshape(key.shape))


def _lateral_error(key: np.ndarray, aligned: np.ndarray, shift: float) -> np.ndarray:
    """The (x, y) of one Gauss-Newton step in x, y, z and the gain, in binned pixels."""
    count = key.shape[2]
    whole = int(np.clip(round(shift), MIN_SLICES - count, count - MIN_SLICES))
    ahead, slopes = _filter(np.array(shift - whole)) / 12, []
    for volume, n, taps in ((key, -whole, ahead[::-1]), (aligned, whole, ahead)):
        shared = volume[..., max(n, 0) : count + min(n, 0)]
        before, middle, after = shared[..., :-2], shared[..., 1:-1], shared[..., 2:]
        picture = taps[0] * before + taps[1] * middle + taps[2] * after
        down, across = np.gradient(picture, axis=(0, 1))
        slopes.append(np.stack([across, down, (after - before) / 2, picture]).reshape(4, -1))
    known = np.isfinite(slopes[1]).all(axis=0)
    ours, theirs = (slope[:, known] for slope in slopes)
    # Slopes of one volume times those of the other hold no noise on average.
    normal = ours @ theirs.T
    *steps, gain = np.linalg.lstsq(normal, ours @ ours[3], rcond=1e-9)[0]
    return np.array(steps[:2]) / gain if gain > 0 else np.zeros(2)


def _products(key: np.ndarray, aligned: np.ndarray) -> np.ndarray:
    """(tiles, 3, Z, Z): the slices of key × key, aligned × aligned and key × aligned."""
    known, count = np.isfinite(aligned[..., 0]), key.shape[2]
    a, b, cells = key[known].astype(float), aligned[known], np.argwhere(known)
    if not len(cells):
        return np.empty((0, 3, count, count))
    tiles = (cells - cells.min(axis=0)) * _TILES // (np.ptp(cells, axis=0) + 1) @ (1, _TILES)
    parts = ((a[tiles == tile], b[tiles == tile]) for tile in np.unique(tiles))
    return np.array([(p.T @ p, q.T @ q, p.T @ q) for p, q in parts])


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
    for product, (left, right) in zip(_overlap(samples, whole), pairs, strict=True):
        windows = np.lib.stride_tricks.sliding_window_view(product, (3, 3), axis=(1, 2))
        sums.append(np.einsum("sij,if,jf->sf", np.einsum("szzij->sij", windows), left, right))
    matches = _correlation(*sums)

    def error(values: np.ndarray) -> float:
        return float(values[1:].std() * np.sqrt(tiles - 1))

    peak = 2 * matches[:, len(f) // 2] - matches[:, 0] - matches[:, -1]
    fractions = f[matches.argmax(axis=1)]
    if peak[0] < max(_FLAT, _SIGNIFICANT * error(peak)) or abs(fractions[0]) == 1:
        return None
    return AxialShift(whole + float(fractions[0]), error(fractions), float(matches[0].max()))
