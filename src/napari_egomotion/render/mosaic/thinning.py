"""Which of many frames are blended. The others, the fillers, only draw what those leave empty."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import to_frame
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.render.mosaic.layout import Layout

Patch = tuple[slice, slice]

#: Up to this many frames are all blended.
_FEW = 64
#: Of more, these are spread over time, so that a median sees past what lingers,
_OVER_TIME = 24
#: and one is added whenever the view is new by a share of its size in this range. Thin strips hide
#: parallax best, but those that cross a tile have to fit in memory: large frames get wide ones.
_SPACING = (0.025, 0.06)
_PIXELS_PER_SPACING = 16e6
_CELL = 32
_NEIGHBOURS = 6


def choose_blended(layout: Layout, sparse: bool) -> np.ndarray:
    """(N,) bool, from the geometry alone, so that every tile agrees."""
    count = len(layout.frames)
    if count <= _FEW:
        return np.ones(count, bool)
    corners = layout.corners
    pixels = np.prod(layout.frame_shape)
    spacing = _SPACING[1] if sparse else np.clip(pixels / _PIXELS_PER_SPACING, *_SPACING)
    reach = spacing * np.sqrt(pixels) * layout.stretch
    blended = np.zeros(count, bool)
    blended[np.linspace(0, count - 1, _OVER_TIME).round().astype(int)] = True
    near = np.zeros(count, bool)
    for k in [*np.flatnonzero(blended), *range(count)]:
        if blended[k] or not near[k]:
            blended[k] = True
            near |= np.abs(corners - corners[k]).max(axis=1) < reach
    return blended


def filling_order(fillers: np.ndarray) -> np.ndarray:
    """Frames far apart in time come first: a few wide strips then fill what many thin would."""
    return fillers[np.argsort(-(fillers & -fillers), kind="stable")]


def exposed_patches(layout: Layout, blended: np.ndarray, filler: int, level: int) -> list[Patch]:
    """The parts of a filler, halved `level` times, that blended frames may not cover."""
    (height, width), size = layout.frame_shape, 2**level
    others = np.flatnonzero(blended & ~layout.is_cut)
    away = np.linalg.norm(layout.centres[others] - layout.centres[filler], axis=1)
    others = others[np.argsort(away)[:_NEIGHBOURS]]
    steps = layout.matrices[others] @ np.linalg.inv(layout.matrices[filler])

    def edges(length: int) -> np.ndarray:
        """Both ends of each cell, with room for interpolation."""
        starts = np.arange(0, length, _CELL * size)
        return (starts + np.array([[-2], [_CELL + 2]]) * size).clip(0, length).ravel() - 0.5

    xs, ys = edges(width), edges(height)
    corners = np.dstack(np.meshgrid(xs, ys)).reshape(-1, 2)
    straight = layout.straightened(corners, np.array([filler]))[0]
    hidden = np.zeros((len(ys) // 2, len(xs) // 2), bool)
    # Bent outlines are drawn as polygons, which cut their curves a little short.
    margin = 1e-3 * (max(height, width) if layout.bend else 1)
    for other, step in zip(others, steps, strict=True):
        seen = to_frame(layout.bend, project_ahead(step, straight), layout.frames[other])
        x, y = np.abs(seen - maps.centre(layout.frame_shape)).T
        inside = (x < width / 2 - margin) & (y < height / 2 - margin)
        hidden |= inside.reshape(2, len(ys) // 2, 2, -1).all(axis=(0, 2))
    rows, columns = np.nonzero(np.diff(~hidden, axis=1, prepend=False, append=False))
    runs = (_CELL * np.column_stack([rows[::2], columns[::2], columns[1::2]])).tolist()
    return [(slice(top, top + _CELL), slice(left, right)) for top, left, right in runs]
