from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_egomotion import CameraMotion
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import field_of_view, intrinsics

LOW, HIGH = (-np.pi, 0, -np.pi, -1, -1, -1), (np.pi, np.pi, np.pi, 1, 1, 1)
MOTIONS = [CameraMotion(*p) for p in np.random.default_rng(0).uniform(LOW, HIGH, (60, 6))]


def assert_same(a, b):
    assert_allclose(a.psi, b.psi, atol=1e-12)


def test_the_rotation_is_the_published_matrix():
    for camera in MOTIONS:
        theta, alpha, beta = astuple(camera)[:3]
        sin, cos, drop, rest = np.sin, np.cos, 1 - np.cos(alpha), theta - beta
        last_row = [-sin(alpha) * sin(rest), sin(alpha) * cos(rest), cos(alpha)]
        assert_allclose(camera.rotation[2], last_row, atol=1e-12)
        assert camera.rotation[0, 0] == pytest.approx(cos(beta) - drop * sin(theta) * sin(rest))
        assert camera.rotation[0, 2] == pytest.approx(sin(theta) * sin(alpha))


def test_psi_is_what_the_moved_camera_sees_of_the_plane():
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (9, 2))
    for camera in MOTIONS:
        seen = (np.column_stack([points, np.ones(9)]) - camera.translation) @ camera.rotation
        assert_allclose(maps.project(camera.psi, points), seen[:, :2] / seen[:, 2:])


def test_parameters_survive_the_trip_through_rotation_and_translation():
    for camera in MOTIONS:
        again = CameraMotion.from_rotation(camera.rotation, camera.translation)
        assert_allclose(astuple(again), astuple(camera), atol=1e-9)


@pytest.mark.parametrize(
    ("vector", "angles"),
    [
        ((0, 0, 0), (0, 0, 0)),
        ((0, 0, 0.3), (0, 0, 0.3)),
        ((1e-9, 0, 0), (0, 1e-9, 0)),
        ((-0.1, 0, 0), (np.pi, 0.1, 0)),
        ((0, -0.1, 0), (-np.pi / 2, 0.1, 0)),
        ((0, np.pi, 0), (np.pi / 2, np.pi, 0)),
    ],
)
def test_angles_at_the_ends_of_their_ranges(vector, angles):
    camera = CameraMotion.from_rotation_vector(vector, (0.1, 0.2, 0.3))
    assert_allclose(astuple(camera), (*angles, 0.1, 0.2, 0.3), atol=1e-15)


def test_the_laws_of_the_group():
    for a, b, c in zip(MOTIONS[::3], MOTIONS[1::3], MOTIONS[2::3], strict=True):
        assert_same(a.then(b).then(c), a.then(b.then(c)))
        assert_same(a.then(CameraMotion()), a)
        assert_same(a.then(a.inverse()), CameraMotion())
        assert_same(a.then(b).inverse(), b.inverse().then(a.inverse()))
        assert_allclose(a.inverse().psi, a.phi, atol=1e-12)


def test_the_group_is_not_that_of_the_homographies():
    half = CameraMotion(C=-0.25)
    assert half.then(half).psi[2, 2] == pytest.approx(0.5)
    assert (half.psi @ half.psi)[2, 2] == pytest.approx(0.5625)


def test_the_split_into_a_projective_part_and_a_similarity():
    for camera in MOTIONS:
        projective, similarity = camera.split()
        assert_same(projective.then(similarity), camera)
        assert_allclose(projective.phi @ similarity.phi, camera.phi, atol=1e-12)
        (a, b, _), (c, d, _), (*tilt, _) = similarity.phi
        assert_allclose([a - d, b + c, *tilt], 0, atol=1e-12)


def test_the_field_of_view_spans_the_full_width():
    edges = maps.project(intrinsics((50, 200), 90, aspect=2), np.array([[-1, 0], [1, 0.125]]))
    assert_allclose(edges, [[-0.5, 24.5], [199.5, 49.5]])
    assert field_of_view((50, 200), focal_length=100, fallback=30) == pytest.approx(90)
    assert field_of_view((50, 200), fallback=150) == 150


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: field_of_view((50, 200)), "Pass fov"),
        (lambda: field_of_view((50, 200), 60, 100), "not both"),
        (lambda: field_of_view((50, 200), 151), "150°"),
        (lambda: field_of_view((200, 50), 100), "longer side"),
        (lambda: field_of_view((50, 200), focal_length=4.2), "in pixels"),
        (lambda: field_of_view((50, 200), np.nan), "above 0"),
        (lambda: CameraMotion(alpha=np.nan), "alpha must be"),
        (lambda: CameraMotion.from_rotation(np.diag([1, 1, -1])), "rotation matrix"),
        (lambda: CameraMotion.from_rotation(np.eye(3), (1, 2)), "t must be 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
