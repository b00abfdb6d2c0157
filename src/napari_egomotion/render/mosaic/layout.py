"""Where each frame lies on a mosaic's surface: a plane, or a cylinder around the viewpoint.

A point of either surface is a ray (a, b, c), where b depends on the row alone, and a and c on the
column alone. `Layout.matrices` map rays to straight frames, so one kernel draws on both.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend
from napari_egomotion.geometry.maps import Shape

_POINTS_A_SIDE = 16
#: Seen from above, a frame is cut off where the ground lies this many times as deep as its nearest.
_DEPTH_RANGE = 3
#: And where one of its pixels is smeared over this many of a typical photograph's, each way.
_SMEARED = 2.0
#: In pixels: forgives the rounding of matrices, so that a whole-pixel shift adds no empty row.
_SLACK = 1e-6


@dataclass(frozen=True)
class Cylinder:
    """Its radius in pixel widths and heights, and the (x, y) that lies straight ahead."""

    radius: np.ndarray
    ahead: np.ndarray
    #: If the frames go all around: the first column, and for each frame the whole turns that it is
    #: moved by. One that crosses the cut is there twice.
    cut: int | None = None
    laps: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Points are (x, y) in the viewpoint frame or on the map. Arrays have one entry a frame."""

    frames: np.ndarray
    viewpoint: int
    matrices: np.ndarray
    frame_shape: Shape
    cylinder: Cylinder | None = None
    bend: Bend | None = None
    #: Whether the frames are one camera's views of the ground.
    is_survey: bool = False
    #: Whether the plane is a survey's map, rather than the viewpoint's.
    from_above: bool = False
    #: How many pixels of that map make one of the mosaic.
    zoom: float = 1.0
    #: Whether each frame overlaps the next, as in a film.
    in_order: bool = True
    #: Of volumes that lie at different depths: (N, 2), the mosaic's slices where each begins and
    #: ends.
    fronts: np.ndarray | None = None

    @property
    def is_rectangular(self) -> bool:
        """Whether all that is drawn of a frame is the rectangle that its matrix leads to."""
        return self.bend is None and not self.from_above

    def straightened(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        """(len(which), P, 2): the same (P, 2) points of each of these frames, without the bend."""
        if self.bend is None:
            return np.broadcast_to(points, (len(which), *points.shape))
        return np.array([self.bend.from_frame(points, t) for t in self.frames[which]])

    def locate(self, points: np.ndarray, frame: int) -> np.ndarray:
        """(P, 2) points of `frames[frame]` on the surface. NaN beyond its horizon."""
        which = np.array([frame])
        found = self._on_surface(self._rays(points, which), which)[0]
        if turn := self.turn:
            found[:, 0] = (found[:, 0] - turn.start + 0.5) % len(turn) + turn.start - 0.5
        return np.asarray(found)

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
        placed = self._drawn(self._rim)
        if self.cylinder:  # An outline that spans half a turn holds a pole.
            placed[np.ptp(placed[..., 0], axis=1) >= np.pi * self.cylinder.radius[0]] = np.nan
        return placed

    @property
    def corners(self) -> np.ndarray:
        """(N, 8): frames whose corners are near each other's have nearly the same view."""
        return self.outlines[:, :: self.outlines.shape[1] // 4].reshape(-1, 8)

    @cached_property
    def centres(self) -> np.ndarray:
        return self._drawn(maps.centre(self.frame_shape)[None])[:, 0]

    @cached_property
    def is_cut(self) -> np.ndarray:
        """(N,) bool: the frames whose far part is left out."""
        nearness = self._rays(self._rim, np.arange(len(self.frames)))[..., 2]
        return self.from_above & (nearness.min(axis=1) < self._cut(nearness.max(axis=1)))

    def _cut(self, nearest: np.ndarray) -> np.ndarray:
        """(N,): the inverse depth at which each frame is cut off. Its nearest part always stays."""
        # A homography magnifies areas by its determinant over the cube of the last term.
        smeared = np.cbrt(self.zoom**2 / np.abs(np.linalg.det(self.matrices)) / _SMEARED**2)
        return np.asarray(np.clip(smeared, nearest / _DEPTH_RANGE, 0.8 * nearest))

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
        return int(y), int(x) if self.turn is None else self.turn.start

    @cached_property
    def shape(self) -> Shape:
        x, y = np.ceil(self.outlines.max(axis=(0, 1)) - _SLACK)
        width = int(x) - self.origin[1] if self.turn is None else len(self.turn)
        return max(int(y) - self.origin[0], 1), max(width, 1)

    @property
    def turn(self) -> range | None:
        """The columns of a cylinder that is closed."""
        if not self.cylinder or self.cylinder.cut is None:
            return None
        return range(
            self.cylinder.cut, self.cylinder.cut + round(2 * np.pi * self.cylinder.radius[0])
        )

    @property
    def _rim(self) -> np.ndarray:
        right, bottom = self.frame_shape[1] - 0.5, self.frame_shape[0] - 0.5
        corners = np.array([[-0.5, -0.5], [right, -0.5], [right, bottom], [-0.5, bottom]])
        count = 1 if self.is_rectangular and not self.cylinder else _POINTS_A_SIDE
        steps = np.linspace(0, 1, count, endpoint=False)
        sides = np.roll(corners, -1, axis=0) - corners
        return (corners[:, None] + steps[:, None] * sides[:, None]).reshape(-1, 2)

    @cached_property
    def _headings(self) -> np.ndarray:
        """The angle of each frame's centre on a cylinder."""
        middle = np.linalg.inv(self.matrices) @ np.append(maps.centre(self.frame_shape), 1)
        heading = np.arctan2(middle[:, 0], middle[:, 2])
        if self.in_order:
            onward = np.unwrap(heading)
        else:  # The cylinder is cut open at the widest gap.
            ranked = np.sort(heading)
            first = ranked[np.diff(ranked, prepend=ranked[-1] - 2 * np.pi).argmax()]
            onward = (heading - first) % (2 * np.pi)
        # A pan goes on past half a turn, either way from the frame that looks most nearly ahead.
        nearest = np.abs(heading).argmin()
        laps = 0 if self.cylinder is None or self.cylinder.laps is None else self.cylinder.laps
        return np.asarray(onward - onward[nearest] + heading[nearest] + 2 * np.pi * laps)

    def _rays(self, points: np.ndarray, which: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.matrices[which])
        straight = self.straightened(points, which)
        return straight @ inverse[:, :, :2].swapaxes(1, 2) + inverse[:, None, :, 2]

    def _drawn(self, points: np.ndarray) -> np.ndarray:
        """Points of every frame on the surface. Those that are cut off move in to the cut."""
        every = np.arange(len(self.frames))
        rays = self._rays(points, every)
        if self.from_above:
            # A ray's last term is one over the depth.
            rim = self._rays(self._rim, every)
            nearest = rim[every, rim[..., 2].argmax(axis=1), None]
            lack = (self._cut(nearest[:, 0, 2])[:, None, None] - rays[..., 2:]).clip(0)
            room = np.maximum(nearest[..., 2:] - rays[..., 2:], 1e-300)
            rays = rays + (nearest - rays) * (np.minimum(lack, room) / room)
        return self._on_surface(rays, every)

    def _on_surface(self, rays: np.ndarray, which: np.ndarray) -> np.ndarray:
        if self.cylinder is None:
            return rays[..., :2] / np.where(rays[..., 2:] > 0, rays[..., 2:], np.nan)
        heading = self._headings[which, None]
        aside = (np.arctan2(rays[..., 0], rays[..., 2]) - heading + np.pi) % (2 * np.pi)
        height = rays[..., 1] / np.maximum(np.hypot(rays[..., 0], rays[..., 2]), 1e-300)
        placed = np.stack([heading + aside - np.pi, height], axis=-1)
        return placed * self.cylinder.radius + self.cylinder.ahead
