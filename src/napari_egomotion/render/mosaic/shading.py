"""The shading that all frames share, such as a lens's vignette: their flat field.

It is fitted to the ratios between two views of one place, so the sample cannot enter it, however
few the frames. A thin overlap shows only the slope at a frame's edge. A polynomial of few terms
carries that inwards, where gains that vary freely would leave each tile a bright middle.
"""

from collections.abc import Iterable

import numpy as np

#: Misfit is not noise and does not average out. It may put about this much into a term that the
#: overlaps leave open, as a single strip does across itself. Any step shows the round bowl, whose
#: two terms come first and are held less.
_SPREADS = np.array([6, 3, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5])
_ROUND_TERMS = 2
#: Ratios are not known better than this.
_EXACT = 1e-3
#: A pair counts with about this many of its pixels at most.
_SAMPLES = 256
_ROUNDS = 5

#: (pixels, 2) places in one frame and in another, each from -1 to 1 along the frame's diagonal,
#: and (pixels, colours): by how much the logarithms of the second are higher.
Overlap = tuple[np.ndarray, np.ndarray, np.ndarray]


def flat_field(
    overlaps: Iterable[Overlap], places: np.ndarray, colours: int, *, radial: bool
) -> np.ndarray:
    """The shading's logarithm at (..., 2) `places`, for each colour, with a mean of 0.

    A microscope's lamp may be off centre, but a camera's vignette is `radial`. Free to tilt, it
    would take an automatic exposure's drift across the scene for shading.
    """
    count = _ROUND_TERMS if radial else len(_SPREADS)
    terms, ratios = [], []
    for here, there, gaps in overlaps:
        if len(gaps):
            some = np.linspace(0, len(gaps) - 1, min(len(gaps), _SAMPLES)).astype(int)
            terms.append((_terms(there[some]) - _terms(here[some]))[:, :count].astype(np.float32))
            ratios.append(gaps[some])
    if not terms:
        return np.zeros((*places.shape[:-1], colours))
    counts = np.array([len(part) for part in terms])
    design, seen, starts = np.concatenate(terms), np.concatenate(ratios), counts.cumsum() - counts
    weights, level, scatter = np.ones((len(seen), 1), np.float32), 1.0, _EXACT

    def pair_means(values: np.ndarray) -> np.ndarray:
        means = np.add.reduceat(weights * values, starts) / np.add.reduceat(weights, starts)
        return np.repeat(means, counts, axis=0)

    for _ in range(_ROUNDS):
        a, b = (values - (1 - level) * pair_means(values) for values in (design, seen))
        weighted = (weights * a).T.astype(np.float64)
        ridge = np.diag((scatter / _SPREADS[:count]) ** 2 * weights.sum())
        fit = np.linalg.solve(weighted @ a + ridge, weighted @ b)
        misses = design @ fit - seen
        steps = pair_means(misses)
        misses = np.abs(misses - steps).mean(axis=1, keepdims=True)
        scatter = float(np.median(misses)) + _EXACT
        # A pair's mean ratio tells of the shading only as far as the exposure keeps still.
        level = scatter / max(float(np.median(np.abs(steps))), scatter)
        weights = (1 / (1 + (misses / (3 * scatter)) ** 2)).astype(np.float32)
    field = _terms(places)[..., :count] @ fit
    return field - field.reshape(-1, colours).mean(axis=0)


def _terms(places: np.ndarray) -> np.ndarray:
    """A bowl that may be tilted, oval and off centre, and steeper towards the corners."""
    x, y = np.moveaxis(places, -1, 0)
    square = x * x + y * y
    return np.stack(
        [square, square**2, x, y, x * y, x * x - y * y, x * square, y * square], axis=-1
    )
