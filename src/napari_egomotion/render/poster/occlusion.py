"""What hides a poster in each frame, found on a clean plate that moves with it.

The plate is the scene without what passes, so what differs from it lies in front. A view is a
frame's (rows, columns, colours) on the plate's pixels, and NaN where it shows nothing.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, offsets_of, sampled
from napari_egomotion.geometry.maps import Shape, project_ahead
from napari_egomotion.render.poster.placement import share_in_view, straight_pixels
from napari_egomotion.render.poster.surroundings import Window
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.sequence.tasks.monitor import Progress

#: Two views agree where they differ by less than so many times the noise, plus a share of the
#: contrast for compression and for changes of light that are not even.
_NOISES, _CONTRAST_SHARE = 3.0, 0.04
#: The side of the neighbourhood over which views are compared, in pixels.
_PATCH = 9
#: Exposure changes by less than this factor.
_MOST_GAIN = 3.0
#: This share of the contrast, at the top, may be clipped.
_HEADROOM = 0.04
#: The votes of the view on which the corners were drawn, which is likely to be clear.
_DRAWN_VOTES = 2.5
#: The radius of the gaps that are closed in a matte, as a share of the plate's size.
_GAP = 0.015
#: A hole in a matte is filled if it is smaller than this share of what surrounds it.
_HOLE = 0.25
#: A patch of fewer pixels is noise.
_SPECK = 30
#: A plate is made from at least and at most so many frames.
_FEWEST_VIEWS, _MOST_VIEWS = 3, 24


class _Plate:
    """Made from views, of which the first is that of the drawn frame."""

    def __init__(self, views: Sequence[np.ndarray]) -> None:
        views = [_softened(view) for view in views]
        known = np.concatenate([view[np.isfinite(view)][::7] for view in views])
        low, bright, high = np.percentile(known, (1, 99, 100))
        contrast = float(bright - low or high - low) or 1.0
        # Gains are measured from black, which signed values put below zero.
        self._black = np.float32(min(low, 0) - 0.02 * contrast)
        views = [view - self._black for view in views]
        self._top = np.float32(high - _HEADROOM * contrast) - self._black
        self._brightest = np.float32(high) - self._black
        clean = views[0]
        for _ in range(2):
            evened = np.array([self._evened(view, clean) for view in views])
            self._tolerance = _NOISES * _noise(evened) + _CONTRAST_SHARE * contrast
            clean = _commonest(evened, self._tolerance)
        self._clean = clean
        # An edge that is a pixel off, or a little blurred, stays between these.
        self._low = ndimage.minimum_filter(np.nan_to_num(clean, nan=-np.inf), (3, 3, 1))
        self._high = ndimage.maximum_filter(np.nan_to_num(clean, nan=np.inf), (3, 3, 1))

    def matte(self, view: np.ndarray) -> np.ndarray:
        """(rows, columns) from 0 to 1: how far each pixel of a view is hidden."""
        from skimage.filters import apply_hysteresis_threshold
        from skimage.morphology import isotropic_closing

        view = self._evened(_softened(view) - self._black, self._clean)
        excess = np.maximum(view - self._high, self._low - view).max(axis=2) / self._tolerance
        excess = np.nan_to_num(excess, nan=0, neginf=0)
        # What differs a little counts where it is joined to a patch that differs clearly.
        patches = ndimage.label(ndimage.binary_opening(excess > 1.5))[0]
        sure = (patches > 0) & (np.bincount(patches.ravel()) > _SPECK)[patches]
        if not sure.any():
            return np.zeros(sure.shape, np.float32)
        likely = ndimage.binary_opening(excess > 0.5)
        hidden = apply_hysteresis_threshold(likely + sure.astype(np.float32), 0.5, 1.5)
        radius = max(round(_GAP * np.sqrt(hidden.size)), 2)
        hidden = isotropic_closing(np.pad(hidden, 2 * radius, "edge"), radius)
        hidden = hidden[2 * radius : -2 * radius, 2 * radius : -2 * radius]
        hidden = _filled(hidden, np.abs(view - self._clean).max(axis=2) / self._tolerance)
        # Softening widened the object by a pixel, which would show as a halo.
        return (2 * ndimage.gaussian_filter(hidden.astype(np.float32), 1.0) - 1).clip(0, 1)

    def _evened(self, view: np.ndarray, model: np.ndarray) -> np.ndarray:
        """With the model's exposure. Highlights may be clipped, and so count only as bright."""
        exposed = _exposed_like(view, model, self._top)
        evened = np.where(view >= self._top, np.fmax(exposed, model), exposed).clip(None, self._top)
        # What outshines all the plate's views shows that they were not clipped after all.
        return np.where(view > 2 * self._brightest - self._top, exposed, evened)


def _softened(view: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(view, (0.7, 0.7, 0), radius=1)


def _local_mean(values: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(values, _PATCH)


def _exposed_like(view: np.ndarray, model: np.ndarray, top: np.float32) -> np.ndarray:
    """The view with the model's exposure and colour balance, even if most of it is hidden."""
    side = min(_PATCH, *view.shape[:2])
    rows, columns = (length // side for length in view.shape[:2])
    a, b = (
        picture[: rows * side, : columns * side]
        .reshape(rows, side, columns, side, -1)
        .transpose(0, 2, 4, 1, 3)
        .reshape(rows * columns, -1, side * side)
        for picture in (view, model)
    )
    own, wanted = a.mean(axis=2), b.mean(axis=2)
    valid = ((own > wanted / _MOST_GAIN) & (own < wanted * _MOST_GAIN)).all(axis=1)
    if not valid.any():
        return view
    own, wanted = own[valid], wanted[valid]
    clipped = ((a[valid] >= top) | (b[valid] >= top)).mean(axis=(1, 2))
    a, b = a[valid] - own[..., None], b[valid] - wanted[..., None]
    energy = np.sqrt((a * a).sum(axis=(1, 2), dtype=float) * (b * b).sum(axis=(1, 2), dtype=float))
    ncc = (a * b).sum(axis=(1, 2)) / np.maximum(energy, 1e-300)
    # Tiles with the model's texture have the say. On a bare wall, all have the same small one.
    votes = (ncc.clip(0) ** 8 + 0.01) * (1.01 - clipped) ** 4
    ratios = np.log(wanted / own)
    brightness = ratios.mean(axis=1)
    counts, edges = np.histogram(brightness, 110, (-1.1, 1.1), weights=votes)
    peak = edges[ndimage.gaussian_filter1d(counts, 1.5).argmax()] + 0.01
    weights = votes * (np.abs(brightness - peak) < 0.1) + 1e-12
    gain = np.exp(np.average(ratios, axis=0, weights=weights))
    # A camera's curve or a black level makes it more than a gain: fit a line through what is left.
    own = own * gain
    left = missed = wanted - own
    typical = np.average(wanted, axis=0, weights=votes)
    for band in (0.2, 0.1, 0.05):
        weights = votes / (1 + (missed / (band * typical)) ** 2).max(axis=1) ** 2 + 1e-12
        level, offset = (np.average(x, axis=0, weights=weights) for x in (own, left))
        spread = np.average((own - level) ** 2, axis=0, weights=weights) + (0.05 * level) ** 2
        slope = np.average((own - level) * (left - offset), axis=0, weights=weights) / spread
        missed = left - offset - slope * (own - level)
    return view * np.float32(gain * (1 + slope)) + np.float32(offset - slope * level)


def _noise(views: np.ndarray) -> float:
    """The standard deviation of one view, from the places where neighbours in time agree best."""
    levels = []
    for first, second in pairwise(views[1:]):
        difference = np.abs(first - second).mean(axis=2)
        whole = _local_mean(np.isfinite(difference).astype(np.float32)) > 0.999
        if whole.any():
            levels.append(np.percentile(_local_mean(np.nan_to_num(difference))[whole], 25))
    return float(np.median(levels)) if levels else 0.0


def _commonest(views: np.ndarray, tolerance: float) -> np.ndarray:
    """At each pixel, the mean of the largest group of views that agree around it.

    A median would need the scene to show for half the time. What passes seldom agrees with itself.
    """
    coarse = views[:, ::2, ::2]
    count, seen = len(views), np.isfinite(coarse).all(axis=3)
    agree = np.zeros((count, *seen.shape), bool)
    votes = seen.astype(np.float32)
    votes[0] *= _DRAWN_VOTES
    support = votes.copy()
    for i in range(count):
        agree[i, i] = seen[i]
        for j in range(i):
            both = seen[i] & seen[j]
            difference = np.abs(coarse[i] - coarse[j]).max(axis=2) / tolerance
            unlike = ndimage.uniform_filter(np.where(both, difference, 0), _PATCH // 2 + 1)
            agree[i, j] = agree[j, i] = alike = both & (unlike < 1)
            closeness = alike * (1 - unlike / 2)
            support[i] += closeness * votes[j]
            support[j] += closeness * votes[i]
    # Pooling lets the textured parts of an object speak for its plain ones.
    pooled = ndimage.uniform_filter(support, (1, 2 * _PATCH, 2 * _PATCH))
    best = (support * pooled).argmax(axis=0)
    group = np.take_along_axis(agree, best[None, None], axis=0)[0]
    group = group.repeat(2, axis=1).repeat(2, axis=2)[:, : views.shape[1], : views.shape[2], None]
    group = group & np.isfinite(views)
    members = group.sum(axis=0, dtype=np.float32)
    return np.where(group, views, 0).sum(axis=0) / np.where(members, members, np.float32(np.nan))


def _filled(hidden: np.ndarray, difference: np.ndarray) -> np.ndarray:
    """Fill the holes where an object resembles the scene, but not those that show the scene."""
    holes, count = ndimage.label(ndimage.binary_fill_holes(hidden) & ~hidden)
    if not count:
        return hidden
    areas = np.bincount(holes.ravel())
    unlike = np.bincount(holes.ravel(), np.nan_to_num(difference).ravel()) / np.maximum(areas, 1)
    fill = (areas < _HOLE * hidden.sum()) & ((unlike > 0.3) | (areas < 4 * _SPECK))
    fill[0] = False
    return hidden | fill[holes]


class Occlusion:
    """`read(t)` gives frame t as (planes, rows, columns, samples). `usable` frames are sampled."""

    def __init__(
        self,
        read: Callable[[int], np.ndarray],
        placements: np.ndarray,
        usable: np.ndarray,
        frame: int,
        shape: Shape,
        bend: Bend | None,
        progress: Progress | None,
    ) -> None:
        self._window, self._bend = Window(placements[frame]), bend
        showing = np.flatnonzero(usable & (share_in_view(placements, shape) > 0))
        if len(showing) < _FEWEST_VIEWS:
            raise ValueError(
                f"Only {len(showing)} measured frames show the poster, too few to tell the scene "
                "from what passes. Move the corners into view, or turn occlusion off."
            )
        spread = showing[np.linspace(0, len(showing) - 1, _MOST_VIEWS).round().astype(int)]
        chosen, views = sorted({frame, *map(int, spread)}), {}
        for done, t in enumerate(chosen):
            if progress:
                progress(done, len(chosen))
            views[t] = self._view(read(t), t, placements[t])
        self._plate = _Plate([views.pop(frame), *views.values()])
        if progress:
            progress(len(chosen), len(chosen))

    def hidden(
        self, planes: np.ndarray, t: int, placement: np.ndarray, rows: slice, columns: slice
    ) -> np.ndarray:
        """From 0 to 1: how far the poster is hidden in that part of frame `t`."""
        matte = self._plate.matte(self._view(planes, t, placement))
        back = np.linalg.inv(placement @ self._window.to_poster)
        if (straight := straight_pixels(self._bend, t, rows, columns)) is not None:
            return sampled(matte, project_ahead(back, straight[1:-1, 1:-1]), outside=0)
        back = back @ maps.shift(columns.start, rows.start)
        return resample(matte, back, (rows.stop - rows.start, columns.stop - columns.start))

    def _view(self, planes: np.ndarray, t: int, placement: np.ndarray) -> np.ndarray:
        colours = planes[..., : 1 if planes.shape[-1] < 3 else 3]
        picture = colours[0] if len(colours) == 1 else colours.mean(axis=0, dtype=np.float32)
        return self._window.view(picture, placement, offsets_of(self._bend, t))
