"""Stacks of any size with known motion, and a clock."""

import time

import cv2
import numpy as np
from scenes import picture, wander
from scipy import ndimage
from scipy.spatial.transform import Rotation
from troubles import crawlers, flashes

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics


def seconds(work, repeats=3):
    """The shortest wall time of a call, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def ground(name, side):
    """A picture with detail at any size: enlarged, with a grain that is not."""
    large = cv2.resize(picture(name), (side, side), interpolation=cv2.INTER_CUBIC)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side, side)), 1.5)
    return (0.1 + 0.8 * large + 0.15 * grain).clip(0, 1).astype(np.float32)


def filmed(source, matrices, shape):
    """Views through a cubic B-spline, whose positions are exact; OpenCV's are rounded."""
    from napari_egomotion.solver.engines.compiled import sample

    y, x = np.indices(shape, np.float32).reshape(2, -1)
    corner = maps.shift(*(maps.centre(source.shape) - maps.centre(shape)))
    for matrix in matrices:
        yield np.nan_to_num(sample(source, corner @ np.linalg.inv(matrix), x, y)).reshape(shape)


def time_lapse(side, count, photons=1000, troubles=()):
    """16-bit counts of up to so many photons, on a stage that wanders and turns."""
    shape, rng = (side, side), np.random.default_rng(0)
    truth = wander(count, shape, 1.5, 25 / side)
    views = filmed(ground("immunohistochemistry", side + 200), truth, shape)
    for trouble in troubles:
        views = trouble(np.array(list(views)), rng, 0.7)
    return np.array([rng.poisson(photons * view).astype(np.uint16) for view in views]), truth


def noisy(side, count):
    """A few photons a pixel, and cells that fire, as in a two-photon film."""
    return time_lapse(side, count, 5, [flashes])


def living(side, count):
    """Cells that crawl over the tissue."""
    return time_lapse(side, count, 100, [crawlers])


def shaking(shape, count):
    angles = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.025, (count, 3)), 2, 0)
    lens = intrinsics(shape, 55)
    return lens @ Rotation.from_rotvec(angles - angles[0]).as_matrix() @ np.linalg.inv(lens)


def colour_frames(shape, truth):
    """8-bit colour, with noise of two levels."""
    rng = np.random.default_rng(0)
    for view in filmed(ground("coffee", round(1.3 * shape[1])), truth, shape):
        grey = 255 * view + 2 * rng.standard_normal(shape, np.float32)
        yield cv2.merge([cv2.convertScaleAbs(grey, alpha=tint) for tint in (1, 0.9, 0.75)])


def footage(shape, count):
    truth = shaking(shape, count)
    return np.array(list(colour_frames(shape, truth))), truth
