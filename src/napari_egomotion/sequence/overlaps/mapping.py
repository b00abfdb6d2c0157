"""From a survey's cameras over a plane to those over its terrain, placed on any control points."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import crs, maps
from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.motion.formats.control_points import Control, read_control
from napari_egomotion.motion.precision import figure
from napari_egomotion.motion.verdict_text import file_names
from napari_egomotion.sequence.overlaps import relief
from napari_egomotion.sequence.overlaps.bundle import Bundle, Observations, triangulated
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.control import Marks, marks_of, on_marks
from napari_egomotion.sequence.overlaps.poses import Cameras
from napari_egomotion.sequence.state import State
from napari_egomotion.solver.ties import Ties
from napari_egomotion.stacks.stack import whereabouts

#: So many points of each photograph are adjusted with the cameras.
_ADJUSTED = 100
#: In the flight's height: how firmly all points together keep their heights, where that only
#: settles the datum, and where it must keep the ground level against control points without
#: heights.
_LOOSE, _FIRM = 1.0, 0.003
#: In pixels on the ground: the error of a control point's coordinates.
_SURVEYED = 0.3
#: A control point is named if it lies this many pixels on the ground from its coordinates.
_OFF = 10.0


class Mapped(NamedTuple):
    cameras: Cameras
    #: In the cameras' unit of length. None for flat ground.
    terrain: Terrain | None = None
    #: Each control point's name, its residual in metres, and whether it was used.
    control: tuple[tuple[str, float, bool], ...] = ()
    remarks: tuple[str, ...] = ()


def control_of(state: State) -> Control | None:
    stack, path = state.frames.stack, state.settings.control_points
    names = file_names(stack) or [*map(str, range(len(stack)))]
    return None if path is None else read_control(Path(path).expanduser(), names, stack.frame_shape)


def with_control_system(state: State, control: Control | None) -> State:
    """With any GPS fixes in the control points' coordinate system."""
    stack = state.frames.stack
    _, places, epsg, _ = whereabouts(stack)
    if control is None or epsg is None or places is None:
        return state
    places = places.copy()
    places[:, :2] = crs.converted(places[:, :2], epsg, control.epsg)
    frames = state.frames.of(replace(stack, _places=places, _epsg=control.epsg))
    return replace(state, frames=frames)


def mapped(
    state: State,
    cameras: Cameras,
    frames: np.ndarray,
    links: dict[Pair, Ties],
    control: Control | None,
    *,
    is_flat: bool,
) -> Mapped:
    """`cameras` are those of the `frames`, and the links count among them."""
    if is_flat and control is None:
        return Mapped(cameras)
    seen = relief.from_ties(links)
    if not is_flat and (rough := relief.surface(cameras, seen)):
        dense = relief.followed(
            state, cameras, rough, frames, list(links), state.monitor.part(0.2, len(frames))
        )
        if len(dense.points) > len(seen.points) / 4:
            seen = _joined(relief.sound(cameras, dense, 8), seen)
        cameras = _adjusted(cameras, seen, None, state)
        seen = relief.sound(cameras, seen, 4)
        if control is None:
            return Mapped(cameras, relief.surface(cameras, seen))
    if control is None:
        return Mapped(cameras)

    pictures = np.where(np.isin(control.frames, frames), frames.searchsorted(control.frames), -1)
    marks = marks_of(
        control,
        cameras,
        pictures,
        maps.project(maps.to_level(state.frames.halvings), control.pixels),
    )
    if not marks.names:
        raise ValueError(
            "No control point was clicked on a picture that could be placed. Click them on others."
        )
    has_gps = bool(np.isfinite(cameras.fixes).any())
    if not has_gps:
        cameras = replace(cameras, zero=np.r_[marks.places[:, :2].mean(axis=0), np.nan])
    cameras, is_used = on_marks(cameras, marks, has_gps=has_gps)
    # GPS is off as a whole, which the control points now tell.
    cameras = replace(cameras, fixes=cameras.fixes + _median(cameras.centres - cameras.fixes))
    used = marks._replace(
        places=marks.places[is_used], seen=marks.seen.taken(is_used[marks.seen.points])
    )
    cameras = _adjusted(cameras, seen, used, state)
    terrain = relief.surface(cameras, seen)
    residuals = _residuals(cameras, marks)
    pixel, names = np.median(-cameras.centres[:, 2]) / cameras.focal, file_names(state.frames.stack)
    remarks = [
        f"The click on {name} in {names[frames[k]] if names else f'frame {frames[k]}'} "
        "contradicts the others, and was left out."
        for name, k in marks.slips
    ] + [
        f"The control point {name} lies {figure(off)} m from its "
        f"coordinates{'' if is_kept else ', and was left out'}. Check them."
        for name, off, is_kept in zip(marks.names, residuals, is_used, strict=True)
        if not is_kept or off > _OFF * pixel
    ]
    return Mapped(
        cameras,
        terrain,
        tuple(zip(marks.names, residuals.tolist(), is_used.tolist(), strict=True)),
        tuple(remarks),
    )


def _median(values: np.ndarray) -> np.ndarray:
    return np.array(
        [np.median(x[np.isfinite(x)]) if np.isfinite(x).any() else 0.0 for x in values.T]
    )


def _joined(first: Observations, second: Observations) -> Observations:
    second = second._replace(points=second.points + first.points.max() + 1)
    return Observations(*map(np.concatenate, zip(first, second, strict=True)))


def _in_frame(cameras: Cameras, places: np.ndarray) -> np.ndarray:
    return np.asarray((places - cameras.zero) * (1, -1, -1))


def _adjusted(cameras: Cameras, seen: Observations, marks: Marks | None, state: State) -> Cameras:
    """With a sample of the points, in which those that are seen more often are likelier."""
    counts = np.bincount(seen.points)
    luck = np.random.default_rng(0).random(len(counts)) * (counts - 1.5)
    seen = seen.taken((luck >= np.sort(luck)[-_ADJUSTED * len(cameras.centres) :][0])[seen.points])
    count, altitude = seen.points.max() + 1, float(np.median(-cameras.centres[:, 2]))
    targets = np.zeros((0, 3)) if marks is None else _in_frame(cameras, marks.places)
    has_heights = np.isfinite(cameras.fixes[:, 2]).any() or np.isfinite(targets[:, 2]).sum() > 2
    spread = _LOOSE if has_heights or marks is None else _FIRM
    surveyed = np.where(np.isfinite(targets), (cameras.focal / _SURVEYED) ** 2, 1)
    weights = np.vstack([np.tile([1e-9, 1e-9, 1 / count / spread**2], (count, 1)), surveyed])
    # Drawn to the plane instead, the points would shrink the whole survey.
    priors = np.vstack([triangulated(cameras, seen)[0], np.nan_to_num(targets)])
    observations = seen if marks is None else _joined(seen, marks.seen)
    found = Bundle(cameras, observations, priors, weights / altitude**2).solve(
        state.monitor.tick, reach=0.0 if marks is None else 8.0
    )
    assert isinstance(found, Cameras)
    return found if has_heights or marks else _levelled(found, triangulated(found, seen)[0])


def _levelled(cameras: Cameras, points: np.ndarray) -> Cameras:
    """With nothing to say which way is up, the mean ground is taken as level."""
    design, weights = np.column_stack([points[:, :2], np.ones(len(points))]), np.ones(len(points))
    for _ in range(5):
        plane = np.linalg.lstsq(design * weights[:, None], points[:, 2] * weights)[0]
        gaps = np.abs(points[:, 2] - design @ plane)
        weights = 1.0 * (gaps <= 4 * np.median(gaps))
    turn = Rotation.align_vectors([0, 0, 1], [-plane[0], -plane[1], 1])[0].as_matrix()
    centres = (cameras.centres - (0, 0, plane[2])) @ turn.T
    centres[:, :2] += (cameras.centres - centres)[:, :2].mean(axis=0)
    return replace(cameras, rotations=turn @ cameras.rotations, centres=centres)


def _residuals(cameras: Cameras, marks: Marks) -> np.ndarray:
    """In metres. A point that is seen once, or has no height, is compared at the height it has."""
    targets, (points, errors) = _in_frame(cameras, marks.places), triangulated(cameras, marks.seen)
    eyes = cameras.centres[marks.seen.pictures[np.unique(marks.seen.points, return_index=True)[1]]]
    is_lone = (errors > 0.05 * -eyes[:, 2]) & np.isfinite(targets[:, 2])
    along = (targets[:, 2] - eyes[:, 2]) / (points[:, 2] - eyes[:, 2])
    points = np.where(is_lone[:, None], eyes + (points - eyes) * along[:, None], points)
    return np.asarray(np.linalg.norm(np.nan_to_num(points - targets), axis=1))
