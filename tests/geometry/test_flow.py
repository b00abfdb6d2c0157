from dataclasses import astuple

import numpy as np
import pytest

from napari_egomotion.geometry import flow, maps
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.geometry.validity import quadratic_flow

POINTS = maps.grid((3, 3), 7) - 1


def moves(coefficients, points):
    return flow.monomials(points) @ coefficients.T


def test_the_six_parameters_convert_to_the_motion_that_has_their_flow():
    for parameters in np.random.default_rng(0).normal(0, 0.03, (50, 6)):
        camera = flow.to_camera(parameters)
        expected = quadratic_flow(camera, *POINTS.T).T
        np.testing.assert_allclose(flow.design(POINTS, flow.CAMERA) @ parameters, expected)
        assert -np.pi < camera.theta <= np.pi


@pytest.mark.parametrize(
    ("q1", "q2", "degrees"),
    [
        (0, 1, 0),
        (1, 0, -90),
        (-1, 0, 90),
        (0, -1, 180),
        (1e-300, -1, 180),
        (1, -1, -135),
        (0, 0, 0),
    ],
)
def test_theta_where_the_published_cases_fail(q1, q2, degrees):
    camera = flow.to_camera(np.array([0, 0, 0, 0, q1, q2]) / 100)
    assert np.degrees(camera.theta) == pytest.approx(degrees)


def test_the_flow_nearest_to_a_small_motion_gives_it_back():
    camera = CameraMotion(2.0, 3e-5, -5e-5, 9e-5, -4e-5, 2e-5)
    found = flow.to_camera(flow.nearest(camera.psi, POINTS, flow.CAMERA))
    np.testing.assert_allclose(astuple(found), astuple(camera), rtol=1e-3)


def test_jacobians_are_the_slopes_of_the_map():
    coefficients = np.random.default_rng(1).normal(size=(2, 6))
    slopes = [moves(coefficients, POINTS + d) - moves(coefficients, POINTS - d) for d in np.eye(2)]
    expected = np.eye(2) + np.stack(slopes, axis=-1) / 2
    np.testing.assert_allclose(flow.jacobians(coefficients, POINTS), expected)


def test_a_rescaled_flow_moves_the_same_points():
    coefficients = np.random.default_rng(2).normal(size=(2, 6))
    larger = moves(flow.rescaled(coefficients, 140), 140 * POINTS)
    np.testing.assert_allclose(larger, 140 * moves(coefficients, POINTS))
