"""Finding a frame's shift, however large, by correlation with a template."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.bands.band import Band, known
from napari_egomotion.sequence.film.bands.block_maps import (
    TINY,
    block_means,
    over_patches,
    over_regions,
    territory,
    to_pixels,
)

#: Chance gives a peak of this many standard errors in about one picture of a hundred.
SIGNIFICANT = 5.0
#: A Gauss-Newton step finds its way from this many of the band's pixels.
WITHIN_REACH = 1.5
#: So many peaks are tried, of at least this height.
_PEAKS, _FAINTEST = 4, 3.5
#: What each frame leaves of the running template.
_MEMORY = 0.8
#: In shares of the view: what a peak e times as high is worth, what a step e times as unlikely
#: costs, and the lead that moves a frame which has been fitted.
_FOR_HEIGHT, _FOR_COST, _TO_UNSEAT = 0.3, 0.02, 0.3
#: A patch votes only beyond this difference in the logarithm of its misfit, which noise can make.
_INDIFFERENT = 0.3


class Peak(NamedTuple):
    #: (x, y) from the template to the frame, in the band's pixels.
    shift: np.ndarray
    #: The correlation, in standard errors.
    height: float
    #: The same after Fisher's transform, by which a few pixels are enough if they agree closely.
    certainty: float
    #: How unlikely so long a step is: the prior's negative logarithm.
    cost: float


class Located(NamedTuple):
    peak: Peak
    #: Whether another shift explains the frame as well.
    is_tied: bool


def independent_pixels(pixels: float) -> float:
    """The blurs of the pyramid and of sampling make neighbours alike."""
    return pixels / 12


def evened(images: np.ndarray) -> np.ndarray:
    """With the same energy in each region, so that a dense object cannot outvote a sparse scene."""
    energy = over_regions(block_means(known(images) ** 2))
    floor = energy.mean(axis=(-2, -1), keepdims=True) * np.float32(0.1)
    return images * to_pixels((energy + floor + TINY) ** -0.5)


def chained(band: Band, frames: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(frames, 2): each frame's shift from the first, against a running mean of those before.

    `limits` are the longest steps that are allowed.
    """
    path, template = np.zeros((len(frames), 2)), known(frames[0])
    # The template follows the frames by whole pixels, which does not blur it.
    origin = np.zeros(2)
    for t in range(1, len(frames)):
        shift = locate(band, frames[t], template, path[t - 1] - origin, limits[t]).peak.shift
        path[t], whole = origin + shift, shift.round()
        template = _MEMORY * _moved(template, *whole.astype(int).tolist()) + known(frames[t])
        origin += whole
    return path


def _moved(image: np.ndarray, x: int, y: int) -> np.ndarray:
    rows, columns = image.shape
    out = np.zeros_like(image)
    out[max(y, 0) : rows + min(y, 0), max(x, 0) : columns + min(x, 0)] = image[
        max(-y, 0) : rows + min(-y, 0), max(-x, 0) : columns + min(-x, 0)
    ]
    return out


def locate(
    band: Band,
    frame: np.ndarray,
    template: np.ndarray,
    expected: np.ndarray,
    limit: float,
    *,
    is_fitted: bool = False,
) -> Located:
    """The shift whose evidence spreads furthest over the view. A long step needs a clear lead.

    So does any shift away from a frame that `is_fitted` and matches where it is.
    """
    best, *others = _peaks(known(frame), known(template), expected, limit, is_fitted=is_fitted)
    others = [x for x in others if x.certainty > SIGNIFICANT and x.height > best.height / 4]
    if not others:
        return Located(best, False)
    misfit, is_tied = _misfit(band, frame, template, best.shift), False
    for peak in others:
        other = _misfit(band, frame, template, peak.shift)
        votes = known(np.log(misfit / other))
        votes -= votes.clip(-_INDIFFERENT, _INDIFFERENT)
        lead = float(territory(votes, np.abs(votes), quiet=0.02).mean())
        height = math.log(peak.height / max(best.height, 1))
        tie = abs(lead) < 0.01 and abs(height) < 0.5
        is_held = is_fitted and np.hypot(*best.shift) < WITHIN_REACH
        if lead + _FOR_HEIGHT * height > _FOR_COST * (peak.cost - best.cost) + _TO_UNSEAT * is_held:
            best, misfit, is_tied = peak, other, tie
        else:
            is_tied |= tie
    return Located(best, is_tied)


def _misfit(band: Band, frame: np.ndarray, template: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The share of each patch that the shifted template leaves unexplained; NaN out of view."""
    moved = band.warp(template[None], maps.shift(*-shift)[None], frame.shape)[0]
    both = np.array([frame, moved])
    seen = np.isfinite(frame + moved)
    frame, moved = np.where(seen, both, 0)
    share, ff, tt, ft = over_patches(
        block_means(np.array([seen, frame**2, moved**2, frame * moved], np.float32))
    )
    # Interpolation, and a turn that no shift follows, leave some of any match.
    return np.where(share > 0.7, np.float32(1.1) - ft.clip(0) ** 2 / (ff * tt + TINY), np.nan)


def _peaks(
    frame: np.ndarray, template: np.ndarray, expected: np.ndarray, limit: float, *, is_fitted: bool
) -> list[Peak]:
    """The likeliest peaks of the correlation, best first."""
    size, across, down, overlap = _lags(frame.shape)
    sums = fft.irfft2(fft.rfft2(frame, size) * fft.rfft2(template, size).conj(), size)
    correlation = sums / (np.sqrt(np.vdot(frame, frame) * np.vdot(template, template)) + TINY)
    chance = np.sqrt(np.vdot(correlation, correlation) / overlap.sum()) + TINY
    heights = correlation / (np.sqrt(overlap) * chance)

    squares = (across - np.float32(expected[0])) ** 2 + (down - np.float32(expected[1])) ** 2
    costs = 2 * np.log1p(squares / 4)
    # Like objects make high peaks far likelier than noise does, so the prior scales them too.
    scores = (heights.clip(0) * (1 - 0.015 * costs)) ** 2 / 2 - costs
    scores[(overlap < 0.25) | (squares > (limit + 1) ** 2)] = -np.inf
    if is_fitted and heights[0, 0] > SIGNIFICANT:
        scores[0, 0] = np.inf
    found: list[Peak] = []
    for _ in range(4 * _PEAKS):
        row, column = divmod(int(scores.argmax()), size[1])
        is_spent = heights[row, column] < _FAINTEST or scores[row, column] == -np.inf
        if len(found) == _PEAKS or (found and is_spent):
            break
        around = np.ix_(
            *((np.arange(-2, 3) + k) % n for k, n in zip((row, column), size, strict=True))
        )
        scores[around], top = -np.inf, heights[around]
        if found and top[2, 2] < top[1:4, 1:4].max():
            continue
        shift = np.array([across[column] + _vertex(top[2]), down[row, 0] + _vertex(top[:, 2])])
        height, share = float(top[2, 2]), min(max(float(correlation[row, column]), 1e-3), 0.99)
        found.append(
            Peak(shift, height, height * math.atanh(share) / share, float(costs[row, column]))
        )
    return found


def _vertex(heights: np.ndarray) -> float:
    before, here, after = heights[1:4].tolist()
    bend = 2 * here - before - after
    return min(max((after - before) / (2 * bend), -1.0), 1.0) if bend > 0 else 0.0


@lru_cache(maxsize=8)
def _lags(shape: maps.Shape) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
    """The padded size, each entry's shift along x and y, and the share that overlaps there."""
    size = [fft.next_fast_len(n + n // 2, real=True) for n in shape]
    down, across = (fft.fftfreq(n, 1 / n).astype(np.float32) for n in size)
    shares = (
        # What wraps around adds its noise too.
        (1 - abs(lags) / n).clip(0) + (1 - (len(lags) - abs(lags)) / n).clip(0)
        for lags, n in zip((down, across), shape, strict=True)
    )
    return size, across, down[:, None], np.outer(*shares)
