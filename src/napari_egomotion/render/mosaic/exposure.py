"""Smooth gains that make overlapping frames agree in brightness and colour.

Pictures in any order first lose the shading that they share. Each frame gets one gain a colour,
solved for all frames together. What then remains is blended widely: a coarse grid of gains takes
each frame to the mean of those around it. Seams can then be narrow, so that detail comes from one
frame and leaves no ghost.

The shading that all frames share, their flat field, is fitted to the ratios between two views of
one place, so the sample cannot enter it, however few the frames. A thin overlap shows only the
slope at a frame's edge. A polynomial of few terms carries that inwards, where gains that vary
freely would leave each tile a bright middle.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from napari_egomotion.compiling.jit import compiler
from napari_egomotion.geometry import maps
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.store import FrameStore

#: Misfit is not noise and does not average out. It may put about this much into a term that the
#: overlaps leave open, as a single strip does across itself. Any step shows the round bowl, whose
#: two terms come first and are held less.
_SPREADS = np.array([6, 3, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5])
_ROUND_TERMS = 2
#: Ratios are not known better than this.
_EXACT = 1e-3
#: A pair counts with about this many of its pixels at most.
_SAMPLES = 256
_SHADING_ROUNDS = 5

#: (pixels, 2) places in one frame and in another, each from -1 to 1 along the frame's diagonal,
#: and (pixels, colours): by how much the logarithms of the second are higher.
Overlap = tuple[np.ndarray, np.ndarray, np.ndarray]
#: Frames are compared at no more than 2 ** this many pixels a side.
_SIDE_BITS = 6
_DIRECTIONS = 8
_READERS = 4
#: The shading is fitted to the overlaps of at most this many frames.
_SHADING_FRAMES = 100
#: The prior that holds each gain at 1, as a share of its overlaps'. A long strip would drift
#: without.
_PRIOR = 0.03
#: The same in a survey, for brightness and for colour. The sun makes the ground look brighter from
#: one side, and the tone curve changes its saturation. Neither is exposure, and both would add up.
_SURVEY_PRIORS = 0.15, 3.0
#: This share of a frame's pixels is not brightened past the brightest that can be stored.
_HIGHLIGHTS = 0.98
#: Values below this share of the brightest are noise, and those above this one may be clipped.
_DARK, _BRIGHT = 0.02, 0.98
#: A difference of logarithms much past this is a thing that moved, not light.
_OUTLIER = 0.5
#: The grid's blur, as a share of the frame's size. Each round mends what the last one blurred.
_BLUR, _ROUNDS = 0.04, 3

#: A frame's neighbours, and the maps from its small picture to theirs.
_Links = tuple[np.ndarray, np.ndarray]
_compiled = compiler()


def _flat_field(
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

    for _ in range(_SHADING_ROUNDS):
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


def even_gains(
    store: FrameStore, layout: Layout, blended: np.ndarray, plane: tuple[int, ...]
) -> list[np.ndarray]:
    """A (rows, columns, samples) grid of factors over each straight frame of the layout."""
    chosen, level = np.flatnonzero(blended), max(store.top - _SIDE_BITS, 0)

    def read(k: int) -> np.ndarray:
        return _straightened(store.picture(k, plane, level).astype(np.float32), layout, k, level)

    with ThreadPoolExecutor(_READERS if store.is_random_access else 1) as pool:
        small = np.array(list(pool.map(read, chosen)))
    colours = 3 if store.samples == 4 else store.samples  # Alpha is not light.
    logs, links = _logarithms(small[..., :colours]), _links(layout, chosen, level)
    gains = np.zeros_like(logs)
    if not layout.in_order:
        gains -= _shading(logs, links, radial=layout.is_survey)
    headroom = _headroom(small[..., :colours], store.dtype)
    held = _SURVEY_PRIORS if layout.is_survey else (_PRIOR, _PRIOR)
    gains += _overall_gains(logs + gains, links, headroom, held)[:, None, None]
    blur = _BLUR * max(logs.shape[1:3])
    for _ in range(_ROUNDS):
        evened = logs + gains
        gradients = np.array(
            [_mean_gap(*_compare(evened, k, *link)) for k, link in enumerate(links)]
        )
        gains += ndimage.gaussian_filter(
            gradients, (0, blur, blur, 0), mode="nearest", truncate=2.5
        )
    grids = np.ones_like(small)
    grids[..., :colours] = np.exp(gains)
    if layout.in_order:
        # Exposure changes slowly in a video, so a filler borrows from the nearest frame in time.
        nearest = np.interp(layout.frames, layout.frames[chosen], np.arange(len(chosen))).round()
    else:
        corners = layout.corners
        nearest = KDTree(corners[chosen]).query(corners)[1]
        nearest[chosen] = np.arange(len(chosen))
    return [grids[k] for k in nearest.astype(int)]


def _straightened(small: np.ndarray, layout: Layout, frame: int, level: int) -> np.ndarray:
    if layout.bend is None:
        return small
    pixels = np.indices(small.shape[:2])[::-1].reshape(2, -1).T
    straight = maps.project(maps.to_level(-level), pixels)
    bent = maps.project(maps.to_level(level), layout.bend.to_frame(straight, layout.frames[frame]))
    places = bent.T[::-1].reshape(2, *small.shape[:2])
    planes = np.moveaxis(small, -1, 0)
    return np.dstack([ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in planes])


def _shading(logs: np.ndarray, links: list[_Links], *, radial: bool) -> np.ndarray:
    shape = logs.shape[1], logs.shape[2]
    pixels = np.indices(shape)[::-1].transpose(1, 2, 0)
    centre, radius = maps.centre(shape), np.hypot(*shape) / 2

    def overlaps() -> Iterator[Overlap]:
        for k in range(0, len(links), -(-len(links) // _SHADING_FRAMES)):
            others, steps = links[k]
            for step, gaps, central in zip(steps, *_compare(logs, k, others, steps), strict=True):
                here = pixels[central > 0]
                pair = np.array([here, maps.project(step, here)]) - centre
                # A small picture's last row and column may reach past the frame.
                inner = ((pair >= -centre) & (pair <= centre - 1)).all(axis=(0, 2))
                yield pair[0, inner] / radius, pair[1, inner] / radius, gaps[central > 0][inner]

    field = _flat_field(overlaps(), (pixels - centre) / radius, logs.shape[-1], radial=radial)
    # A camera takes its lens's tint out by itself.
    return field.mean(axis=-1, keepdims=True) if radial else field


def _logarithms(small: np.ndarray) -> np.ndarray:
    """NaN where a pixel tells nothing of the exposure."""
    small = np.where(np.isfinite(small), small, 0).clip(0)
    small /= max(float(small.max()), 1e-30)
    peak = small.max(axis=-1, keepdims=True)
    # Noise must not decide the ratio of a colour that is all but absent.
    logs = np.log(np.hypot(small, _DARK))
    # Only the ceiling of a picture with other values in it is a sign of clipping.
    ceiling = _BRIGHT if (peak.min(axis=(1, 2)) < _BRIGHT).all() else np.inf
    return np.where((peak > _DARK) & (peak < ceiling), logs, np.nan)


def _headroom(small: np.ndarray, dtype: np.dtype) -> float:
    """The logarithm of the gain that would clip. Floats may have been scaled, so they get none."""
    return float(np.log(np.iinfo(dtype).max / max(small.max(), 1))) if dtype.kind == "u" else 0.0


def _links(layout: Layout, chosen: np.ndarray, level: int) -> list[_Links]:
    matrices = maps.to_level(level) @ layout.matrices[chosen]
    boxes, centres, links = layout.boxes[chosen], layout.centres[chosen], []
    for k, (low, high) in enumerate(boxes):
        meets = ((boxes[:, 0] < high) & (boxes[:, 1] > low)).all(axis=1)
        meets[k] = False
        others = np.flatnonzero(meets)
        others = others[_all_around(centres[others] - centres[k])]
        links.append((others, matrices[others] @ np.linalg.inv(matrices[k])))
    return links


def _all_around(offsets: np.ndarray) -> np.ndarray:
    """The nearest and a middling neighbour in each direction.

    The nearest of all are those just before and after in time. But the steps in exposure are at
    the seams with other passes over the same ground.
    """
    order = np.argsort(np.hypot(*offsets.T), kind="stable")
    turns = np.arctan2(*offsets[order].T) / (2 * np.pi)
    directions = np.round(turns * _DIRECTIONS) % _DIRECTIONS
    groups = (order[directions == direction] for direction in np.unique(directions))
    return np.unique([group[[0, len(group) // 3]] for group in groups]).astype(int)


def _overall_gains(
    logs: np.ndarray, links: list[_Links], headroom: float, held: tuple[float, float]
) -> np.ndarray:
    """(frames, colours) logarithms, by least squares over the median ratio of each pair."""
    count, colours = len(logs), logs.shape[-1]
    shares, gradients = [], np.zeros((count, colours))
    for k, (others, steps) in enumerate(links):
        gaps, centrality = _compare(logs, k, others, steps)
        known = np.count_nonzero(centrality, axis=(1, 2))
        # NaN is sorted last.
        ranked = np.sort(gaps.reshape(len(others), logs[k, ..., 0].size, colours), axis=1)
        shares.append(known / ranked.shape[1])
        gradient = shares[-1][:, None] * np.nan_to_num(ranked[np.arange(len(others)), known // 2])
        gradients[k] += gradient.sum(axis=0)
        gradients[others] -= gradient
    starts = np.cumsum([0, *map(len, shares)])
    columns = np.concatenate([others for others, _ in links])
    weights = sparse.csr_array((np.concatenate(shares), columns, starts), shape=(count, count))
    both = weights + weights.T
    overlap = both.sum(axis=1) + 1e-6
    grey = gradients.mean(axis=1, keepdims=True)
    brightness, colour = (
        splu((sparse.diags_array(overlap * (1 + strength)) - both).tocsc()).solve(part)
        for strength, part in zip(held, (grey, gradients - grey), strict=True)
    )
    gains = brightness + colour
    # A frame that the camera darkened for its highlights is held back, and the rest give way.
    highlights = np.quantile(np.nan_to_num(logs, nan=-9).max(axis=-1), _HIGHLIGHTS, axis=(1, 2))
    excess = (gains.mean(axis=1) + highlights - headroom).clip(0)
    hold = overlap * (excess > 0)
    system = sparse.diags_array(overlap * (1 + held[0]) + hold) - both
    return gains - splu(system.tocsc()).solve(hold * excess)[:, None]


@_compiled
def _compare(
    logs: np.ndarray, k: int, others: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each neighbour and each pixel of frame k: by how much the neighbour's logarithms are
    higher, and how central the pixel is in it. Where that is not known, NaN and 0."""
    _, height, width, colours = logs.shape
    gaps = np.full((len(others), height, width, colours), np.nan, np.float32)
    centrality = np.zeros((len(others), height, width), np.float32)
    for n in range(len(others)):
        other, step = logs[others[n]], steps[n]
        for row in range(height):
            for column in range(width):
                depth = step[2, 0] * column + step[2, 1] * row + step[2, 2]
                x = (step[0, 0] * column + step[0, 1] * row + step[0, 2]) / depth
                y = (step[1, 0] * column + step[1, 1] * row + step[1, 2]) / depth
                central = _centrality(x, y, height, width)
                if not (depth > 0 and central > 0):
                    continue
                x, y = min(max(x, 0.0), width - 1.0), min(max(y, 0.0), height - 1.0)
                left, top = int(x), int(y)
                right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
                for c in range(colours):
                    upper, lower = other[top, left, c], other[bottom, left, c]
                    upper += (other[top, right, c] - upper) * (x - left)
                    lower += (other[bottom, right, c] - lower) * (x - left)
                    value = upper + (lower - upper) * (y - top)
                    gaps[n, row, column, c] = value - logs[k, row, column, c]
                if not np.isnan(gaps[n, row, column, 0]):
                    centrality[n, row, column] = central
    return gaps, centrality


@_compiled
def _mean_gap(gaps: np.ndarray, centrality: np.ndarray) -> np.ndarray:
    """The step from a frame to the mean of it and its neighbours, each weighted by centrality."""
    count, height, width, colours = gaps.shape
    gradient = np.zeros((height, width, colours), np.float32)
    for row in range(height):
        for column in range(width):
            total = _centrality(column, row, height, width)
            for n in range(count):
                if centrality[n, row, column] > 0:
                    squares = 0.0
                    for c in range(colours):
                        squares += gaps[n, row, column, c] ** 2
                    cauchy = 1 + squares / (colours * _OUTLIER**2)
                    weight = centrality[n, row, column] / cauchy**2
                    total += weight
                    for c in range(colours):
                        gradient[row, column, c] += weight * gaps[n, row, column, c]
            for c in range(colours):
                gradient[row, column, c] /= total
    return gradient


@njit(inline="always")
def _centrality(x: float, y: float, height: int, width: int) -> float:
    across, down = 1 - abs((2 * x + 1) / width - 1), 1 - abs((2 * y + 1) / height - 1)
    return max(across, 0.0) * max(down, 0.0)
