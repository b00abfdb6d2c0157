"""Real pictures, moved by known amounts. Matrices map (x, y, 1) in the first view to each view."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage import color, data, transform, util

from napari_egomotion.geometry import maps


@cache
def picture(name="immunohistochemistry", side=384):
    """One of scikit-image's own pictures: grey, from 0 to 1, and `side` on its shorter side."""
    image = util.img_as_float(getattr(data, name)())
    grey = color.rgb2gray(image[..., :3]) if image.ndim == 3 else image
    grey = transform.rescale(grey, side / min(grey.shape), order=3).clip(0, 1)
    grey.flags.writeable = False
    return grey


def moved(shape, x=0.0, y=0.0, degrees=0.0, zoom=1.0):
    """A turn and a zoom about the centre of a view, then a shift."""
    turn = transform.SimilarityTransform(rotation=np.radians(degrees), scale=zoom).params
    centre = maps.centre(shape)
    return maps.shift(*(centre + np.array([x, y]))) @ turn @ maps.shift(*-centre)


def wander(count, shape, step=1.0, degrees=0.0, seed=0):
    """A random walk that starts at the identity."""
    path = np.random.default_rng(seed).normal(0, [step, step, degrees], (count, 3)).cumsum(axis=0)
    return np.array([moved(shape, *place) for place in path - path[0]])


def views(source, matrices, shape):
    """(T, rows, columns) floats. The identity shows the middle of the source."""
    surface = ndimage.spline_filter(source, mode="mirror")
    corner = maps.centre(source.shape) - maps.centre(shape)
    pixels = np.column_stack([axis.ravel() for axis in np.indices(shape)[::-1]])
    places = (maps.project(np.linalg.inv(matrix), pixels) + corner for matrix in matrices)
    return np.array(
        [
            ndimage.map_coordinates(surface, p.T[::-1], prefilter=False, mode="mirror")
            for p in places
        ]
    ).reshape(-1, *shape)


def as_bytes(frames, noise=2.0, seed=0):
    """Frames from 0 to 1 as an 8-bit camera with Gaussian noise would record them."""
    counts = np.random.default_rng(seed).normal(255 * np.asarray(frames), noise)
    return counts.round().clip(0, 255).astype(np.uint8)


def error(found, truth, shape):
    """How far each found matrix puts the view's points from their true places, in pixels."""
    return maps.distance(found @ np.linalg.inv(truth), np.eye(3), shape[-2:])
