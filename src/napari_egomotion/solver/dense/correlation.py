"""Global search for a shift, by cross-correlation with a prior that favours short steps.

The highest peak is that of the most contrast. So where there are several, each region of the view
votes for the peak that explains it better, and the larger area wins.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_egomotion.geometry import maps
from napari_egomotion.solver.dense.bands import Band
from napari_egomotion.solver.dense.blocks import TINY, explained, known, over_patches, territory

#: Chance gives a peak of this many standard errors in about one picture of a hundred.
SIGNIFICANT = 5.0
#: A Gauss-Newton step finds its way from this many of the band's pixels.
WITHIN_REACH = 1.5
#: So many peaks are tried, of at least this height.
_PEAKS, _FAINTEST = 4, 3.5
#: In shares of the view: what a peak e times as high is worth, what a step e times as unlikely
#: costs, and the lead that moves a frame which has been fitted.
_FOR_HEIGHT, _FOR_COST, _TO_UNSEAT = 0.3, 0.02, 0.3
#: A patch votes only beyond this difference in the logarithm of its misfit, which noise can make.
_INDIFFERENT = 0.3
#: Every peak has troughs beside it. One this many times as deep is the picture in negative.
_NEGATIVE = 1.3


class Peak(NamedTuple):
    #: (x, y) from the template to the frame, in the band's pixels.
    shift: np.ndarray
    #: The correlation, in standard errors.
    height: float
    #: How unlikely so long a step is: the prior's negative logarithm.
    cost: float
    #: -1 if the frame shows the template in negative, as it does on the other side of the focus.
    polarity: int = 1
    #: Whether another shift explains the frame as well.
    is_tied: bool = False


def locate(
    band: Band,
    frame: np.ndarray,
    template: np.ndarray,
    expected: np.ndarray,
    limit: float,
    *,
    is_fitted: bool = False,
    prior: float = 1.0,
) -> Peak:
    """The shift whose evidence spreads furthest, up to `limit` pixels from the `expected` one.

    A long step needs a clear lead, and so does any away from a frame that `is_fitted` and matches.
    """
    best, *others = _peaks(frame, template, expected, limit, is_fitted=is_fitted)
    if not others:
        return best
    shifts = np.array([maps.shift(*-peak.shift) for peak in (best, *others)])
    misfit, *misfits = _misfits(band, frame * best.polarity, template, shifts)
    for peak, other in zip(others, misfits, strict=True):
        votes = known(misfit - other)
        is_alike = abs(votes.mean()) < _INDIFFERENT / 10
        votes -= votes.clip(-_INDIFFERENT, _INDIFFERENT)
        lead = float(territory(votes, np.abs(votes), quiet=0.02).mean())
        height = math.log(peak.height / max(best.height, 1))
        tie = is_alike and abs(lead) < 0.01 and abs(height) < 0.5
        is_held = is_fitted and math.hypot(*best.shift) < WITHIN_REACH
        if (
            lead + _FOR_HEIGHT * height
            > prior * _FOR_COST * (peak.cost - best.cost) + _TO_UNSEAT * is_held
        ):
            best, misfit = peak._replace(is_tied=tie), other
        elif tie:
            best = best._replace(is_tied=True)
    return best


def step_cost(squares: np.ndarray) -> np.ndarray:
    """The prior's negative logarithm, for steps of these squared lengths in the band's pixels."""
    return np.asarray(2 * np.log1p(squares / 4))


def _misfits(band: Band, frame: np.ndarray, template: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """For each shift, the logarithm of each patch's unexplained share; NaN out of view."""
    frames, templates = (np.repeat(image[None], len(shifts), axis=0) for image in (frame, template))
    sums = band.moments(frames, band.warp(templates, shifts, frame.shape))
    pixels, *energies = over_patches(np.array(sums[:4]))
    # Interpolation, and a turn that no shift follows, leave some of any match.
    return np.where(pixels > 0.6 * band.block**2, np.log(1.1 - explained(*energies)), np.nan)


def _peaks(
    frame: np.ndarray, template: np.ndarray, expected: np.ndarray, limit: float, *, is_fitted: bool
) -> list[Peak]:
    """The likeliest peaks of the correlation, best first."""
    size, lags, scales, area = _lags(frame.shape)
    both = np.zeros((2, len(frame), size[1]), np.float32)
    for values, image in zip(both, (frame, template), strict=True):
        np.copyto(values[:, : image.shape[1]], image, where=image == image)
    norm = math.sqrt(math.prod(float(np.vdot(x, x)) for x in both)) + TINY
    # The rows that only pad need no transform.
    ours, theirs = fft.fft(fft.rfft(both), size[0], axis=1)
    sums = fft.irfft2(ours * theirs.conj(), size, overwrite_x=True)
    chance = math.sqrt(np.vdot(sums, sums) / area) + TINY
    heights = (sums * scales).ravel()
    polarity = -1 if -heights.min() > max(_NEGATIVE * heights.max(), SIGNIFICANT * chance) else 1
    heights *= polarity / chance

    # The neighbourhood of the expected shift is always a candidate, however faint.
    column, row = (round(x) for x in expected.tolist())
    places = np.append(_around(row, column, size), np.flatnonzero(heights > _FAINTEST))
    squares = np.abs(lags[places] - complex(*expected)) ** 2
    costs = step_cost(squares)
    # Like objects make high peaks far likelier than noise does, so the prior scales them too.
    scores = (np.maximum(heights[places], 0) * (1 - 0.015 * costs)) ** 2 / 2 - costs
    scores[squares > (limit + 1) ** 2] = -np.inf
    if is_fitted and heights[0] > SIGNIFICANT:
        scores[places == 0] = np.inf

    def square(k: int) -> list[float]:
        row, column = divmod(int(places[k]), size[1])
        return [heights.item(x) for x in _around(row, column, size)]

    def peak(k: int, top: list[float]) -> Peak:
        lag = lags.item(places.item(k))
        shift = np.array([lag.real + _vertex(*top[3:6]), lag.imag + _vertex(*top[1::3])])
        return Peak(shift, top[4], costs.item(k), polarity)

    found = [peak(k := int(scores.argmax()), square(k))]
    # By Fisher's transform, a few pixels are enough if they agree closely.
    ncc, tall = (sums.take(places) * (polarity / norm)).clip(1e-3, 0.99), heights[places]
    scores[(tall * np.arctanh(ncc) <= SIGNIFICANT * ncc) | (tall <= found[0].height / 4)] = -np.inf
    for _ in range(4 * _PEAKS):
        scores[np.abs(lags[places] - lags[places[k]]) < 3] = -np.inf
        if len(found) == _PEAKS or scores[k := int(scores.argmax())] == -np.inf:
            break
        if (top := square(k))[4] >= max(*top, _FAINTEST):
            found.append(peak(k, top))
    return found


def _around(row: int, column: int, size: maps.Shape) -> list[int]:
    steps = -1, 0, 1
    return [(row + i) % size[0] * size[1] + (column + j) % size[1] for i in steps for j in steps]


def _vertex(before: float, here: float, after: float) -> float:
    bend = 2 * here - before - after
    return min(max((after - before) / (2 * bend), -1.0), 1.0) if bend > 0 else 0.0


@lru_cache(maxsize=8)
def _lags(shape: maps.Shape) -> tuple[maps.Shape, np.ndarray, np.ndarray, float]:
    """The padded size, each entry's shift as x + iy, what evens out its noise, and their area."""
    rows, columns = (fft.next_fast_len(n + n // 4, real=True) for n in shape)
    down, across = (fft.fftfreq(n, 1 / n).astype(np.float32) for n in (rows, columns))
    shares = (
        # What wraps around adds its noise too.
        (1 - abs(lags) / n).clip(0) + (1 - (len(lags) - abs(lags)) / n).clip(0)
        for lags, n in zip((down, across), shape, strict=True)
    )
    overlap = np.outer(*shares)
    scales = (overlap >= 0.25) / np.sqrt(overlap)
    return (rows, columns), (across + 1j * down[:, None]).ravel(), scales, float(overlap.sum())
