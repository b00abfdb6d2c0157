import pickle

import dask.array as da
import numpy as np
import pytest
from scenes import moved, picture, views

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import stabilize

SHAPE = (48, 64)
SHAKE = np.random.default_rng(0).normal(0, [3, 3, 1], (24, 3))
MATRICES = np.array([np.eye(3), *(moved(SHAPE, *each) for each in SHAKE[1:])])


@pytest.mark.parametrize("smooth", [None, 6])
def test_the_edges_show_the_scene_and_the_rest_is_untouched(smooth):
    frames, motion = views(picture(), MATRICES, SHAPE), Motion(MATRICES, SHAPE)
    filled = np.asarray(stabilize(frames, motion, smooth=smooth, border="fill"))
    kept = np.asarray(stabilize(frames, motion, smooth=smooth))
    seen = np.linalg.inv(correction(motion, smooth=smooth).matrices) @ MATRICES
    empty = kept == 0
    assert empty.mean() > 0.04
    np.testing.assert_array_equal(filled[~empty], kept[~empty])
    assert np.std((filled - views(picture(), seen, SHAPE))[empty]) < 0.02


def test_a_long_drift_is_filled_from_the_reference():
    matrices = np.array([maps.shift(2 * t, 0) for t in range(40)])
    frames = views(picture(), matrices, SHAPE)
    filled = np.asarray(stabilize(frames, Motion(matrices, SHAPE), border="fill"))
    assert np.abs(filled - frames[0]).max() < 1e-6


def test_nothing_comes_from_flagged_frames_or_across_a_cut_and_nothing_is_black():
    levels = np.repeat(np.uint8([100, 200]), 12)
    levels[5] = 7
    status = ["noise" if level == 7 else "ok" for level in levels]
    motion = Motion(MATRICES, SHAPE, segments=np.repeat([0, 1], 12), status=status)
    frames = levels[:, None, None] * np.ones(SHAPE, np.uint8)
    filled = np.asarray(stabilize(frames, motion, smooth=6, border="fill"))
    np.testing.assert_array_equal(filled[motion.usable], frames[motion.usable])


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4", "?"])
def test_channels_are_filled_alike_in_any_order(dtype):
    frames = (views(picture(), MATRICES[:6], SHAPE) * 1000).astype(dtype)
    motion = Motion(MATRICES[:6], SHAPE)
    alone = np.asarray(stabilize(frames, motion, border="fill"))
    both = stabilize(da.stack([frames, frames]), motion, border="fill", axes="CTYX")
    assert both.dtype == frames.dtype
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(both))[1, ::-1], alone[::-1])


def test_nearest_makes_no_new_values():
    labels = (views(picture(), MATRICES, SHAPE) > 0.6) * 10 + 5
    filled = stabilize(labels, Motion(MATRICES, SHAPE), border="fill", interpolation="nearest")
    assert np.unique(np.asarray(filled)).tolist() == [5, 15]


@pytest.mark.parametrize("smooth", [None, 6])
def test_borrowed_pixels_get_the_exposure_and_the_tint_of_their_frame(smooth):
    gains = np.random.default_rng(1).uniform(0.5, 1, (24, 1, 1, 3))
    frames, motion = views(picture(), MATRICES, SHAPE)[..., None] * gains, Motion(MATRICES, SHAPE)
    frames[::2, 15:30, 20:40] = 1  # A lamp that blinks is no change of exposure.
    filled = np.asarray(stabilize(frames, motion, smooth=smooth, border="fill"))
    empty = np.asarray(stabilize(frames, motion, smooth=smooth)) == 0
    seen = np.linalg.inv(correction(motion, smooth=smooth).matrices) @ MATRICES
    assert np.std((filled - views(picture(), seen, SHAPE)[..., None] * gains)[empty]) < 0.02


def test_brightened_pixels_saturate_and_signed_ones_stay():
    motion = Motion([np.eye(3), maps.shift(8, 0)], SHAPE)
    frames = np.uint8([100, 200])[:, None, None] * np.ones(SHAPE, np.uint8)
    frames[0, :, -4:] = 200
    filled = np.asarray(stabilize(frames, motion, border="fill"))
    assert filled[1, 0, -8:].tolist() == [200] * 4 + [255] * 4
    noise = np.random.default_rng(2).normal(size=(2, *SHAPE))
    filled = np.asarray(stabilize(noise, motion, border="fill"))
    np.testing.assert_allclose(filled[1, :, -8:], noise[0, :, -8:])
