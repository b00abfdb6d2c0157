"""Starting points for any turn and zoom, by correlating small copies of the pictures."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.guess import evened, level_within

#: The longest sides at which spectra are compared, and at which every turn is tried.
_SPECTRUM_SIDE, _TRIAL_SIDE = 256, 72
_ANGLES, _RADII = 180, 64
#: The band of the spectra, in cycles a pixel.
_LOWEST, _HIGHEST = 0.025, 0.4
_MOST_ZOOM = 2.3
_TRIAL_TURNS = 48
#: How many peaks of the spectra are tried, and how many starts each method gives.
_PEAKS, _STARTS = 4, 2
_LEAST_OVERLAP = 0.2


def by_turning(template: Template, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
    """The likeliest maps: first as the spectra suggest, then from a trial of every turn.

    The spectra are precise and see fine texture, but need most of the view to be shared.
    """
    (a, b), (c, d) = maps.jacobian(guess, maps.centre(template.shape))
    expected = complex(a + d, c - b) / 2
    if template.model == "translation":
        yield from _best(template, picture, np.array([expected]), 2 * _TRIAL_SIDE)
        return
    suggested = _from_spectra(template, picture)
    yield from _best(template, picture, np.r_[suggested, -suggested], 2 * _TRIAL_SIDE)
    circle = np.exp(2j * np.pi * np.arange(_TRIAL_TURNS) / _TRIAL_TURNS)
    yield from _best(template, picture, expected * circle, _TRIAL_SIDE)
    if template.model != "rigid":
        # Zooms are tried only with little turn: all pairs of the two cost more than keypoints.
        zooms = 2 ** (np.r_[-6:0, 1:7] / 6)
        trials = np.outer(zooms, circle[[0, 1, -1]]).ravel()
        yield from _best(template, picture, expected * trials, _TRIAL_SIDE)


def _from_spectra(template: Template, picture: Picture) -> np.ndarray:
    """Turns and zooms as complex factors, each known up to half a turn."""
    level = level_within(template.shape, _SPECTRUM_SIDE, template.picture, picture)
    first, second = (
        fft.rfft2(_log_polar(p.levels[level], template.aspect), (_ANGLES, 2 * _RADII))
        for p in (template.picture, picture)
    )
    cross = second * first.conj()
    similarity = fft.irfft2(cross / (np.sqrt(np.abs(cross)) + 1e-20))
    # A zoom shrinks the spectrum.
    zooms = (_LOWEST / _HIGHEST) ** (fft.fftfreq(2 * _RADII) * 2 * _RADII / (_RADII - 1))
    possible = np.abs(np.log(zooms)) < (0.03 if template.model == "rigid" else np.log(_MOST_ZOOM))
    similarity[:, ~possible] = -np.inf
    peaks = similarity == ndimage.maximum_filter(similarity, 5, mode="wrap")
    order = np.argsort(-np.where(peaks, similarity, -np.inf), axis=None, kind="stable")[:_PEAKS]
    angles, radii = np.unravel_index(order, similarity.shape)
    return zooms[radii] * np.exp(1j * np.pi * angles / _ANGLES)


def _log_polar(level: np.ndarray, aspect: float) -> np.ndarray:
    """The spectrum's magnitude by angle and log frequency: no shift changes it."""
    window = np.outer(*(np.minimum(2 * np.hanning(n), 1) for n in level.shape)).astype(np.float32)
    side = fft.next_fast_len(max(*level.shape, 128))
    spectrum = np.abs(fft.fftshift(fft.fft2(evened(level) * window, (side, side))))
    angles = np.pi * np.arange(_ANGLES)[:, None] / _ANGLES
    radii = side * np.geomspace(_LOWEST, _HIGHEST, _RADII)
    where = np.array([np.sin(angles) * radii, np.cos(angles) * radii * aspect]) + side // 2
    polar = ndimage.map_coordinates(spectrum, where, order=1)
    return polar / (polar.mean(axis=0) + 1e-20) - 1


def _best(
    template: Template, picture: Picture, factors: np.ndarray, side: int
) -> Iterator[np.ndarray]:
    """Try each turn and zoom at every shift, and give the maps that correlate best."""
    level = level_within(template.shape, side, template.picture, picture)
    fixed = evened(template.picture.levels[level])
    # The canvas holds the turned picture, and shifts of over half the side do not wrap around.
    canvas = max(*fixed.shape, *picture.levels[level].shape)
    size = [fft.next_fast_len(int(0.8 * (canvas + n)), real=True) for n in fixed.shape]
    values, energy, area = (
        fft.rfft2(x, size).conj() for x in (fixed, fixed**2, (fixed != 0).astype(np.float32))
    )
    up = maps.to_level(-level)
    middle = maps.project(up, maps.centre((canvas, canvas))[None])[0]
    details: dict[int, np.ndarray] = {}
    trials = []
    for factor in factors:
        turn = maps.turned(factor, np.zeros(2), template.aspect)
        placed = maps.shift(*maps.centre(picture.shape)) @ turn @ maps.shift(*-middle) @ up
        other = int(np.clip(level + round(np.log2(abs(factor))), 0, len(picture.levels) - 1))
        if other not in details:
            details[other] = evened(picture.levels[other])
        to_other = (maps.to_level(other) @ placed)[[1, 0, 2]][:, [1, 0, 2]]
        moving = ndimage.affine_transform(details[other], to_other, 0, (canvas, canvas), order=1)
        own, squares, seen = fft.rfft2(np.array([moving, moving**2, moving != 0], np.float32), size)
        products = [own * values, seen * energy, squares * area, seen * area]
        sums, first, second, shared = fft.irfft2(np.array(products), size)
        # The correlation where the two overlap, in standard errors.
        spread = np.sqrt((first + first.max() / 50).clip(0) * (second + second.max() / 50).clip(0))
        scores = sums / (spread + 1e-20) * np.sqrt(shared.clip(0))
        scores[shared < _LEAST_OVERLAP * shared.max()] = 0
        peak = np.array(np.unravel_index(scores.argmax(), size))
        at_rest = (canvas - np.array(fixed.shape)) / 2
        y, x = (peak - at_rest + np.array(size) / 2) % size - np.array(size) / 2 + at_rest
        trials.append((-scores.max(), placed @ maps.shift(x, y) @ maps.to_level(level)))
    for _, matrix in sorted(trials, key=lambda trial: trial[0])[:_STARTS]:
        yield template.conform(matrix)
