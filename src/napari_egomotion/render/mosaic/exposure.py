"""Smooth gains that make overlapping frames agree in brightness and colour.

Each frame gets one gain a colour, solved for all frames together. What then remains, such as
vignetting, is blended widely: a coarse grid of gains takes each frame to the mean of those around
it. Seams can then be narrow, so that detail comes from one frame and leaves no ghost.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.store import FrameStore, halving

#: Frames are compared at no more than 2 ** this many pixels a side.
_SIDE_BITS = 6
_NEIGHBOURS = 16
_READERS = 4
#: The pull of each gain towards 1, against a whole overlap. It keeps a long strip from fading.
_PULL = 0.02
#: Values below this share of the brightest are noise, and those above this one may be clipped.
_DARK, _BRIGHT = 0.02, 0.98
#: A difference of logarithms much past this is a thing that moved, not light.
_OUTLIER = 0.25
#: The grid's blur, as a share of the frame's size.
_BLUR = 0.04


def even_gains(
    store: FrameStore, layout: Layout, blended: np.ndarray, plane: tuple[int, ...]
) -> list[np.ndarray]:
    """A (rows, columns, samples) grid of factors over each frame of the layout."""
    from scipy import ndimage

    chosen, level = np.flatnonzero(blended), max(store.top - _SIDE_BITS, 0)
    with ThreadPoolExecutor(_READERS if store.is_random_access else 1) as pool:
        small = np.array(list(pool.map(lambda k: store.picture(k, plane, level), chosen)), "f4")
    colours = 3 if store.samples == 4 else store.samples  # Alpha is not light.
    overlaps = _Overlaps(small[..., :colours], layout, chosen, level)
    overall = _overall_gains(overlaps, len(chosen), colours)
    grids = np.ones(small.shape, np.float32)
    blur = (_BLUR * max(small.shape[1:3]),) * 2 + (0,)
    for k, others, gaps, known, centrality in overlaps:
        gaps = gaps + (overall[others] - overall[k])[:, None]
        weights = known * centrality / (1 + (gaps**2).mean(axis=-1) / _OUTLIER**2) ** 2
        total = weights.sum(axis=0) + overlaps.own_centrality
        pull = (weights[..., None] * gaps).sum(axis=0) / total[:, None]
        pull = ndimage.gaussian_filter(pull.reshape(*small.shape[1:3], -1), blur, mode="nearest")
        grids[k, ..., :colours] = np.exp(overall[k] + pull)
    # Exposure changes slowly in a video, so a filler borrows from the nearest frame in time.
    nearest = np.interp(layout.frames, layout.frames[chosen], np.arange(len(chosen)))
    return [grids[k] for k in nearest.round().astype(int)]


class _Overlaps:
    """Yields each frame, its neighbours, and at each of its pixels for each neighbour: the log
    ratio of their values, whether it is known, and how central the pixel is in the neighbour."""

    def __init__(self, small: np.ndarray, layout: Layout, chosen: np.ndarray, level: int) -> None:
        small = np.where(np.isfinite(small), small, 0)
        brightest = max(float(small.max()), 1e-30)
        valid = (small.min(axis=-1) > _DARK * brightest) & (
            small.max(axis=-1) < _BRIGHT * brightest
        )
        self._logs = np.where(valid[..., None], np.log(small.clip(1e-30)), np.nan)
        self._matrices = halving(level) @ layout.matrices[chosen]
        self._boxes, self._centres = layout.boxes[chosen], layout.centres[chosen]
        self._size = np.array(layout.frame_shape[::-1]) / 2**level
        y, x = np.indices(small.shape[1:3]).reshape(2, -1)
        self._pixels = np.stack([x, y, np.ones_like(x)])
        self.own_centrality = self._centrality(x, y) + 1e-6

    def _centrality(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across = 1 - np.abs(2 * (x + 0.5) / self._size[0] - 1)
        return across.clip(0) * (1 - np.abs(2 * (y + 0.5) / self._size[1] - 1)).clip(0)

    def __iter__(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        _, height, width, colours = self._logs.shape
        flat = self._logs.reshape(-1, colours)
        for k, (low, high) in enumerate(self._boxes):
            meets = ((self._boxes[:, 0] < high) & (self._boxes[:, 1] > low)).all(axis=1)
            meets[k] = False
            others = np.flatnonzero(meets)
            away = np.linalg.norm(self._centres[others] - self._centres[k], axis=1)
            others = others[np.argsort(away, kind="stable")[:_NEIGHBOURS]]
            mapped = self._matrices[others] @ np.linalg.inv(self._matrices[k]) @ self._pixels
            depth = np.maximum(mapped[:, 2], 1e-12)
            x, y = mapped[:, 0] / depth, mapped[:, 1] / depth
            known = (mapped[:, 2] > 0) & (x >= 0) & (y >= 0) & (x < width - 1) & (y < height - 1)
            x, y = (np.where(known, axis, 0).astype(np.float32) for axis in (x, y))
            at = (others[:, None] * height + y.astype(int)) * width + x.astype(int)
            p, q, r, s = (flat.take(at + step, 0, mode="clip") for step in (0, 1, width, width + 1))
            across, down = (x - np.floor(x))[..., None], (y - np.floor(y))[..., None]
            upper, lower = p + (q - p) * across, r + (s - r) * across
            gaps = upper + (lower - upper) * down - self._logs[k].reshape(-1, colours)
            known &= np.isfinite(gaps[..., 0])
            yield k, others, np.where(known[..., None], gaps, 0), known, self._centrality(x, y)


def _overall_gains(overlaps: _Overlaps, count: int, colours: int) -> np.ndarray:
    """(frames, colours) logarithms, by least squares over the median ratio of each pair."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    links, pulls = sparse.dok_array((count, count)), np.zeros((count, colours))
    for k, others, gaps, known, _ in overlaps:
        for other, gap, where in zip(others, gaps, known, strict=True):
            if where.any():
                links[k, other] = share = where.mean()
                pull = share * np.median(gap[where], axis=0)
                pulls[k] += pull
                pulls[other] -= pull
    both = (links + links.T).tocsr()
    return splu((sparse.diags_array(both.sum(axis=1) + _PULL) - both).tocsc()).solve(pulls)
