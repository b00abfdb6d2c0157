"""Starting points for any shift, turn and zoom, by correlating small copies of the pictures."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.overlap import detail, peaks

#: The longest side at which pictures are correlated.
_CORRELATION_SIDE = 200
#: In a level's pixels, the sigma of the local mean that is taken out before correlating.
DETAIL = 2.5
#: Texture repeats where its autocorrelation comes back to this height.
_REPEATS = 0.6
#: The longest sides at which spectra are compared, and at which every turn is tried.
_SPECTRUM_SIDE, _TRIAL_SIDE = 256, 72
_ANGLES, _RADII = 180, 64
#: The band of the spectra, in cycles a pixel.
_LOWEST, _HIGHEST = 0.025, 0.4
_MOST_ZOOM = 2.3
_TRIAL_TURNS = 48
#: How many peaks of the spectra are tried, and how many starts each method gives.
_PEAKS, STARTS = 4, 2
_LEAST_OVERLAP = 0.2


def level_within(shape: tuple[int, int], side: int, *pictures: Picture) -> int:
    """The finest level whose longest side is at most `side`, as far as the pictures have one."""
    wanted = max(0, int(np.ceil(np.log2(max(shape) / side))))
    return min(wanted, *(len(picture.levels) - 1 for picture in pictures))


def _evened(level: np.ndarray) -> np.ndarray:
    """Detail at the same contrast everywhere, so that area counts and not sharpness."""
    return np.nan_to_num(detail(level, DETAIL))


def by_correlation(template: Template, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
    """`guess` moved to the highest peaks of the correlation."""
    # Undo the guess's turn and zoom only: its shift would push shared content out of view.
    turn = np.eye(3)
    turn[:2, :2] = maps.jacobian(guess, maps.centre(template.shape))
    return _best(template, picture, [turn], _CORRELATION_SIDE)


def periods(picture: Picture) -> list[np.ndarray]:
    """The shortest (x, y) shifts after which the texture seems to repeat; usually none."""
    found: list[np.ndarray] = []
    coarse = level_within(picture.shape, 160, picture)
    for level in sorted({0, coarse, level_within(picture.shape, 80, picture)}):
        # Fine patterns show in the middle of the finest level, wide ones on a coarse level.
        image = picture.levels[level]
        top, left = np.maximum(np.array(image.shape) - (160 if level >= coarse else 96), 0) // 2
        # Evened, or one sharp landmark would hide a soft lattice.
        image = _evened(image[top : len(image) - top, left : image.shape[1] - left])
        similarity = _autocorrelation(image)
        middle = np.array(similarity.shape) // 2
        if np.count_nonzero(similarity > _REPEATS) < 2:
            continue
        hills, count = ndimage.label(similarity > _REPEATS, np.ones((3, 3)))
        others = [k for k in range(1, count + 1) if k != hills[tuple(middle)]]
        if others:
            tops = np.array(ndimage.maximum_position(similarity, hills, others)) - middle
            tops = tops[np.argsort(np.hypot(*tops.T), kind="stable")]
            for shift in [peak[::-1] * 2.0**level for peak in tops if tuple(peak) > (0, 0)][:3]:
                if all(np.abs(shift - known).max() > 2**level for known in found):
                    found.append(shift)
    return found


def _autocorrelation(image: np.ndarray) -> np.ndarray:
    """For shifts of up to half of each side, with no shift in the middle and a value of 1."""
    shape = [fft.next_fast_len(n + n // 2 + 1, real=True) for n in image.shape]
    sums = fft.irfft2(np.abs(fft.rfft2(image, shape)) ** 2, shape)
    down, across = (np.arange(-(n // 2), n // 2 + 1) for n in image.shape)
    shared = np.outer(1 - np.abs(down) / image.shape[0], 1 - np.abs(across) / image.shape[1])
    return sums[np.ix_(down, across)] / (shared * (sums[0, 0] + 1e-30))


def by_turning(template: Template, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
    """The likeliest maps: first as the spectra suggest, then from a trial of every turn.

    The spectra are precise and see fine texture, but need most of the view to be shared.
    """
    (a, b), (c, d) = maps.jacobian(guess, maps.centre(template.shape))
    expected = complex(a + d, c - b) / 2

    def best(factors: np.ndarray, side: int) -> Iterator[np.ndarray]:
        turns = [maps.turned(factor, np.zeros(2), template.aspect) for factor in factors]
        return _best(template, picture, turns, side)

    if template.model == "translation":
        yield from best(np.array([expected]), 2 * _TRIAL_SIDE)
        return
    suggested = _from_spectra(template, picture)
    yield from best(np.r_[suggested, -suggested], 2 * _TRIAL_SIDE)
    circle = np.exp(2j * np.pi * np.arange(_TRIAL_TURNS) / _TRIAL_TURNS)
    yield from best(expected * circle, _TRIAL_SIDE)
    if template.model != "rigid":
        # Zooms are tried only with little turn: all pairs of the two cost more than keypoints.
        zooms = 2 ** (np.r_[-6:0, 1:7] / 6)
        yield from best(expected * np.outer(zooms, circle[[0, 1, -1]]).ravel(), _TRIAL_SIDE)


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
    tops = similarity == ndimage.maximum_filter(similarity, 5, mode="wrap")
    order = np.argsort(-np.where(tops, similarity, -np.inf), axis=None, kind="stable")[:_PEAKS]
    angles, radii = np.unravel_index(order, similarity.shape)
    return zooms[radii] * np.exp(1j * np.pi * angles / _ANGLES)


def _log_polar(level: np.ndarray, aspect: float) -> np.ndarray:
    """The spectrum's magnitude by angle and log frequency: no shift changes it."""
    window = np.outer(*(np.minimum(2 * np.hanning(n), 1) for n in level.shape)).astype(np.float32)
    side = fft.next_fast_len(max(*level.shape, 128))
    spectrum = np.abs(fft.fftshift(fft.fft2(_evened(level) * window, (side, side))))
    angles = np.pi * np.arange(_ANGLES)[:, None] / _ANGLES
    radii = side * np.geomspace(_LOWEST, _HIGHEST, _RADII)
    where = np.array([np.sin(angles) * radii, np.cos(angles) * radii * aspect]) + side // 2
    polar = ndimage.map_coordinates(spectrum, where, order=1)
    return polar / (polar.mean(axis=0) + 1e-20) - 1


def _best(
    template: Template, picture: Picture, turns: Sequence[np.ndarray], side: int
) -> Iterator[np.ndarray]:
    """Try each linear map at every shift, and give the maps that correlate best."""
    level = level_within(template.shape, side, template.picture, picture)
    fixed, up = detail(template.picture.levels[level], DETAIL), maps.to_level(-level)
    # The canvas holds the turned picture.
    canvas = (max(*fixed.shape, *picture.levels[level].shape),) * 2
    middle = maps.project(up, maps.centre(canvas)[None])[0]
    details: dict[int, np.ndarray] = {}
    trials = []
    for turn in turns:
        placed = maps.shift(*maps.centre(picture.shape)) @ turn @ maps.shift(*-middle) @ up
        octaves = round(np.log2(max(abs(np.linalg.det(turn)), 1e-6)) / 2)
        other = int(np.clip(level + octaves, 0, len(picture.levels) - 1))
        if other not in details:
            details[other] = detail(picture.levels[other], DETAIL)
        to_other = (maps.to_level(other) @ placed)[[1, 0, 2]][:, [1, 0, 2]]
        moving = ndimage.affine_transform(details[other], to_other, 0, canvas, order=1, cval=np.nan)
        for peak in peaks(fixed, moving, _LEAST_OVERLAP, STARTS if len(turns) == 1 else 1):
            trials.append(
                (-peak.height, placed @ maps.shift(*peak.shift[::-1]) @ maps.to_level(level))
            )
    for _, matrix in sorted(trials, key=lambda trial: trial[0])[:STARTS]:
        yield template.conform(matrix)
