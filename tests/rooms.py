"""Flat, textured surfaces in space, rendered for a pinhole camera with known poses."""

import numpy as np
from scenes import as_bytes, picture
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry.camera import intrinsics

SHAPE, FOV = (160, 224), 60
EVERYWHERE = (-np.inf, np.inf, -np.inf, np.inf)
# A surface is the plane n·X = 1, and its left, right, top and bottom edges in the world.
WALL = [((0, 0, 1), EVERYWHERE)]
SLOPE = [((0.2, 0.6, 1), EVERYWHERE)]
LAYERS = [
    ((0, 0, 1 / 1.8), EVERYWHERE),
    ((0, 0, 1), (-9, 0.15, -9, 9)),
    ((0, 0, 1 / 0.6), (-9, 9, 0.1, 9)),
]


def flight(count, turn=(0.2, -0.3, 0.25), travel=(0.012, -0.004, 0.01), seed=0):
    """Poses with about this turn in degrees, and this travel, at each step."""
    rng, poses = np.random.default_rng(seed), np.tile(np.eye(4), (count, 1, 1))
    for t in range(1, count):
        step = np.eye(4)
        step[:3, :3] = Rotation.from_rotvec(turn * rng.uniform(0, 2, 3), degrees=True).as_matrix()
        step[:3, 3] = travel * rng.uniform(0.5, 1.5, 3)
        poses[t] = poses[t - 1] @ step
    return poses


def film(surfaces, poses, name="immunohistochemistry", fov=FOV):
    """8-bit frames of the surfaces, which are given from far to near."""
    lens = intrinsics(SHAPE, fov)
    y, x = np.indices(SHAPE).reshape(2, -1)
    rays = np.linalg.solve(lens, [x, y, np.ones_like(x)])
    texture = ndimage.spline_filter(picture(name), mode="mirror")
    frames = np.zeros((len(poses), x.size))
    for frame, pose in zip(frames, poses, strict=True):
        centre, ways = pose[:3, 3], pose[:3, :3] @ rays
        for k, (plane, (left, right, top, bottom)) in enumerate(surfaces):
            across, down, _ = centre[:, None] + ways * (1 - centre @ plane) / (plane @ ways)
            hit = (left < across) & (across < right) & (top < down) & (down < bottom)
            places = np.array([down[hit], across[hit]]) * lens[0, 0] * plane[2] + 190 + 70 * k
            frame[hit] = ndimage.map_coordinates(texture, places, prefilter=False, mode="mirror")
    return as_bytes(frames.reshape(-1, *SHAPE), noise=1.0)


def step_errors(found, truth):
    """Of each step's rotation and direction, in degrees."""
    a, b = (np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (found, truth))
    turns = Rotation.from_matrix(a[:, :3, :3].swapaxes(1, 2) @ b[:, :3, :3]).magnitude()
    u, v = a[:, :3, 3], b[:, :3, 3]
    angles = np.arctan2(np.linalg.norm(np.cross(u, v), axis=1), (u * v).sum(axis=1))
    return np.degrees(turns), np.degrees(angles)
