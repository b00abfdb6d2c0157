"""From where a mosaic is seen, and on which surface, or why none can be drawn."""

from dataclasses import replace

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import PANORAMA
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.mosaic.layout import Cylinder, Layout

#: A frame that is drawn this many times as long as it was taken is mostly blur.
_MAX_STRETCH = 12
#: Past this stretch a cylinder is preferred, if it stretches clearly less.
_WIDE_STRETCH = 2.5
_MAX_PIXELS = 2**34
#: The most canvas for each pixel of the frames.
_MAX_EMPTINESS = 1000
_VIEWPOINTS_TRIED = 17


def lay_out(
    motion: Motion,
    frames: np.ndarray,
    viewpoint: int,
    projection: str,
    fov: float | None,
    aspect: float,
    *,
    may_move: bool,
    zoom: float = 1.0,
) -> Layout:
    """Place `frames` on a surface, or say why they do not fit.

    With `may_move`, a survey is seen from above, and a viewpoint that does not work gives way to an
    upright one that does.
    """
    matrices, shape, bend = motion.matrices, motion.frame_shape, bend_of(motion)
    in_order, is_survey = motion.settings.against != "all", motion.ground is not None

    def on_plane(frame: int, to_reference: np.ndarray) -> Layout:
        relative = _unmirrored(matrices[frames] @ to_reference)
        return Layout(
            frames, frame, relative, shape, bend=bend, is_survey=is_survey, in_order=in_order
        )

    # The ground is known under the reference, and says nothing of frames that are apart from it.
    grounded = motion.segments[viewpoint] == motion.segments[motion.reference]
    if may_move and motion.ground and grounded and projection != "cylinder":
        above = replace(
            on_plane(viewpoint, motion.ground.matrix @ np.diag([zoom, zoom, 1])),
            from_above=True,
            zoom=zoom,
        )
        if fault := _fault(above):
            raise ValueError(
                f"No mosaic can be drawn from above: {fault}. To get one, leave those out of "
                "frames; or give a viewpoint."
            )
        return above

    def seen_from(frame: int) -> Layout:
        plane = on_plane(frame, np.linalg.inv(matrices[frame]))
        if fov is None or projection == "plane":
            return plane
        is_panorama = motion.settings.model == PANORAMA
        if projection == "auto" and plane.stretch.max() <= _WIDE_STRETCH and not is_panorama:
            return plane
        rolled = _on_cylinder(plane, intrinsics(shape, fov, aspect))
        if is_panorama and not _fault(rolled):
            return _closed(rolled)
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


def _closed(layout: Layout) -> Layout:
    """Exactly one turn wide if the frames go all around, so that its two ends meet."""
    assert layout.cylinder
    radius = layout.cylinder.radius
    width = round(2 * np.pi * radius[0])
    if layout.shape[1] < width:
        return layout
    cut = layout.origin[1] + (layout.shape[1] - width) // 2
    low, high = layout.boxes[..., 0].T
    laps = (low < cut) * 1 - (high > cut + width - 1)
    order = np.sort(np.r_[: len(laps), np.flatnonzero(laps)])
    laps = laps[order] * (np.diff(order, prepend=-1) == 0)
    cylinder = Cylinder(
        np.array([width / (2 * np.pi), radius[1]]), layout.cylinder.ahead, cut, laps
    )
    return replace(
        layout, frames=layout.frames[order], matrices=layout.matrices[order], cylinder=cylinder
    )
