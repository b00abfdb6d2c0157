"""Keypoints: a cheap look at a picture, from which to guess how it overlaps another.

A keypoint is a blob of the picture's evened detail. It is described by the low harmonics of that
detail on four rings around it, in which a turn is only a change of phase.
Points are complex numbers, x + iy, in the picture's pixels.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import fft, ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.guess import level_within, periods

#: The longest side of the finest level that is looked at.
_SIDE = 800
#: For each scale: the levels above that one, the blur in their pixels, and the most keypoints.
_SCALES = ((0, 1.2, 1100), (0, 1.75, 450), (1, 1.2, 250), (2, 1.2, 80))
#: The rings' radii in blurs, and the highest harmonic that each resolves.
_RADII, _HARMONICS = np.array([2, 4, 6, 8]), np.array([3, 5, 6, 7])
_ANGLES = 24
#: Only the best matches are paired with each other, and fewer give the first similarity.
_MOST_MATCHES, _SAMPLE = 400, 40
#: A keypoint's own turn and scale are good to this, as a relative error.
_TURN_ERROR = 0.4
#: Twice the matches that fix a similarity, and one more.
_FEWEST = 5
_STARTS = 3


class Keypoints:
    def __init__(self, picture: Picture, *, upright: bool) -> None:
        """`upright` ones tell more apart, but match only in pictures that did not turn."""
        self.shape, self.upright = picture.shape, upright
        #: The (x, y) shifts after which the picture seems to repeat.
        self.periods = periods(picture)
        self.level = level_within(self.shape, _SIDE, picture)
        details = dict(enumerate(map(_evened, picture.levels[self.level :][:3])))
        parts = [
            _blobs(*details[up], 2 ** (self.level + up), blur, count, upright)
            for up, blur, count in _SCALES
            if up in details
        ]
        #: `axes` holds each one's direction and scale, and `descriptors` have a length of 1.
        self.points, self.axes, self.contrasts, self.descriptors = map(
            np.concatenate, zip(*parts, strict=True)
        )

    def __len__(self) -> int:
        return len(self.points)

    @property
    def xy(self) -> np.ndarray:
        return _xy(self.points)


def _xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag]).astype(float)


def _evened(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Detail at one contrast everywhere, and the contrast that it had."""
    known = np.isfinite(level)
    values, share = np.where(known, level, 0), known.astype(np.float32)
    values, share = (
        ndimage.uniform_filter(ndimage.uniform_filter(x, 9), 9) for x in (values, share)
    )
    detail = np.where(known, level - values / np.maximum(share, 1e-3), 0)
    contrast = ndimage.uniform_filter(np.abs(detail), 25)
    contrast += 0.3 * contrast.mean() + 1e-20
    return detail / contrast, contrast


def _blobs(
    detail: np.ndarray, contrast: np.ndarray, pixel: int, blur: float, count: int, upright: bool
) -> tuple[np.ndarray, ...]:
    band = ndimage.gaussian_filter(detail, blur)
    height = np.abs(band)
    # The outer ring may leave the picture, since tiles share only their edges.
    edge = int(_RADII[-2] * blur)
    peaks = (height == ndimage.maximum_filter(height, 5)) & (height > 0.05)
    rows, columns = np.add(np.nonzero(peaks[edge:-edge, edge:-edge]), edge)
    best = np.argsort(-height[rows, columns], kind="stable")[:count]
    y, x = rows[best], columns[best]

    def vertex(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return ((before - after) / (2 * (before + after) - 4.0001 * band[y, x])).clip(-0.5, 0.5)

    points = x + vertex(band[y, x - 1], band[y, x + 1])
    points = points + 1j * (y + vertex(band[y - 1, x], band[y + 1, x]))
    around = points[:, None, None] + blur * np.outer(
        _RADII, np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    )
    rings = ndimage.map_coordinates(band, [around.imag, around.real], order=1)
    harmonics = fft.rfft(rings)[..., : _HARMONICS[-1] + 1] * np.sqrt(_RADII)[:, None]
    orders = np.arange(harmonics.shape[-1])
    turns = np.exp(-1j * (not upright) * np.angle(harmonics[:, :-1, 1].sum(axis=1)))
    harmonics = (harmonics * (turns[:, None] ** orders)[:, None])[:, orders <= _HARMONICS[:, None]]
    descriptors = np.hstack([harmonics.real, harmonics.imag])
    descriptors /= np.linalg.norm(descriptors, axis=1, keepdims=True) + 1e-20
    return (
        (points * pixel + (1 + 1j) * (pixel - 1) / 2).astype(np.complex64),
        (turns * blur * pixel).astype(np.complex64),
        (height * contrast)[y, x],
        descriptors.astype(np.float16),
    )


def by_keypoints(template: Template, picture: Picture) -> Iterator[np.ndarray]:
    """Starts for a fit, where correlation finds none: in perspective, or at a large zoom."""
    upright = template.model == "translation"
    first, second = (Keypoints(x, upright=upright) for x in (template.picture, picture))
    found = islice(agreed_maps(first, second, template.model if upright else "homography"), _STARTS)
    return map(template.conform, filter(template.is_plausible, found))


def agreed_maps(
    first: Keypoints, second: Keypoints, model: str, *, still: bool = True
) -> Iterator[np.ndarray]:
    """The maps from the first picture to the second that matches agree on.

    The best comes first. Without `still`, matches that stay in place on the sensor are left out.
    """
    if not (len(first) and len(second)):
        return
    similarity = first.descriptors.astype(np.float32) @ second.descriptors.astype(np.float32).T
    partner = similarity.argmax(axis=1)
    scores = similarity[np.arange(len(first)), partner]
    pixel = 2**first.level
    moved = still | (np.abs(second.points[partner] - first.points) > pixel)
    mutual = np.flatnonzero((scores >= similarity.max(axis=0)[partner]) & moved)
    own = mutual[np.argsort(-scores[mutual], kind="stable")[:_MOST_MATCHES]]
    p, q = first.points[own], second.points[partner[own]]
    turns = 1 if first.upright else (second.axes[partner[own]] / first.axes[own])[:, None]

    # Two matches agree if the step between their points turns and zooms as each of them does.
    before, after = (p - p[:, None]) * turns, q - q[:, None]
    slack = 3 * pixel + (not first.upright) * _TURN_ERROR * np.abs(before)
    agree = (np.abs(after - before) < slack) & (np.abs(before) > 3 * pixel)
    agree &= agree.T
    tolerance = 3 * pixel if first.upright else max(first.shape) / 80
    while len(p) and (counts := agree.sum(axis=1)).max() >= _FEWEST - 1:
        group = agree[counts.argmax()] | (np.arange(len(p)) == counts.argmax())
        matrix = _similarity(p[group][:_SAMPLE], q[group][:_SAMPLE], first.upright)
        matrix = models.fitted(matrix, _xy(p), _xy(q), model, first.shape, tolerance)
        inliers = np.hypot(*(maps.project(matrix, _xy(p)) - _xy(q)).T) < tolerance
        if inliers.sum() < _FEWEST:
            return
        yield matrix
        agree[group | inliers] = agree[:, group | inliers] = False


def _similarity(p: np.ndarray, q: np.ndarray, upright: bool) -> np.ndarray:
    """By medians, since a few of the matches agree by chance."""

    def median(values: np.ndarray) -> complex:
        return complex(np.median(values.real), np.median(values.imag))

    before, after = p - p[:, None], q - q[:, None]
    # A blob that was found at two scales is in one place twice, and tells no turn.
    apart = (before != 0) & (after != 0)
    turn = 1 + 0j if upright or not apart.any() else median(after[apart] / before[apart])
    return maps.similarity(turn, median(q - turn * p))
