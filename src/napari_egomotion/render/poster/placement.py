"""Where a poster lies in each frame.

A placement maps (u, v, 1) on the poster, from (0, 0) at its top-left corner to (1, 1) at its
bottom-right, to (x, y, 1) in a frame, before any bend. Its depth is positive in front of
the camera.
"""

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import is_number
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, Offsets, pixel_centres
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import facing_forward

SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
#: The sine of the least turn that makes a corner.
_LEAST_TURN = 1e-6


def checked_corners(given: ArrayLike) -> np.ndarray:
    """(row, column) corners as (x, y), if they go clockwise around a convex area."""
    try:
        corners = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.empty(0)
    if corners.shape != (4, 2) or not np.isfinite(corners).all():
        raise ValueError(
            "corners must be four finite (row, column) pairs, clockwise from the poster's top-left."
        )
    turns = corner_turns(corners[:, ::-1])
    if (np.abs(turns) < _LEAST_TURN).any():
        raise ValueError("Three of the corners lie on one line, or two coincide. Move them apart.")
    if (turns < 0).all():
        raise ValueError(
            "The corners go counter-clockwise, which would mirror the poster. Give them as "
            "(row, column): top-left, top-right, bottom-right, bottom-left."
        )
    if (turns < 0).sum() == 2:
        raise ValueError("The sides between the corners cross. Give them in order, clockwise.")
    if (turns < 0).any():
        raise ValueError(
            "One of the corners points inwards, as no view of a flat poster does. Move it out."
        )
    return corners[:, ::-1]


def corner_turns(points: np.ndarray) -> np.ndarray:
    """The sine of the turn at each (x, y) corner, which is positive clockwise on the screen."""
    sides = np.roll(points, -1, axis=0) - points
    sides /= np.maximum(np.hypot(*sides.T), 1e-300)[:, None]
    before = np.roll(sides, 1, axis=0)
    return before[:, 0] * sides[:, 1] - before[:, 1] * sides[:, 0]


def upright(corners: np.ndarray) -> np.ndarray:
    """(row, column) corners drawn in either direction, clockwise from the top-left."""
    if corner_turns(corners[:, ::-1]).sum() < 0:
        corners = corners[::-1]
    # The poster's rows run most nearly to the right, and its columns down.
    orders = [np.roll(corners, -start, axis=0) for start in range(4)]

    def uprightness(order: np.ndarray) -> float:
        across, down = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) @ order
        return float(np.cos(np.arctan2(*across)) + np.sin(np.arctan2(*down)))

    return max(orders, key=uprightness)


def check_frame(frame: int, motion: Motion) -> None:
    if not is_number(frame, 0, len(motion) - 1, whole=True):
        raise ValueError(f"frame={frame!r} is not a frame. Pass 0 to {len(motion) - 1}.")
    if not motion.usable[frame]:
        raise ValueError(
            f"The motion of frame {frame} was not measured ({motion.status[frame]}). "
            "Put the corners on another frame."
        )


def onto(corners: np.ndarray) -> np.ndarray:
    """The placement with these (x, y) corners."""
    from skimage.transform import estimate_transform

    matrix = np.array(estimate_transform("projective", SQUARE, corners).params)
    return matrix / matrix[2, 2]


def from_frame(motion: Motion, frame: int) -> np.ndarray:
    """(T, 3, 3) maps from `frame` to every frame, with a positive depth in front of the camera."""
    matrices = motion.matrices @ np.linalg.inv(motion.matrices[frame])
    return facing_forward(matrices, motion.frame_shape)


def share_in_view(placements: np.ndarray, shape: Shape) -> np.ndarray:
    """The share of the poster that each frame shows."""
    side = 100
    return maps.overlap(
        placements @ np.diag([1 / (side - 1), 1 / (side - 1), 1]), (side,) * 2, shape
    )


def bounds(
    placement: np.ndarray, shape: Shape, offsets: Offsets | None = None
) -> tuple[slice, slice] | None:
    """Rows and columns that hold all that a frame shows of the poster, if it may show any."""
    mapped = np.column_stack([SQUARE, np.ones(4)]) @ placement.T
    if (mapped[:, 2] <= 0).all():
        return None
    if (mapped[:, 2] <= 0).any():
        return slice(0, shape[0]), slice(0, shape[1])
    points = mapped[:, 1::-1] / mapped[:, 2:] + 0.5
    reach = 0.0 if offsets is None else float(np.abs(offsets.grid).max()) + 1
    top, left = np.floor(points.min(axis=0) - reach).clip(0, shape).astype(int)
    bottom, right = np.ceil(points.max(axis=0) + reach).clip(0, shape).astype(int)
    return (slice(top, bottom), slice(left, right)) if top < bottom and left < right else None


def straight_pixels(
    bend: Bend | None, frame: int, rows: slice, columns: slice
) -> np.ndarray | None:
    """The (x, y) before the bend of that part of a frame, and of one more pixel all around."""
    if bend is None:
        return None
    pixels = pixel_centres(*(range(span.start - 1, span.stop + 1) for span in (rows, columns)))
    return np.ascontiguousarray(bend.from_frame(pixels, frame))
