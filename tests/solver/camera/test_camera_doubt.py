"""A camera's step is right, or says that it may not be."""

import numpy as np
import pytest
from benchmarks import paper
from rooms import FOV, LAYERS, SLOPE, WALL, film, flight
from scenes import as_bytes, moved, picture, views

import napari_egomotion as ego
from napari_egomotion.geometry.camera import CameraMotion


def stepped(surfaces, travel, fov=FOV):
    """The pair, and the error of its direction in degrees."""
    poses = flight(2, turn=np.array([0.2, -0.3, 0.25]) * fov / FOV, travel=np.array(travel))
    pair = ego.estimate_pair(*film(surfaces, poses, fov=fov), model="camera", fov=fov)
    return pair, np.degrees(paper.angle_between(pair.camera.translation, poses[1, :3, 3]))


@pytest.mark.parametrize("name", ["immunohistochemistry", "coffee"])
@pytest.mark.parametrize("zoom", [0.55, 0.7, 1.4])
def test_a_zoom_of_a_flat_picture_is_not_depth(name, zoom):
    matrices = [np.eye(3), moved(paper.SHAPE, zoom=zoom)]
    f, g = as_bytes(views(picture(name), matrices, paper.SHAPE), 1)
    pair = ego.estimate_pair(f, g, model="camera", fov=60)
    assert (pair.status, pair.solution) == ("ok", "planar")
    assert np.degrees(pair.camera.alpha) < 0.3


def test_slight_parallax_keeps_the_more_precise_plane():
    f, g = (paper.room_view(step, 0) for step in (0, 1))
    pair = ego.estimate_pair(f, g, model="camera", fov=paper.ROOM_FOV)
    assert (pair.status, pair.solution) == ("ok", "planar")
    assert paper.errors(pair.camera, CameraMotion(C=-1))[0] < 0.1


def test_a_tilted_plane_is_flagged_only_if_it_has_two_answers():
    ahead, miss = stepped(SLOPE, (-0.005, -0.003, 0.02))
    assert (ahead.status, ahead.usable) == ("unknown direction", True)
    assert miss > 20
    sideways, miss = stepped(SLOPE, (0.02, 0.003, 0))
    assert sideways.status == "ok"
    assert miss < 1


@pytest.mark.parametrize("length", [0.001, 0.002, 0.004])
@pytest.mark.parametrize("way", [(1, 0, 0), (0, 1, 0.3), (0.2, -0.2, 1)])
def test_faint_parallax_gives_the_direction_or_a_flag(length, way):
    pair, miss = stepped(LAYERS, length * np.array(way))
    assert pair.usable
    assert miss < 12 or pair.status == "unknown direction"


def test_a_narrow_view_needs_more_travel_for_a_direction():
    assert stepped(WALL, (0.0003, 0, 0.0003), fov=8)[0].status == "unknown direction"
    pair, miss = stepped(WALL, (0.002, 0, 0.002))
    assert pair.status == "ok"
    assert miss < 3
