"""What a survey adds to a network of overlaps: its camera, its place on Earth, and its map."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.ground import Ground
from napari_egomotion.sequence.overlaps.poses import ASSUMED, GPS_ERROR, STATED, Cameras
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status

#: In degrees: what is assumed where nothing is stated, as most drones' cameras are near it.
_USUAL_FOV = 70.0
#: A flight fixes the focal length if it leaves less than this relative error.
_FIXED = 0.1


def first_cameras(turns: np.ndarray, shifts: np.ndarray, state: State) -> Cameras:
    shape, aspect, fov = state.setup.shape, state.setup.aspect, state.motion.fov
    expected = intrinsics(shape, fov or _USUAL_FOV, aspect)[0, 0], STATED if fov else ASSUMED
    return Cameras.looking_down(turns, shifts, expected, Lens((0.0, 0.0), shape, aspect))


def on_gps(cameras: Cameras, places: np.ndarray) -> Cameras:
    """The cameras in metres east and south of the fixes' middle, if those outline the flight."""
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    if len(known) < 3:
        return cameras
    fixes = (places - np.median(places[known], axis=0)) * [1, -1]
    p, q = cameras.centres[known, :2] @ [1, 1j], fixes[known] @ [1, 1j]
    # Least median of squares first, so that wrong fixes have no say.
    a, b = np.random.default_rng(0).integers(len(known), size=(2, 200))
    a, b = a[(p[a] != p[b]) & (q[a] != q[b])], b[(p[a] != p[b]) & (q[a] != q[b])]
    if not len(a):
        return cameras
    turns = (q[a] - q[b]) / (p[a] - p[b])
    gaps = np.abs(turns[:, None] * (p - p[a, None]) - (q - q[a, None]))
    gaps = gaps[np.quantile(gaps, 0.6, axis=1, method="higher").argmin()]
    sound = gaps < 3 * max(np.median(gaps), GPS_ERROR)
    here, there = p[sound] - p[sound].mean(), q[sound] - q[sound].mean()
    turn = np.vdot(here, there) / np.vdot(here, here)
    # The fixes' scatter, or a metre, must leave the map's direction good to about 5 degrees.
    scatter = max(np.std(turn * here - there), 1.0)
    if sound.sum() < 3 or scatter > 0.1 * np.linalg.norm(there) or scatter > np.std(there) / 2:
        return cameras
    return replace(cameras.on_map(turn, q[sound].mean() - turn * p[sound].mean()), fixes=fixes)


def survey_fields(
    cameras: Cameras, placed: np.ndarray, reference: int, parallax: np.ndarray, state: State
) -> dict[str, Any]:
    """The fields of a `Motion` beyond its matrices. `cameras` has one for every frame."""
    depths = -cameras.centres[:, 2] / cameras.rotations[:, 2, 2].clip(0.01)
    poses = np.tile(np.eye(4), (len(depths), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = cameras.rotations, cameras.centres / depths[reference]
    poses = np.linalg.inv(poses[reference]) @ poses
    poses[reference] = np.eye(4)
    travel = np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3])
    solutions = tuple(np.where(placed, status.PLANAR, status.NO_SOLUTION))
    scenes, depths = np.zeros(len(poses)), depths / depths[reference]
    return {
        "camera_path": CameraPath(poses, travel, scenes, depths, parallax, solutions),
        "fov": cameras.fov,
        "distortion": cameras.lens.coefficients,
        "ground": _ground(cameras, placed, reference, state),
    }


def _ground(cameras: Cameras, placed: np.ndarray, reference: int, state: State) -> Ground:
    stack, halvings = state.frames.stack, state.frames.halvings
    pixel = float(np.median(-cameras.centres[placed, 2])) / cameras.focal / 2**halvings
    to_frame = maps.to_level(-halvings) @ cameras.matrices[reference]
    middle = maps.centre(stack.frame_shape)
    below = maps.project(np.linalg.inv(to_frame), middle[None])[0]
    fixed = np.flatnonzero(np.isfinite(cameras.fixes).all(axis=1))
    # The map has north up, or else the reference's own up. The reference's middle stays in place.
    (a, b), (c, d) = maps.jacobian(to_frame, below)
    turn = pixel * np.exp(-1j * (not len(fixed)) * np.arctan2(c - b, a + d))
    to_ground = maps.similarity(turn, complex(*below)) @ maps.shift(*-middle)
    matrix = tuple(map(tuple, maps.normalized(to_frame @ to_ground)))
    if not len(fixed):
        return Ground(matrix)
    assert stack._places is not None
    zero = stack._places[fixed[0]] - cameras.fixes[fixed[0]] * [1, -1]
    return Ground(matrix, stack._epsg, pixel, tuple(zero + to_ground[:2, 2] * [1, -1]))


def survey_remarks(cameras: Cameras, draws: list[Any], state: State) -> list[str]:
    remarks, stated = [], state.motion.fov
    error = np.std([np.log(draw.focal) for draw in draws]) if draws else np.inf
    if stated is None and error > _FIXED:
        remarks.append(
            "The files do not state the field of view, and the flight does not fix it. The "
            f"camera's heights and tilts rest on {cameras.fov:.0f}°, and so does the map's shape "
            "if the camera did not look straight down. Pass fov."
        )
    if stated and abs(np.log(cameras.focal / cameras.expected[0])) > 4 * STATED:
        remarks.append(
            f"The pictures contradict the field of view of {stated:.0f}°, and {cameras.fov:.0f}° "
            "was used. Check fov."
        )
    if state.frames.stack._epsg is not None and np.isnan(cameras.fixes).all():
        remarks.append(
            "The GPS positions are too few, too close together or too scattered to place the map, "
            "so it has no scale and no north."
        )
    return remarks
