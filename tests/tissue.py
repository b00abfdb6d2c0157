"""A volume with the texture of a real picture, and views of it that turn about every axis."""

from functools import cache

import dask.array as da
import numpy as np
from scenes import picture
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_egomotion as ego


@cache
def tissue(side=96):
    """Nuclei, as bright as a real picture is at their place."""
    rng = np.random.default_rng(0)
    nuclei = ndimage.gaussian_filter((rng.random((side,) * 3) < 0.004) * 1.0, 1.6)
    return nuclei / np.percentile(nuclei, 99) * (0.3 + picture(side=384)[:side, :side])


def view(shape, degrees=(0, 0, 0), shift=(0, 0, 0), z_step=1.0, stretch=1.0, side=96):
    """Counts, and the map of (z, row, column) points to them from the view that has not moved.

    `degrees` is a rotation vector (x, y, z), and `shift` is (z, row, column) in pixels.
    """
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()[::-1, ::-1] * stretch
    middle, voxel = (np.array(shape) - 1) / 2, np.array([z_step, 1, 1])
    back = np.linalg.inv(turn) * voxel
    start = (side - 1) / 2 - back @ middle - np.linalg.solve(turn, shift)
    clean = ndimage.affine_transform(tissue(side), back, start, shape, order=2, mode="mirror")
    seed = np.abs(np.r_[degrees, shift] * 1000).astype(int)
    counts = np.random.default_rng(seed).poisson(5 + 100 * clean.clip(0)).astype(np.uint16)
    return counts, lambda p: (((p - middle) * voxel) @ turn.T + shift) / voxel + middle


def stack_of(counts, axes, z_step=1.0):
    return ego.Stack(da.from_array(counts), axes, pixel_size=(1, 1), z_step=z_step, unit="um")


@cache
def rolling(z_step=1.0, count=6, degrees=(2.0, -1.5, 1.0)):
    """A TZYX stack, and each volume's map."""
    shape = round(32 / z_step), 48, 56
    steps = [(t * np.array(degrees), t * np.array([0.4, -0.7, 0.5])) for t in range(count)]
    frames, maps = zip(*(view(shape, *step, z_step) for step in steps), strict=True)
    return stack_of(np.array(frames), "TZYX", z_step), maps


def inner_points(shape):
    return np.random.default_rng(0).uniform(0.2, 0.8, (50, 3)) * shape[-3:]
