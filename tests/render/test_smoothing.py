import numpy as np
import pytest
from scenes import moved
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import stabilize

SHAPE = (90, 160)


def steady(count, **step):
    return np.array([np.linalg.matrix_power(moved(SHAPE, **step), t) for t in range(count)])


def shaken(path, size=2.0, seed=0):
    shake = np.random.default_rng(seed).normal(0, [size, size, size / 4], (len(path), 3))
    return np.array([moved(SHAPE, *each) for each in shake]) @ path


def acceleration(matrices, applied=None):
    """Of the scene's points in the output, in pixels a frame squared, for each inner frame."""
    seen = matrices if applied is None else np.linalg.inv(applied.matrices) @ matrices
    points, back = maps.grid(SHAPE), np.linalg.inv(seen[1:-1])
    before, after = (maps.project(other @ back, points) for other in (seen[:-2], seen[2:]))
    return np.linalg.norm(before + after - 2 * points, axis=-1).mean(axis=1)


@pytest.mark.parametrize("count", [1, 2, 3, 50])
@pytest.mark.parametrize("step", [{"x": 3, "y": -1}, {"x": 2, "degrees": 1, "zoom": 1.01}])
def test_steady_motion_needs_no_correction_even_at_the_ends(count, step):
    applied = correction(Motion(steady(count, **step), SHAPE), smooth=8, border="crop")
    assert applied.shape == SHAPE
    assert (applied.matrices == np.eye(3)).all()


def test_shake_goes_and_the_pan_stays_without_lag():
    pan = steady(120, x=3)
    shaky = shaken(pan)
    applied = correction(Motion(shaky, SHAPE), smooth=8)
    assert acceleration(shaky, applied).max() < 0.01 * acceleration(shaky).mean()
    seen = np.linalg.inv(applied.matrices) @ shaky
    assert maps.distance(seen @ np.linalg.inv(pan), np.eye(3), SHAPE).mean() < 0.8


def test_smooth_is_like_the_sigma_of_a_gaussian():
    x = np.random.default_rng(0).normal(size=400).cumsum()
    applied = correction(Motion([maps.shift(each, 0) for each in x], SHAPE), smooth=8)
    kept = (x - applied.matrices[:, 0, 2])[40:-40]
    gaps = [np.std(kept - ndimage.gaussian_filter1d(x, sigma)[40:-40]) for sigma in (6, 8, 11)]
    assert np.argmin(gaps) == 1


def test_thousands_of_frames_of_forward_travel():
    shaky = shaken(steady(3000, x=0.3, zoom=1.005))
    applied = correction(Motion(shaky, SHAPE), smooth=8, border="crop", max_crop=0.3)
    assert acceleration(shaky, applied).max() < 0.1


def test_each_side_of_a_cut_is_smoothed_alone():
    shots = shaken(steady(40, x=3)), shaken(steady(30, y=-2), seed=1)
    both = Motion(np.concatenate(shots), SHAPE, segments=[0] * 40 + [1] * 30)
    alone = np.concatenate([correction(Motion(shot, SHAPE), smooth=8).matrices for shot in shots])
    assert maps.distance(correction(both, smooth=8).matrices, alone, SHAPE).max() < 0.05


def test_the_correction_does_not_jump_where_worn_matrices_start_again():
    shots = shaken(steady(500, zoom=1.04)), shaken(steady(30, zoom=1.04), seed=1)
    motion = Motion(np.concatenate(shots), SHAPE, segments=[0] * 500 + [1] * 30)
    across = correction(motion, smooth=8).matrices[499:501]
    assert maps.distance(across, np.eye(3), SHAPE).max() < 0.05


@pytest.mark.parametrize("flagged", [[0, 1], [20], [20, 21, 22], [39], range(40)])
def test_guesses_have_no_say(flagged):
    matrices, status = steady(40, x=3), np.array(["ok"] * 40, object)
    matrices[flagged], status[flagged] = moved(SHAPE, 500, 70, 40), "blank"
    applied = correction(Motion(matrices, SHAPE, status=tuple(status)), smooth=8, border="crop")
    assert applied.shape == SHAPE


def test_slow_shear_is_parallax_and_is_left_alone():
    matrices = np.tile(np.eye(3), (120, 1, 1))
    matrices[:, 0, 1] = 0.05 * np.sin(np.arange(120) * 2 * np.pi / 30)
    applied = correction(Motion(matrices, SHAPE), smooth=15).matrices[8:-8]
    assert np.abs(applied[:, 0, 1] + applied[:, 1, 0]).max() < 0.005


@pytest.mark.parametrize("max_crop", [None, 0, 0.02, 0.1, 0.3])
@pytest.mark.parametrize(("size", "smooth"), [(2, 8), (10, 0.5), (10, 1e6), (60, 20)])
def test_a_crop_is_never_empty_and_keeps_its_limit(max_crop, size, smooth):
    motion = Motion(shaken(steady(30, x=3), size), SHAPE)
    white = np.full((30, *SHAPE), 255, np.uint8)
    result = np.asarray(stabilize(white, motion, smooth=smooth, border="crop", max_crop=max_crop))
    assert result.min() == 255
    kept = np.divide(result.shape[1:], SHAPE)
    assert kept.min() >= 1 - (1 if max_crop is None else max_crop)
    assert np.ptp(kept) < 0.03


def test_at_the_limit_the_path_bends_smoothly_and_nothing_is_rescaled():
    x = np.clip(np.arange(200) - 90, 0, 20) * 4 + np.random.default_rng(0).normal(0, 0.5, 200)
    matrices = np.array([maps.shift(each, 0) for each in x])
    motion = Motion(matrices, SHAPE)
    assert np.abs(correction(motion, smooth=20).matrices[:, 0, 2]).max() > 15
    applied = correction(motion, smooth=20, border="crop", max_crop=0.1)
    assert np.abs(applied.matrices[:, 0, 2] - 8).max() == pytest.approx(8, abs=0.01)
    assert acceleration(matrices, applied).max() < 0.35
    assert np.abs(applied.matrices[:, :2, :2] - np.eye(2)).max() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_wild_steps_still_give_a_full_crop(seed):
    rng = np.random.default_rng(seed)
    spread = np.array([[0.3, 0.3, 40], [0.3, 0.3, 40], [2e-3, 2e-3, 0]]) * rng.choice([0.1, 1, 3])
    shape = [SHAPE, (7, 300), (1, 5)][seed % 3]
    motion = Motion(np.eye(3) + rng.normal(size=(25, 3, 3)) * spread, shape)
    options = {"smooth": rng.choice([1, 8, 500]), "max_crop": rng.choice([0.1, 0.5, 1])}
    assert np.asarray(stabilize(np.ones((25, *shape)), motion, border="crop", **options)).all()


@pytest.mark.parametrize("smooth", [0, -1, np.nan, np.inf, "8", True])
def test_bad_smooth(smooth):
    with pytest.raises(ValueError, match="smooth must be"):
        correction(Motion(steady(3), SHAPE), smooth=smooth)


def test_pressing_hard_on_the_limit_buys_no_room_by_zooming():
    x, zooms = 150 * np.sin(np.arange(200) / 15), np.random.default_rng(0).normal(1, 0.003, 200)
    matrices = [moved(SHAPE, shift, zoom=zoom) for shift, zoom in zip(x, zooms, strict=True)]
    applied = correction(Motion(matrices, SHAPE), smooth=1000, border="crop", max_crop=0.05)
    assert np.abs(maps.jacobian(applied.matrices, maps.centre(SHAPE)) - np.eye(2)).max() < 0.03
