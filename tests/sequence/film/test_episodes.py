"""A bad stretch offsets nothing after it, and what a sample does by itself raises no alarm."""

import warnings

import numpy as np
import pytest
from scenes import as_bytes, error, picture, views, wander
from scipy import ndimage
from troubles import burst, dust

import napari_egomotion as ego

SHAPE, COUNT = (128, 128), 32
TRUTH = wander(COUNT, SHAPE)
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def scene():
    return views(picture(), TRUTH, SHAPE)


def measured(frames):
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        return ego.estimate(frames, model="translation")


@pytest.mark.parametrize("seed", range(3))
def test_frames_after_a_burst_of_stripes_are_in_place_and_not_called_defocused(scene, seed):
    frames = burst(0.3 * scene, RNG(seed), 1.0)
    is_clean = (frames == 0.3 * scene).all(axis=(1, 2))
    motion = measured(RNG(seed).poisson(300 * frames).astype(np.uint16))
    assert motion.usable[is_clean].all()
    assert error(motion.matrices, TRUTH, SHAPE)[is_clean].max() < 0.2


def test_contrast_that_reverses_through_the_focus_is_followed(scene):
    detail = scene - ndimage.gaussian_filter(scene, (0, 4, 4))
    motion = measured(as_bytes(0.5 + np.linspace(-2, 2, COUNT)[:, None, None] * detail))
    assert motion.usable.sum() >= COUNT - 2
    assert not motion.segments.any()
    assert error(motion.matrices, TRUTH, SHAPE)[motion.usable].max() < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_clear_cells_that_vanish_in_focus_offset_nothing_after_it(seed):
    rng = RNG(seed)
    cells = np.tanh(ndimage.gaussian_filter(900.0 * (rng.random((200, 200)) < 8e-4), 6))
    wave, squares = np.fft.fft2(np.exp(0.9j * cells)), np.fft.fftfreq(200) ** 2
    frames = [
        views(
            abs(np.fft.ifft2(wave * np.exp(-3j * z * np.add.outer(squares, squares)))) ** 2,
            [m],
            SHAPE,
        )[0]
        for z, m in zip(np.linspace(-14, 14, COUNT) + rng.normal(0, 1, COUNT), TRUTH, strict=True)
    ]
    motion = measured(rng.poisson(4000 * np.array(frames)).astype(np.uint16))
    assert not motion.segments.any()
    assert error(motion.matrices, TRUTH, SHAPE)[-8:].max() < 0.3


def test_a_blank_first_frame_does_not_spoil_a_dusty_film(scene):
    frames = as_bytes(dust(scene, RNG(0), 0.5))
    frames[0] = 0
    motion = measured(frames)
    assert (motion.reference, motion.status) == (1, ("blank", *["ok"] * (COUNT - 1)))
    assert error(motion.matrices, TRUTH @ np.linalg.inv(TRUTH[1]), SHAPE)[1:].max() < 0.2


def test_the_samples_own_motion_has_a_column_and_is_no_error(scene):
    rng, grid = RNG(0), np.indices(SHAPE)
    flows = ndimage.gaussian_filter(rng.normal(size=(COUNT, 2, *SHAPE)), (0, 0, 8, 8), mode="wrap")
    flows -= flows.mean(axis=(2, 3), keepdims=True)
    # Each frame is 0.3 px from its rest along each axis, so neighbours are 0.6 px apart.
    flows *= 0.3 / flows.std()
    frames = [
        ndimage.map_coordinates(frame, grid + flow, mode="mirror")
        for frame, flow in zip(scene, flows, strict=True)
    ]
    living, fixed = (ego.estimate(as_bytes(x), model="translation") for x in (frames, scene))
    assert 0.3 < living.table().sample_motion_px[1:].median() < 0.8
    assert fixed.table().sample_motion_px.max() < 0.1
    assert error(living.matrices, TRUTH, SHAPE).max() < 0.3
    assert living.uncertainty.max() < 0.3
