"""Stacks on which other tools are known to fail, with no option beyond the model."""

import warnings

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views, wander
from scipy import ndimage

import napari_egomotion as ego

SHAPE, COUNT = (160, 200), 24
TRUTH = wander(COUNT, SHAPE, 1.5)


def errors(frames, truth=TRUTH, model="translation"):
    return error(ego.estimate(frames, model=model).matrices, truth, SHAPE)


def spots(count, width, seed=0):
    """Round cells on black, 1 at the brightest."""
    places = np.zeros((300, 300))
    places[tuple(np.random.default_rng(seed).integers(90, 210, (2, count)))] = 1
    return ndimage.gaussian_filter(places, width) * 2 * np.pi * width**2


@pytest.fixture(scope="module")
def scene():
    return views(picture(), TRUTH, SHAPE).clip(0, 1)


@pytest.mark.parametrize("speed", [0, 1, 5])
def test_a_sharp_object_over_a_quarter_of_the_view_is_outvoted(scene, speed):
    frames = 0.3 + 0.4 * ndimage.gaussian_filter(scene, (0, 1, 1))
    for t, frame in enumerate(frames):
        frame[20:130, speed * t : speed * t + 75] = picture("astronaut", 128)[:110, :75]
    assert errors(as_bytes(frames, 1), model="rigid").max() < 0.1


def test_migrating_cells_do_not_drag_the_background(scene):
    frames, rng = 0.3 * scene, np.random.default_rng(0)
    rows, columns = np.indices(SHAPE)
    for start in rng.uniform(0, SHAPE, (14, 2)):
        pace = rng.normal((0.3, 0.8), 0.4)
        for t, (row, column) in enumerate(start + pace * np.arange(COUNT)[:, None]):
            frames[t] += 0.6 / (1 + np.exp(np.hypot(rows - row, columns - column) - 8))
    assert errors(as_bytes(frames, 1)).max() < 0.1


def test_stage_bumps_with_a_turn():
    truth = TRUTH.copy()
    truth[8:] = moved(SHAPE, 65, -30) @ truth[8:]
    truth[17:] = moved(SHAPE, -40, 20, degrees=120) @ truth[17:]
    assert errors(as_bytes(views(picture(), truth, SHAPE)), truth, "rigid").max() < 0.08


def test_two_photons_a_pixel_with_bleaching():
    light = views(spots(150, 2), TRUTH, SHAPE).clip(0) + 0.05
    photons = light * 2 / light.mean() * np.geomspace(1, 0.4, COUNT)[:, None, None]
    assert errors(np.random.default_rng(0).poisson(photons).astype(np.uint16)).mean() < 0.06


def test_flicker(scene):
    gains = np.random.default_rng(0).uniform(0.15, 1, (COUNT, 1, 1))
    assert errors(as_bytes(scene * gains, 1)).max() < 0.06


def test_a_faint_signal_on_a_large_offset(scene):
    counts = np.random.default_rng(0).normal(60_000 + 30 * scene, 1).round().astype(np.uint16)
    assert errors(counts).max() < 0.08


def test_a_few_bright_cells_in_darkness():
    light = 500 * views(spots(3, 3), TRUTH, SHAPE).clip(0) + 3
    assert errors(np.random.default_rng(0).poisson(light).astype(np.uint16)).max() < 0.1


def test_binary_masks():
    assert errors(views(spots(20, 5), TRUTH, SHAPE) > 0.5).mean() < 0.08


def test_impulses_on_a_fifth_of_the_pixels(scene):
    rng, frames = np.random.default_rng(0), as_bytes(scene)
    hit = rng.random(frames.shape) < 0.2
    frames[hit] = rng.integers(0, 256, hit.sum())
    assert errors(frames).max() < 0.08


def test_a_black_surround_that_stays_with_the_sensor(scene):
    rows, columns = np.indices(SHAPE)
    assert errors(as_bytes(scene * (np.hypot(rows - 80, columns - 100) < 70))).max() < 0.08


def test_hot_pixels(scene):
    counts = np.random.default_rng(0).poisson(200 + 100 * scene).astype(np.uint16)
    counts[:, np.random.default_rng(1).random(SHAPE) < 0.003] = 60_000
    assert errors(counts).max() < 0.2


def test_drift_of_a_hundredth_of_a_pixel_a_frame():
    truth = np.array([moved(SHAPE, 0.01 * t, 0) for t in range(COUNT)])
    motion = ego.estimate(as_bytes(views(picture(), truth, SHAPE)), model="translation")
    assert np.polyfit(range(COUNT), motion.matrices[:, 0, 2], 1)[0] == pytest.approx(0.01, rel=0.05)


def test_a_nearly_symmetric_cell_that_changes_is_not_turned_over():
    rng = np.random.default_rng(0)
    rows, columns = np.indices((300, 300)) - 150
    body = np.exp(-(((rows / 45) ** 2 + (columns / 20) ** 2) ** 2))
    lasting, *passing = ndimage.gaussian_filter(rng.normal(size=(7, 300, 300)), (0, 1.5, 1.5))
    frames = [
        views(body * (1 + lasting + 0.7 * grain), TRUTH[t : t + 1], SHAPE)[0]
        for t, grain in enumerate(passing)
    ]
    counts = rng.poisson(300 * np.clip(frames, 0, None) + 20).astype(np.uint16)
    assert errors(counts, TRUTH[:6], "rigid").max() < 3


@pytest.mark.parametrize(
    ("name", "count", "model", "bump"),
    [
        ("chelsea", 24, "rigid", (40, -30, 8, 1)),
        ("coffee", 24, "rigid", (0, 0, 30, 1)),
        ("coffee", 24, "affine", (20, 10, 4, 0.85)),
        ("chelsea", 2, "similarity", (15, 10, -15, 1.2)),
    ],
)
def test_a_bump_that_a_shift_matches_in_part(name, count, model, bump):
    truth = TRUTH[:count].copy()
    truth[count // 2 :] = moved(SHAPE, *bump) @ truth[count // 2 :]
    frames = views(picture(name, 500), truth, SHAPE)
    # Frames that match nothing must not use up the search.
    frames[3:9:2] = 0.3
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(as_bytes(frames), model=model)
    assert motion.usable.sum() == count - len(frames[3:9:2])
    assert error(motion.matrices, truth, SHAPE)[motion.usable].max() < 0.15


def test_a_few_beads_that_spin():
    truth = np.array([moved(SHAPE, degrees=20 * t) for t in range(12)])
    frames = as_bytes(0.05 + 0.8 * views(spots(14, 1.5), truth, SHAPE))
    assert errors(frames, truth, "rigid").max() < 0.2


def test_a_zoom_behind_a_round_window():
    shape = (200, 200)
    truth = np.array([moved(shape, zoom=1.05**t) for t in range(12)])
    window = np.hypot(*(np.indices(shape) - 99.5)) < 103
    frames = as_bytes(views(picture("chelsea", 600), truth, shape) * window)
    assert error(ego.estimate(frames, model="homography").matrices, truth, shape).max() < 0.5


def test_something_that_passes_close_by_is_no_cut(scene):
    frames, across = scene.copy(), np.linspace(0, 1, SHAPE[1])
    for t, middle in enumerate(np.linspace(0, 1, 4), 9):
        frames[t][:, np.abs(across - middle) < 0.3] = 0.05
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(as_bytes(frames), model="translation")
    missed = error(motion.matrices, TRUTH, SHAPE)
    assert not motion.segments.any()
    assert motion.usable.sum() >= COUNT - 2
    assert missed[motion.usable].max() < 1
    assert np.delete(missed, range(9, 13)).max() < 0.05


def test_a_jump_behind_a_bright_object_is_no_cut():
    truth = np.array([moved(SHAPE, 0.4 * t + 45 * (t > 11), -10 * (t > 11)) for t in range(COUNT)])
    frames = 0.6 * views(picture("coins"), truth, SHAPE)
    for t, frame in enumerate(frames):
        frame[10:80, 90 - t : 160 - t] = picture("gravel")[:70, :70] > 0.5
    motion = ego.estimate(as_bytes(frames, 8), model="translation")
    assert not motion.segments.any()
    assert error(motion.matrices, truth, SHAPE).max() < 0.3


@pytest.mark.parametrize("seed", range(4))
def test_a_jump_between_clean_frames_leaves_no_offset(seed):
    shape = (256, 256)
    truth = wander(12, shape, 0.7, seed=seed)
    truth[4:] = moved(shape, *np.random.default_rng(seed).normal(0, 40, 2)) @ truth[4:]
    motion = ego.estimate(as_bytes(views(picture("grass", 900), truth, shape)), model="translation")
    assert error(motion.matrices, truth, shape).max() < 0.02
