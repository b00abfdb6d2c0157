import pickle

import numpy as np
import pytest
from scipy import ndimage
from skimage import data, transform

from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.film import pattern
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.stages import measure
from napari_egomotion.sequence.tasks.monitor import Monitor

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
    settings = Settings(model=model, fixed_pattern=fixed_pattern)
    motion, remarks = measure(as_stack(frames, None), settings, None, None)
    return maps.distance(motion.matrices, truth, SHAPE), motion, remarks


def separated(frames):
    recipe = Recipe(Settings(model="translation"), frames.shape[1:], 1.0)
    pattern.separate_pattern(Frames(as_stack(frames, None), None), recipe, Monitor())
    return recipe


def advice(frames, matrices):
    recipe, stack = Recipe(Settings(), SHAPE, 1.0), as_stack(frames, None)
    return pattern.pattern_advice(Frames(stack, None), recipe, Motion(matrices, SHAPE), Monitor())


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
    errors, motion, _ = run(convert(film(truth)), truth, model)
    assert motion.usable.all()
    assert errors.mean() < 0.25


def test_large_frames_are_separated_from_binned_copies(monkeypatch):
    monkeypatch.setattr(pattern, "_PIXELS", 128 * 128)
    frames = transform.resize(film(wander()).astype(float), (COUNT, 257, 256), order=1)
    zoom = np.diag([2, 257 / 128, 1])
    assert run(frames, zoom @ wander() @ np.linalg.inv(zoom))[0].mean() < 0.5


def test_a_changing_stamp_is_masked():
    frames = film(wander(), dust=0)
    for t, frame in enumerate(frames):
        frame[8:24, 8:72][data.text()[40:56, 9 * t : 9 * t + 64] < 130] = 20000
    recipe = pickle.loads(pickle.dumps(separated(frames)))
    assert recipe.sensor_mask[8:24, 8:72].mean() < 0.5
    assert recipe.sensor_mask[40:].all()
    assert run(frames, wander())[0].mean() < 0.1


def test_blank_frames_and_holes_do_no_harm():
    frames = film(wander()).astype("f4")
    frames[4], frames[9], frames[:, 60:64, 60:64] = 0, 5000, np.nan
    errors, motion, _ = run(frames, wander())
    assert np.flatnonzero(~motion.usable).tolist() == [4, 9]
    assert errors[motion.usable].mean() < 0.15


@pytest.mark.parametrize("spoil", [np.asarray, with_passer])
def test_a_still_view_stays_still(spoil):
    errors, motion, _ = run(spoil(film(STILL)), STILL)
    assert motion.usable.all()
    assert errors.max() < 0.05


def test_a_clean_stack_keeps_its_accuracy():
    assert run(film(wander(), dust=0), wander())[0].mean() < 0.04


def test_a_pinned_result_gets_advice():
    assert "fixed_pattern=True" in advice(film(wander(), dust=0.15), STILL)


def test_right_results_get_no_advice():
    slow = np.array([maps.shift(0.1 * t, 0.05 * t) for t in range(COUNT)])
    assert not advice(film(slow, dust=0), slow)
    assert not advice(film(STILL), STILL)
    assert not advice(with_passer(film(STILL)), STILL)
