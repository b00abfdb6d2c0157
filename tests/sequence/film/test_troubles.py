"""Films with everyday troubles come out right, or say that they did not."""

import warnings

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views, wander
from scipy import ndimage
from scipy.spatial.transform import Rotation
from troubles import TROUBLES, film, outcome

import napari_egomotion as ego
from napari_egomotion.sequence.film import film as films
from napari_egomotion.sequence.film import window
from napari_egomotion.sequence.film.validation import shows_scene

SHAPE, COUNT = (128, 128), 20
TRUTH = wander(COUNT, SHAPE)
RNG = np.random.default_rng


@pytest.fixture(scope="module")
def scene():
    return 0.3 + 0.4 * views(picture(), TRUTH, SHAPE)


def spots(places, peaks, sigma, side=128):
    across, down = (np.exp(-((np.arange(side) - x[:, None]) ** 2) / 2 / sigma**2) for x in places.T)
    return (down.T * peaks) @ across


def with_ripple(frames):
    y, x = np.indices(frames.shape[1:])
    return frames + 0.1 * np.sin(x / 2 + y / 3 + RNG(0).uniform(0, 7, (len(frames), 1, 1)))


@pytest.mark.parametrize("name", TROUBLES)
def test_each_trouble_is_overcome_within_the_stated_uncertainty(name):
    word, errors, doubts = outcome(film(1, name, shape=SHAPE))
    # A burst may hide this faint scene for some frames, which must then say so.
    assert word == "right" or (name, word) == ("burst", "flagged or vague")
    assert np.mean(errors < 3 * doubts) > 0.9


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference", "template"])
def test_ripple_is_not_followed(scene, against):
    motion = ego.estimate(as_bytes(with_ripple(scene)), against=against, reference=7)
    assert error(motion.matrices, TRUTH @ np.linalg.inv(TRUTH[7]), SHAPE).max() < 0.15


def test_ripple_is_not_followed_inside_a_mask(scene):
    frames, mask = as_bytes(with_ripple(scene)), np.zeros(SHAPE, bool)
    frames[:, :, :40], mask[:, 40:] = as_bytes(picture("camera", 128)[:, :40]), True
    assert error(ego.estimate(frames, mask=mask).matrices, TRUTH, SHAPE).max() < 0.25


def test_the_engines_agree_on_a_troubled_film(scene):
    frames = as_bytes(with_ripple(scene[:6, :64, :64]))
    plain, compiled = (ego.estimate(frames, engine=name) for name in ("skimage", "numba"))
    assert error(plain.matrices, compiled.matrices, (64, 64)).max() < 0.01


def test_a_long_film_is_measured_in_blocks_that_join():
    truth = wander(200, (64, 64), 0.5)
    frames = as_bytes(with_ripple(0.3 + 0.4 * views(picture(), truth, (64, 64))))
    motion = ego.estimate(frames, model="translation")
    assert error(motion.matrices, truth, (64, 64)).max() < 0.2


@pytest.mark.parametrize("max_shift", [None, 8])
def test_like_cells_that_fire_in_turn_do_not_swap(max_shift):
    cells, peaks = np.array([[40.0, 70], [85, 60]]), [(120, 15), (15, 120)]
    light = [spots(cells + m[:2, 2], peaks[t // 10], 4) for t, m in enumerate(TRUTH)]
    motion = ego.estimate(RNG(0).normal(light, 4), model="translation", max_shift=max_shift)
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.6


@pytest.mark.parametrize("seed", [38, 54])
def test_no_lone_frame_stays_on_a_like_cell(seed):
    cells, peaks = np.array([[40.0, 70], [80, 62]]), [(115, 15), (15, 115)]
    light = [spots(cells + m[:2, 2], peaks[t // 10], 4) for t, m in enumerate(TRUTH)]
    motion = ego.estimate(RNG(seed).normal(light, 4), model="translation")
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.6


def test_beads_are_found_among_blinking_emitters():
    rng = RNG(0)
    beads = rng.uniform(25, 100, (4, 2))
    light = [
        spots(beads + m[:2, 2], 500, 1.3) + spots(rng.uniform(0, 128, (25, 2)), 300, 1.3)
        for m in TRUTH
    ]
    motion = ego.estimate(rng.poisson(20 + np.array(light)), model="translation")
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.3


def test_a_lit_band_is_no_blur(scene):
    frames = 100 * scene
    frames[2::4, 30:70] += 3000
    motion = ego.estimate(RNG(0).normal(frames, 1), model="translation")
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.3


def test_a_window_that_stays_does_not_hold_the_tissue(scene):
    opening = ndimage.gaussian_filter(1.0 * (np.hypot(*np.indices(SHAPE) - 64) < 50), 2)
    motion = ego.estimate(RNG(0).poisson(300 * scene * opening + 1), model="translation")
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.4


def test_masks_whose_outlines_change_are_no_cut():
    fields = ndimage.gaussian_filter(RNG(0).normal(size=(2, 384, 384)), (0, 7, 7))
    truth = np.array([np.eye(3), moved(SHAPE, 3, -2)])
    first, second = (fields[0] + 0.12 * k * fields[1] for k in (0, 1))
    frames = np.array(
        [views(x, m[None], SHAPE)[0] > 0 for x, m in zip((first, second), truth, strict=True)]
    )
    assert 0.03 < np.mean((first > 0) != (second > 0)) < 0.05
    assert error(ego.estimate(frames, model="translation").matrices, truth, SHAPE).max() < 0.6


def test_two_halves_that_move_apart_are_flagged_until_a_mask_chooses(scene):
    other = views(picture()[::-1], wander(COUNT, SHAPE, 2, seed=5), SHAPE)
    left = np.broadcast_to(np.arange(128) < 64, SHAPE)
    frames = as_bytes(np.where(left, scene, 0.3 + 0.4 * other))
    with pytest.warns(ego.MotionWarning, match="Choose one with a mask"):
        assert set(ego.estimate(frames, model="translation").status) == {"ambiguous"}
    motion = ego.estimate(frames, model="translation", mask=left)
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.15


def test_a_ball_that_rolls_out_of_the_plane_is_not_called_precise():
    rng = RNG(0)
    nuclei = rng.normal(size=(150, 3))
    nuclei *= 25 * rng.random((150, 1)) ** (1 / 3) / np.linalg.norm(nuclei, axis=1, keepdims=True)
    volumes = []
    for degrees in np.linspace(0, 24, 10):
        places = Rotation.from_euler("y", degrees, degrees=True).apply(nuclei) + 32
        x, y, z = (np.exp(-((np.arange(64)[:, None] - axis) ** 2) / 8) for axis in places.T)
        volumes.append(rng.poisson(5 + 200 * np.einsum("zn,yn,xn->zyx", z, y, x, optimize=True)))
    with pytest.warns(ego.MotionWarning, match="rigid3d"):
        motion = ego.estimate(np.array(volumes), axes="TZYX")
    assert motion.uncertainty[-1] > 0.5


def test_max_shift_holds_between_any_two_usable_neighbours():
    truth = wander(40, SHAPE, 4)
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(as_bytes(views(picture(), truth, SHAPE)), max_shift=6)
    frames = np.flatnonzero(motion.usable)
    steps = np.hypot(*np.diff(motion.matrices[frames, :2, 2], axis=0).T) / np.diff(frames)
    assert steps[np.diff(motion.segments[frames]) == 0].max() < 6.05


@pytest.mark.parametrize("model", ["translation", "similarity"])
def test_pure_stripes_are_not_taken_for_interference_over_a_scene(model):
    frames = views(picture("camera"), TRUTH[:9], (150, 64))
    with pytest.warns(ego.MotionWarning, match="underdetermined"):
        assert not ego.estimate(frames[:, :1].repeat(150, axis=1), model=model).usable.any()


def test_large_frames_are_fitted_through_many_levels(monkeypatch):
    monkeypatch.setattr(window, "SEARCHED_PIXELS", 32**2)
    monkeypatch.setattr(films, "SEARCHED_PIXELS", 32**2)
    frames = as_bytes(views(picture(), TRUTH[:6], (256, 256)), 20)
    motion = ego.estimate(frames, against="template")
    assert error(motion.matrices, TRUTH[:6], (256, 256)).max() < 0.15


@pytest.mark.parametrize(("usual", "is_shown"), [(34, False), (9, True)])
def test_a_peak_that_fitted_noise_can_reach_counts_only_in_a_faint_film(usual, is_shown):
    heights, costs = np.array([6.2, *[usual] * 9]), np.full(10, 3.6)
    assert shows_scene(heights, costs, np.ones(10, bool)).tolist() == [is_shown, *[True] * 9]
    assert shows_scene(heights, costs, np.zeros(10, bool)).all()


def test_frames_of_noise_in_a_clear_film_are_not_fitted_into_place():
    rng, truth = RNG(0), wander(24, SHAPE, 0.7)
    frames, empty = views(picture(), truth, SHAPE), [3, 8, 9, 14, 17, 20]
    frames[empty] = 0.4
    with pytest.warns(ego.MotionWarning):
        motion = ego.estimate(rng.normal(frames, 0.01), against="template")
    assert np.flatnonzero(~motion.usable).tolist() == empty


@pytest.mark.parametrize("seed", range(6))
def test_evenly_spaced_cells_that_fire_in_turn_do_not_trade_places(seed):
    rng, shape, (y, x) = RNG(seed), (150, 150), np.indices((150, 150))
    places, frames = rng.normal(0, 0.8, (24, 2)), []
    for t, (dx, dy) in enumerate(places):
        lights = 0.12 + (np.arange(5) == (3, 1, 2, 4)[t // 6])
        across = x - dx - 33 - 21 * np.arange(5)[:, None, None]
        frames.append(
            np.tensordot(lights, np.exp(-(across**2) / 18 - (y - dy - 75) ** 2 / 1100), 1)
        )
    frames = np.uint16(200 + 100 * np.array(frames) + rng.normal(0, 3, (24, *shape)))
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        motion = ego.estimate(frames, model="translation")
    assert np.abs(motion.matrices[:, 0, 2] - (places - places[0])[:, 0]).max() < 0.5


def test_row_noise_does_not_bend_a_film_through_its_loops():
    shape = 64, 160
    truth = np.array([moved(shape, 0.5 * t, 3.1 * t - 45) for t in range(30)])
    frames = 0.3 + 0.4 * views(picture(), truth, shape) + RNG(0).normal(0, 0.1, (30, 64, 1))
    motion = ego.estimate(as_bytes(frames))
    assert error(motion.matrices, truth @ np.linalg.inv(truth[0]), shape).max() < 0.15
