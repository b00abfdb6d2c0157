"""What a survey adds to a network of overlaps: its camera, its place on Earth, and its map."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.ground import Ground
from napari_egomotion.motion.precision import figure
from napari_egomotion.sequence.overlaps.poses import ASSUMED, GPS_ERROR, STATED, Cameras
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import whereabouts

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
    zero = np.r_[np.median(places[known], axis=0), np.nan]
    fixes = np.column_stack([(places - zero[:2]) * [1, -1], np.full(len(places), np.nan)])
    p, q = cameras.centres[known, :2] @ [1, 1j], fixes[known, :2] @ [1, 1j]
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
    return replace(
        cameras.on_map(turn, q[sound].mean() - turn * p[sound].mean()), fixes=fixes, zero=zero
    )


def with_altitudes(cameras: Cameras, altitudes: np.ndarray) -> Cameras:
    """They tell the plane's height and, once the ground may rise, which way is up."""
    if np.isnan(cameras.zero[0]) or np.isfinite(altitudes).sum() < len(altitudes) / 2:
        return cameras
    level = float(np.nanmedian(altitudes + cameras.centres[:, 2]))
    fixes = np.column_stack([cameras.fixes[:, :2], level - altitudes])
    return replace(cameras, fixes=fixes, zero=np.r_[cameras.zero[:2], level])


def survey_fields(
    cameras: Cameras,
    placed: np.ndarray,
    reference: int,
    parallax: np.ndarray,
    state: State,
    epsg: int | None,
    terrain: Terrain | None,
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
    ground, to_plane = _ground(cameras, placed, reference, state, epsg)
    return {
        "terrain": terrain and _on_map(terrain, cameras, to_plane),
        "camera_path": CameraPath(poses, travel, scenes, depths, parallax, solutions),
        "fov": cameras.fov,
        "distortion": cameras.lens.coefficients,
        "ground": ground,
    }


def _ground(
    cameras: Cameras, placed: np.ndarray, reference: int, state: State, epsg: int | None
) -> tuple[Ground, np.ndarray]:
    """And the similarity from the map to the cameras' plane."""
    stack, halvings = state.frames.stack, state.frames.halvings
    pixel = float(np.median(-cameras.centres[placed, 2])) / cameras.focal / 2**halvings
    to_frame = maps.to_level(-halvings) @ cameras.matrices[reference]
    middle = maps.centre(stack.frame_shape)
    below = maps.project(np.linalg.inv(to_frame), middle[None])[0]
    is_placed = bool(np.isfinite(cameras.zero[0]))
    # The map has north up, or else the reference's own up. The reference's middle stays in place.
    (a, b), (c, d) = maps.jacobian(to_frame, below)
    turn = pixel * np.exp(-1j * (not is_placed) * np.arctan2(c - b, a + d))
    to_ground = maps.similarity(turn, complex(*below)) @ maps.shift(*-middle)
    matrix = tuple(map(tuple, maps.normalized(to_frame @ to_ground)))
    if not is_placed:
        return Ground(matrix), to_ground
    origin, height = cameras.zero[:2] + to_ground[:2, 2] * [1, -1], float(cameras.zero[2])
    places = np.nan_to_num(cameras.zero) + cameras.centres * (1, -1, -1)
    off = np.hypot(*(cameras.centres - cameras.fixes).T[:2])
    rows = np.where(placed[:, None], np.column_stack([places, off]), np.nan)
    return Ground(
        matrix,
        epsg,
        pixel,
        tuple(origin),
        height if np.isfinite(height) else None,
        rows.round(4).tolist(),
    ), to_ground


def _on_map(terrain: Terrain, cameras: Cameras, to_plane: np.ndarray) -> Terrain:
    """On a grid of the map, in its pixels."""
    back, pixel = np.linalg.inv(to_plane), float(np.hypot(*to_plane[:2, 0]))
    corners = maps.project(
        back,
        terrain.start
        + maps.grid((terrain.heights.shape[0], terrain.heights.shape[1]), 2) * terrain.spacing,
    )
    low, spacing = corners.min(axis=0), terrain.spacing / pixel
    nodes = np.dstack(
        np.meshgrid(*map(np.arange, low, corners.max(axis=0) + spacing, (spacing, spacing)))
    )
    places = project_ahead(to_plane, nodes)
    eyes = np.column_stack(
        [maps.project(back, cameras.centres[:, :2]), -cameras.centres[:, 2] / pixel]
    )
    # A sixteenth of a pixel is finer than any measured height, and packs well.
    heights = np.round(terrain.at(places) / pixel * 16) / 16
    return Terrain(heights, np.isfinite(terrain.measured(places)), tuple(low), spacing, eyes)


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
    if whereabouts(state.frames.stack).epsg is not None and np.isnan(cameras.zero[0]):
        remarks.append(
            "The GPS positions are too few, too close together or too scattered to place the map, "
            "so it has no scale and no north."
        )
    off = np.hypot(*(cameras.centres - cameras.fixes).T[:2])
    if (
        np.isfinite(off).any()
        and (usual := float(np.nanmedian(off))) > 2 * GPS_ERROR
        and not state.settings.control_points
    ):
        remarks.append(
            f"The cameras lie a median of {figure(usual)} m from their GPS fixes, so the map's "
            "place and scale are poor. Give control points."
        )
    return remarks
