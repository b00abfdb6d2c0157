"""Dust, vignetting and text that stay with the sensor."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from skimage import data, transform

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE, COUNT = (128, 128), 14
STILL = np.array([np.eye(3)] * COUNT)


def wander(turn=0.0):
    path = np.cumsum(np.random.default_rng(0).normal((0.7, 0, 0), (1, 1, turn), (COUNT, 3)), 0)
    steps = (transform.EuclideanTransform(translation=p[:2], rotation=p[2]) for p in path - path[0])
    return np.array([step.params for step in steps])


def film(truth, dust=0.4):
    """A faint sample behind dust and vignetting, with photon noise."""
    rng = np.random.default_rng(1)
    sample = 1 + 0.15 * ndimage.gaussian_filter(data.gravel() / 255, 1)
    views = [
        transform.warp(sample, maps.shift(150, 150) @ np.linalg.inv(m), output_shape=SHAPE, order=3)
        for m in truth
    ]
    specks = (ndimage.gaussian_filter(1.0 * (rng.random(SHAPE) < 0.005), 2) * 25).clip(0, 1)
    falloff = np.sum((np.indices(SHAPE) / 64 - 1) ** 2, axis=0) / 2
    return rng.poisson(np.array(views) * (1 - dust * specks) * (1 - dust * falloff) * 8000)


def run(frames, truth, model="translation", fixed_pattern=True):
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(frames, model=model, fixed_pattern=fixed_pattern)
    return maps.distance(motion.matrices, truth, SHAPE), motion


def with_passer(frames):
    for t, frame in enumerate(frames):
        frame[40:90, 5 * t : 5 * t + 50] = data.camera()[100:150, 200:250] * 40.0
    return frames


@pytest.mark.parametrize(
    ("model", "turn", "convert"),
    [
        ("rigid", 0.004, lambda x: x.astype("u2")),
        ("translation", 0, lambda x: (x - 20000).astype("i2")),
        ("translation", 0, lambda x: (x * 1e-9 + 3e-6).astype("f4")),
    ],
)
def test_dust_does_not_pin_the_motion(model, turn, convert):
    truth = wander(turn)
    errors, motion = run(convert(film(truth)), truth, model)
    assert motion.usable.all()
    assert errors.mean() < 0.25


def test_larger_frames_are_freed_too():
    frames = transform.resize(film(wander()).astype(float), (COUNT, 257, 256), order=1)
    zoom = np.diag([2, 257 / 128, 1])
    assert run(frames, zoom @ wander() @ np.linalg.inv(zoom))[0].mean() < 0.5


def test_a_changing_stamp_does_no_harm():
    frames = film(wander(), dust=0)
    for t, frame in enumerate(frames):
        frame[8:24, 8:72][data.text()[40:56, 9 * t : 9 * t + 64] < 130] = 20000
    assert run(frames, wander())[0].mean() < 0.1


def test_blank_frames_and_holes_do_no_harm():
    frames = film(wander()).astype("f4")
    frames[4], frames[9], frames[:, 60:64, 60:64] = 0, 5000, np.nan
    errors, motion = run(frames, wander())
    assert np.flatnonzero(~motion.usable).tolist() == [4, 9]
    assert errors[motion.usable].mean() < 0.15


@pytest.mark.parametrize("spoil", [np.asarray, with_passer])
def test_a_still_view_stays_still(spoil):
    errors, motion = run(spoil(film(STILL)), STILL)
    assert motion.usable.all()
    assert errors.max() < 0.05


def test_a_clean_stack_keeps_its_accuracy():
    assert run(film(wander(), dust=0), wander())[0].mean() < 0.04


@pytest.mark.parametrize("dust", [0.15, 0.4])
def test_light_dust_needs_no_option(dust):
    assert run(film(wander(), dust), wander(), fixed_pattern=False)[0].mean() < 0.25


def test_a_slow_drift_is_not_taken_for_a_pattern():
    slow = np.array([maps.shift(0.1 * t, 0.05 * t) for t in range(COUNT)])
    assert run(film(slow, dust=0), slow, fixed_pattern=False)[0].max() < 0.1


def test_heavy_dust_is_flagged_without_the_option_and_the_advice_helps():
    frames = film(wander(), dust=0.8)
    with pytest.warns(ego.MotionWarning, match="fixed_pattern=True"):
        assert not ego.estimate(frames, model="translation").usable.any()
    assert run(frames, wander())[0].mean() < 0.25


def test_a_standstill_behind_a_fixed_pattern_is_not_taken_on_trust():
    frames = film(np.tile(np.eye(3), (12, 1, 1)), dust=0.8)
    with pytest.warns(ego.MotionWarning, match="Nothing was found that moves"):
        ego.estimate(frames, model="translation", fixed_pattern=True)
