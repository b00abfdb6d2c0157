import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import moved

from napari_egomotion.geometry import maps, models

SHAPE = (60, 100)
TILT = np.array([[1.1, 0.1, 4], [-0.05, 0.9, -3], [4e-4, -3e-4, 1]])


def test_points_are_column_then_row():
    assert_allclose(maps.project(maps.shift(3, -1), np.array([[10.0, 20.0]])), [[13, 19]])
    assert_allclose(maps.centre(SHAPE), [49.5, 29.5])
    assert maps.distance(maps.shift(3, 4), np.eye(3), SHAPE) == pytest.approx(5)


def test_jacobian_is_the_slope_of_the_map():
    point = np.array([30.0, 20.0])
    slopes = maps.project(TILT, point + 1e-5 * np.eye(2)) - maps.project(TILT, point[None])
    assert_allclose(maps.jacobian(TILT, point), slopes.T / 1e-5, atol=1e-6)


@pytest.mark.parametrize(("x", "share"), [(0, 1), (49.5, 0.5), (100, 0)])
def test_overlap(x, share):
    assert maps.overlap(maps.shift(x, 0), SHAPE) == pytest.approx(share)


@pytest.mark.parametrize("aspect", [1, 1.5])
@pytest.mark.parametrize("model", models.MODELS)
def test_a_model_holds_its_own_motions(model, aspect):
    basis, unit = models.BASES[model], models.unit_coordinates(SHAPE, aspect)
    small = basis @ np.random.default_rng(0).normal(0, 0.1, basis.shape[1])
    matrix = maps.normalized(np.linalg.inv(unit) @ models.exponential(small) @ unit)
    assert_allclose(models.nearest(matrix, model, SHAPE, aspect), matrix, atol=1e-9)


@pytest.mark.parametrize("model", models.MODELS)
def test_the_nearest_map_moves_the_centre_alike(model):
    centre = maps.centre(SHAPE)[None]
    nearest = models.nearest(TILT, model, SHAPE)
    assert_allclose(maps.project(nearest, centre), maps.project(TILT, centre))


def test_the_metric_gives_squared_pixels():
    unit = models.unit_coordinates(SHAPE)
    small = np.random.default_rng(1).normal(0, 1e-5, 8)
    points = maps.grid(SHAPE, 9)
    moves = maps.project(np.linalg.inv(unit) @ models.exponential(small) @ unit, points) - points
    squares = (moves**2).sum(axis=1).mean()
    assert small @ models.pixel_metric(SHAPE) @ small == pytest.approx(squares, rel=1e-3)


def test_between_turns_evenly():
    found = models.between(np.eye(3), moved(SHAPE, degrees=90), np.array([0, 1 / 3, 1]))
    assert_allclose(found, [moved(SHAPE, degrees=d) for d in (0, 30, 90)], atol=1e-8)


def test_between_survives_half_a_turn():
    found = models.between(np.eye(3), moved(SHAPE, degrees=180), np.array([0.25, 0.75]))
    assert_allclose(np.linalg.det(found), 1)


@pytest.mark.parametrize("model", ["similarity", "affine", "homography"])
def test_points_that_gather_in_one_place_still_give_a_map_with_an_inverse(model):
    points = np.random.default_rng(0).uniform(40, 44, (20, 2))
    collapse = np.array([[0, 0, 42], [0, 0, 42], [0, 0, 1.0]])
    for start in (np.eye(3), collapse):
        found = models.fitted(start, points, np.full_like(points, 42), model, (100, 100), 3.0)
        assert abs(np.linalg.det(found)) > 1e-6
        assert np.abs(maps.project(found, points) - 42).max() < 3
