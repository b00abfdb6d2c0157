"""Where each frame lies on a mosaic's surface: the viewpoint's plane, or a cylinder around it.

A point of either surface is a ray (a, b, c), where b depends on the row alone, and a and c on the
column alone. `Layout.matrices` map rays to frames, so one kernel draws on both.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.wording import name_frames

PROJECTIONS = ("auto", "plane", "cylinder")
#: A frame that is drawn this many times as long as it was taken is mostly blur.
_MAX_STRETCH = 12
#: Past this stretch a cylinder is preferred, if it stretches clearly less.
_WIDE_STRETCH = 2.5
_MAX_PIXELS = 2**34
#: The most canvas for each pixel of the frames.
_MAX_EMPTINESS = 1000
_POINTS_A_SIDE = 16
_VIEWPOINTS_TRIED = 17
#: In pixels: forgives the rounding of matrices, so that a whole-pixel shift adds no empty row.
_SLACK = 1e-6


@dataclass(frozen=True)
class Cylinder:
    """Its radius in pixel widths and heights, and the (x, y) that lies straight ahead."""

    radius: np.ndarray
    ahead: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """Points are (x, y) in the viewpoint frame. Arrays have one entry for each of `frames`."""

    frames: np.ndarray
    viewpoint: int
    matrices: np.ndarray
    frame_shape: Shape
    cylinder: Cylinder | None = None

    def rays(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """a and c for these columns, and b as its value at y = 0 and its slope."""
        if self.cylinder is None:
            return x, np.ones_like(x), 0.0, 1.0
        radius, ahead = self.cylinder.radius, self.cylinder.ahead
        angle = (x - ahead[0]) / radius[0]
        return np.sin(angle), np.cos(angle), -ahead[1] / radius[1], 1 / radius[1]

    @cached_property
    def outlines(self) -> np.ndarray:
        """(N, points, 2), clockwise from the top left. NaN where the surface cannot hold them."""
        right, bottom = self.frame_shape[1] - 0.5, self.frame_shape[0] - 0.5
        corners = np.array([[-0.5, -0.5], [right, -0.5], [right, bottom], [-0.5, bottom]])
        steps = np.linspace(0, 1, _POINTS_A_SIDE if self.cylinder else 1, endpoint=False)
        sides = np.roll(corners, -1, axis=0) - corners
        return self._placed((corners[:, None] + steps[:, None] * sides[:, None]).reshape(-1, 2))

    @cached_property
    def centres(self) -> np.ndarray:
        return self._placed(maps.centre(self.frame_shape)[None])[:, 0]

    @cached_property
    def stretch(self) -> np.ndarray:
        """How many times longer each frame's outline is drawn than it was taken."""
        sides = self.outlines - np.roll(self.outlines, 1, axis=1)
        ratio = np.linalg.norm(sides, axis=2).sum(axis=1) / (2 * sum(self.frame_shape))
        return np.where(np.isnan(ratio), np.inf, ratio)

    @cached_property
    def boxes(self) -> np.ndarray:
        """(N, 2, 2): the lowest and the highest (x, y) of each frame."""
        # On a cylinder, a side bulges a little between the points of its outline.
        pad = self.stretch[:, None] * max(self.frame_shape) / 100 if self.cylinder else _SLACK
        return np.stack([self.outlines.min(axis=1) - pad, self.outlines.max(axis=1) + pad], axis=1)

    @cached_property
    def origin(self) -> tuple[int, int]:
        x, y = np.ceil(self.outlines.min(axis=(0, 1)) - _SLACK)
        return int(y), int(x)

    @cached_property
    def shape(self) -> Shape:
        x, y = np.ceil(self.outlines.max(axis=(0, 1)) - _SLACK)
        return max(int(y) - self.origin[0], 1), max(int(x) - self.origin[1], 1)

    def _placed(self, points: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.matrices)
        rays = points @ inverse[:, :, :2].swapaxes(1, 2) + inverse[:, None, :, 2]
        if self.cylinder is None:
            return rays[..., :2] / np.where(rays[..., 2:] > 0, rays[..., 2:], np.nan)
        middle = inverse @ np.append(maps.centre(self.frame_shape), 1)
        # A pan goes on past half a turn, either way from the frame that looks most nearly ahead.
        heading = np.arctan2(middle[:, 0], middle[:, 2])
        nearest = np.abs(heading).argmin()
        heading = np.unwrap(heading) - np.unwrap(heading)[nearest] + heading[nearest]
        aside = (np.arctan2(rays[..., 0], rays[..., 2]) - heading[:, None] + np.pi) % (2 * np.pi)
        height = rays[..., 1] / np.maximum(np.hypot(rays[..., 0], rays[..., 2]), 1e-300)
        placed = np.stack([heading[:, None] + aside - np.pi, height], axis=-1)
        # An outline that spans half a turn holds a pole.
        placed[np.ptp(aside, axis=1) >= np.pi] = np.nan
        return placed * self.cylinder.radius + self.cylinder.ahead


def lay_out(
    matrices: np.ndarray,
    frames: np.ndarray,
    viewpoint: int,
    shape: Shape,
    projection: str,
    fov: float | None,
    aspect: float,
    *,
    may_move: bool,
) -> Layout:
    """Place `frames` on a surface, or say why they do not fit. `matrices` are a Motion's.

    With `may_move`, a viewpoint that does not work gives way to an upright one that does.
    """

    def seen_from(frame: int) -> Layout:
        relative = _unmirrored(matrices[frames] @ np.linalg.inv(matrices[frame]))
        plane = Layout(frames, frame, relative, shape)
        if fov is None or projection == "plane":
            return plane
        if projection == "auto" and plane.stretch.max() <= _WIDE_STRETCH:
            return plane
        rolled = _on_cylinder(plane, intrinsics(shape, fov, aspect))
        better = 1.5 * rolled.stretch.max() < plane.stretch.max()
        return rolled if better or projection == "cylinder" else plane

    layout = seen_from(viewpoint)
    if (fault := _fault(layout)) is None:
        return layout
    remedies = ["leave those out of frames"]
    others = frames[np.linspace(0, len(frames) - 1, _VIEWPOINTS_TRIED).round().astype(int)]
    fitting = {
        t: np.log(other.stretch.max()) + 2 * abs(_roll(layout, t))
        for t in others.tolist()
        if not _fault(other := seen_from(t))
    }
    if fitting:
        best = min(fitting, key=fitting.__getitem__)
        if may_move:
            return seen_from(best)
        remedies.insert(0, f"use viewpoint={best}")
    if layout.cylinder is None and layout.stretch.max() > _MAX_STRETCH:
        if projection == "plane":
            remedies.append("for a wide pan, use projection='cylinder'")
        elif fov is None:
            remedies.append("for a wide pan, give fov so that it goes on a cylinder")
    raise ValueError(
        f"No mosaic can be drawn from the viewpoint of frame {viewpoint}: {fault}. "
        f"To get one, {'; or '.join(remedies)}."
    )


def _fault(layout: Layout) -> str | None:
    frames, stretch = layout.frames, layout.stretch
    if np.isinf(stretch).any():
        limit = "a pole of the cylinder" if layout.cylinder else "its horizon"
        return f"{limit} is crossed by {name_frames(frames[np.isinf(stretch)])}"
    size = f"the canvas would be {layout.shape[1]:,} × {layout.shape[0]:,} pixels"
    if stretch.max() > _MAX_STRETCH:
        return (
            f"{size}, with {name_frames(frames[stretch > _MAX_STRETCH])} stretched more than "
            f"{_MAX_STRETCH} times"
        )
    taken = len(frames) * layout.frame_shape[0] * layout.frame_shape[1]
    if layout.shape[0] * layout.shape[1] > min(_MAX_PIXELS, _MAX_EMPTINESS * taken):
        away = np.linalg.norm(layout.centres - np.median(layout.centres, axis=0), axis=1)
        return f"{size}, too large to use, to reach {name_frames(frames[away >= away.max() / 2])}"
    return None


def _roll(layout: Layout, frame: int) -> float:
    """Roughly how far a frame is turned on the surface, in radians."""
    matrix = layout.matrices[np.searchsorted(layout.frames, frame)]
    return float(np.arctan2(matrix[1, 0] - matrix[0, 1], matrix[0, 0] + matrix[1, 1]))


def _unmirrored(matrices: np.ndarray) -> np.ndarray:
    """A matrix and its negative are one map. Only an affine one is taken to be a mirror.

    `facing_forward` would not do: in a wide pan, a frame that seems to be in view may lie behind.
    """
    affine = (matrices[:, 2, :2] == 0).all(axis=1)
    signs = np.sign(np.where(affine, matrices[:, 2, 2], np.linalg.det(matrices)))
    return maps.normalized(matrices * signs[:, None, None])


def _on_cylinder(plane: Layout, lens: np.ndarray) -> Layout:
    """The cylinder stands on the axis of the pan, so a tilted camera leaves the horizon level."""
    turns = np.linalg.inv(lens) @ np.linalg.inv(plane.matrices) @ lens
    across, _, ahead = np.moveaxis(turns / np.linalg.norm(turns, axis=1, keepdims=True), 2, 0)
    # The lines of sight circle the axis. Where they leave it open, it is square to the frames'
    # rows, and failing that it stays upright.
    swing = ahead - ahead.mean(axis=0)
    spread = (swing.T @ swing + 0.02 * across.T @ across) / len(turns) + np.diag([1e-4, 0, 1e-3])
    down = np.linalg.eigh(spread)[1][:, 0]
    down = down * np.copysign(1, down[1]) if abs(down[2]) < 0.9 else np.array([0.0, 1.0, 0.0])
    right = np.cross(down, [0, 0, 1])
    right /= np.linalg.norm(right)
    turn = np.column_stack([right, down, np.cross(right, down)])
    radius = np.diag(lens)[:2]
    # The viewpoint's centre keeps its place.
    straight = lens[:2, 2] - radius * [0, turn[2, 1] / turn[2, 2]]
    matrices = plane.matrices @ lens @ turn
    return replace(plane, matrices=matrices, cylinder=Cylinder(radius, straight))
