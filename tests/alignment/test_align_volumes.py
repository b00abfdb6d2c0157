from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from tissue import inner_points, stack_of, view

import napari_egomotion as ego

SHAPE = 40, 56, 64
FIXED, POINTS = view(SHAPE)[0], inner_points(SHAPE)


def error(alignment, true):
    return np.linalg.norm(alignment.to_moving(POINTS) - true(POINTS), axis=1).mean()


@pytest.mark.parametrize("degrees", [(4, -3, 6), (0, 0, 140), (70, 40, 0)])
def test_any_turn_is_found(degrees):
    moving, true = view(SHAPE, degrees, (2, -4, 3))
    found = ego.align(FIXED, moving, model="rigid3d")
    assert error(found, true) < min(0.05, 4 * found.uncertainty)
    inner = np.s_[14:26, 20:36, 24:40]
    assert (
        np.corrcoef(np.asarray(found.apply(moving))[inner].ravel(), FIXED[inner].ravel())[0, 1]
        > 0.9
    )


def test_other_slices_and_a_reversed_order_are_allowed_for():
    moving, true = view((16, 50, 50), (5, 0, 8), (1, 2, 3), z_step=2.5)
    found = ego.align(stack_of(FIXED, "ZYX"), stack_of(moving[::-1], "ZYX", 2.5), model="rigid3d")
    same = (POINTS - np.subtract(SHAPE, 1) / 2) / (2.5, 1, 1) + (7.5, 24.5, 24.5)
    assert np.abs(found.to_moving(POINTS) - (true(same) * (-1, 1, 1) + (15, 0, 0))).max() < 0.15
    assert found._applied(stack_of(moving, "ZYX", 2.5)).z_step == 1


def test_a_swollen_sample_needs_the_affine_model():
    moving, true = view(SHAPE, (2, 3, -4), (1, 1, 1), stretch=1.05)
    with pytest.warns(ego.MotionWarning, match="affine3d"):
        ego.align(FIXED, moving, model="rigid3d")
    assert error(ego.align(FIXED, moving, model="affine3d"), true) < 0.06


@pytest.mark.parametrize("model", ["rigid3d", "affine3d"])
def test_a_field_undoes_a_bend_and_is_saved(model, tmp_path):
    def true(p):
        return p + 1.5 * np.sin(np.roll(p, 1, axis=-1) / 12)

    places = true(np.moveaxis(np.indices(SHAPE), 0, -1))
    fixed = ndimage.map_coordinates(
        view(SHAPE, shift=(0, 0, 0.001))[0], np.moveaxis(places, -1, 0), float, mode="mirror"
    )
    found = ego.align(fixed, FIXED, model=model, nonrigid=True)
    assert error(found, true) < 0.25
    np.testing.assert_allclose(found.to_fixed(found.to_moving(POINTS)), POINTS, atol=1e-4)
    moved, at = np.asarray(found.apply(FIXED * 1.0, interpolation="linear")), POINTS.round()
    expected = ndimage.map_coordinates(FIXED, found.to_moving(at).T, float, order=1)
    np.testing.assert_allclose(moved[*at.astype(int).T], expected, atol=1e-6)
    found.save(tmp_path / "a.json")
    assert np.array_equal(
        ego.Alignment.load(tmp_path / "a.json").to_moving(POINTS), found.to_moving(POINTS)
    )


@pytest.mark.parametrize("model", ["rigid3d", "affine3d"])
def test_landmarks_are_a_start_or_the_answer(model):
    moving, true = view(SHAPE, (30, 0, 50), (2, 0, 0))
    loose = true(POINTS[:5]) + np.random.default_rng(0).normal(0, 1, (5, 3))
    assert error(ego.align(FIXED, moving, model=model, landmarks=(POINTS[:5], loose)), true) < 0.06
    given = ego.align(
        FIXED, moving, model=model, landmarks=(POINTS[:5], loose), refine=False, nonrigid=True
    )
    np.testing.assert_allclose(given.to_moving(POINTS[:5]), loose, atol=0.5)


def test_unrelated_volumes_and_pictures_are_refused():
    other = ndimage.gaussian_filter(
        (np.random.default_rng(5).random((24, 32, 32)) < 0.004) * 1.0, 1.6
    )
    with pytest.warns(ego.MotionWarning, match="do not match"):
        assert not ego.align(FIXED[:24, :32, :32], other, model="rigid3d").usable
    with pytest.raises(ValueError, match="needs volumes"):
        ego.align(FIXED[0], FIXED[1], model="affine3d")


def test_the_kept_file_opens():
    kept = ego.Alignment.load(Path(__file__).parent / "files/version-1-volumes.alignment.json")
    assert (kept.fixed_shape, kept._z_step) == ((4, 20, 30), 2.5)
    np.testing.assert_allclose(kept.to_moving([1, 2, 3]), [4.25, 4.25, 4.25])
