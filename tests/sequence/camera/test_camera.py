from dataclasses import replace
from functools import cache

import dask
import dask.array as da
import numpy as np
import pytest
from rooms import FOV, LAYERS, SHAPE, SLOPE, WALL, film, flight, step_errors
from scenes import as_bytes, picture
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.motion.verdict_text import verdict
from napari_egomotion.sequence.graph import pose_graph
from napari_egomotion.solver.status import MotionWarning

POSES = flight(8)
SCENES = {"wall": WALL, "slope": SLOPE, "two layers": LAYERS[:2], "three layers": LAYERS}


@cache
def frames(scene):
    return film(SCENES[scene], POSES)


@cache
def measured(scene, model="camera"):
    return ego.estimate(frames(scene), model=model, fov=FOV)


@pytest.mark.parametrize(
    ("scene", "model", "solution"),
    [
        ("wall", "camera", "planar"),
        ("slope", "camera", "planar"),
        ("slope", "homography", "planar"),
        ("two layers", "camera", "depth"),
        ("three layers", "camera", "depth"),
    ],
)
def test_poses_match_the_rendered_ones(scene, model, solution):
    motion = measured(scene, model)
    turns, directions = step_errors(motion.poses, POSES)
    assert turns.max() < 0.03
    assert directions.max() < 1.5
    # In each scene the typical depth is 1.
    np.testing.assert_allclose(motion.poses[:, :3, 3], POSES[:, :3, 3], atol=0.004)
    assert list(motion.table().solution) == ["none"] + [solution] * 7
    assert set(motion.status) == {"ok"}


def test_parallax_is_reported_only_where_there_is_depth():
    assert measured("slope").table().parallax_px[1:].max() < 0.1
    assert measured("three layers").table().parallax_px[1:].min() > 0.25


def test_tracks_place_the_frames_where_parallax_is_too_strong_for_a_matrix():
    poses = flight(8, travel=(0.035, -0.004, 0.01))
    motion = ego.estimate(film(LAYERS, poses), model="camera", fov=FOV)
    turns, directions = step_errors(motion.poses, poses)
    assert motion.usable.all()
    assert motion.table().parallax_px[1:].min() > 1
    assert turns.max() < 0.03
    assert directions.max() < 0.4


def test_quadratic_matrices_are_the_psi_of_its_steps():
    motion, lens = measured("wall", "quadratic"), intrinsics(SHAPE, FOV)
    assert step_errors(motion.poses, POSES)[0].max() < 0.1
    for t in range(1, len(motion)):
        step = motion.matrices[t] @ np.linalg.inv(motion.matrices[t - 1])
        psi = lens @ motion.camera(t - 1, t).psi @ np.linalg.inv(lens)
        assert maps.distance(step, psi, SHAPE) < 1e-8


@pytest.mark.parametrize("scene", ["slope", "three layers"])
def test_quadratic_warns_once_of_tilt_and_depth(scene):
    with pytest.warns(MotionWarning, match='model="camera"') as caught:
        ego.estimate(frames(scene)[:4], model="quadratic", fov=FOV)
    assert len(caught) == 1


def test_two_answers_that_no_other_view_settles_are_flagged():
    poses = flight(2, travel=(-0.005, -0.003, 0.02))
    motion = ego.estimate(film(SLOPE, poses), model="camera", fov=FOV)
    assert motion.status == ("ok", "unknown direction")


def test_a_pure_rotation_has_no_direction_and_is_usable():
    poses = flight(6, travel=(0, 0, 0))
    motion = ego.estimate(film(LAYERS, poses), model="camera", fov=FOV)
    assert motion.status[1:] == ("unknown direction",) * 5
    assert motion.usable.all()
    assert set(motion.table().solution[1:]) == {"planar"}
    assert step_errors(motion.poses, poses)[0].max() < 0.02
    assert np.abs(motion.poses[:, :3, 3]).max() < 5e-4


@pytest.mark.parametrize("travel", [0, 1])
@pytest.mark.parametrize(("right", "down"), [(4, 0), (0, 3), (1, 1)])
def test_a_moving_object_is_not_parallax(travel, right, down):
    poses = flight(6, travel=travel * np.array([0.012, -0.004, 0.01]))
    stack = film(WALL, poses)
    for t, frame in enumerate(stack):
        frame[40 + down * t :, 60 + right * t :][:70, :80] = 255 * picture("astronaut")[50:120, :80]
    motion = ego.estimate(stack, model="camera", fov=FOV)
    assert "depth" not in set(motion.table().solution)
    assert step_errors(motion.poses, poses)[0].max() < 0.03


def test_depth_is_carried_across_tasks_whatever_the_chunks():
    poses = flight(20, turn=(0.05, 0.05, 0.1), travel=(0.006, 0, 0.013))
    stack = film(LAYERS, poses)
    motion = ego.estimate(stack, model="camera", fov=FOV)
    found, true = (
        np.linalg.norm(np.diff(p[:, :3, 3], axis=0), axis=1) for p in (motion.poses, poses)
    )
    np.testing.assert_allclose(found / true, np.median(found / true), rtol=0.06)
    with dask.config.set(scheduler="sync"):
        assert ego.estimate(da.from_array(stack, (3, 90, 90)), model="camera", fov=FOV) == motion


def test_poses_are_relative_to_the_reference_and_pass_a_blank_frame():
    stack = frames("three layers").copy()
    stack[2] = 0
    with pytest.warns(MotionWarning, match="1 blank"):
        motion = ego.estimate(stack, model="camera", fov=FOV, reference=5)
    truth = np.linalg.inv(POSES[5]) @ POSES
    truth[:, :3, 3] /= 1 - POSES[5, 2, 3]
    np.testing.assert_array_equal(motion.poses[5], np.eye(4))
    np.testing.assert_allclose(motion.poses[motion.usable], truth[motion.usable], atol=0.003)
    np.testing.assert_allclose(motion.poses[2], truth[2], atol=0.01)
    assert motion.table().solution[2] == "none"


def test_poses_start_again_at_a_cut():
    stack = np.concatenate([frames("three layers"), film(WALL, POSES, "astronaut")])
    with pytest.warns(MotionWarning, match="2 segments"):
        motion = ego.estimate(stack, model="camera", fov=FOV)
    np.testing.assert_allclose(motion.poses, np.concatenate([POSES, POSES]), atol=0.004)
    with pytest.raises(ValueError, match="cut lies between frames 7 and 8"):
        motion.camera(7, 8)


@pytest.mark.parametrize("model", ["homography", "camera", "quadratic"])
def test_endless_forward_travel_keeps_matrices_invertible_and_steps_right(model, monkeypatch):
    count = 180 if model == "homography" else 40
    if model != "homography":
        # These models are slower, so they meet the limit sooner.
        monkeypatch.setattr(pose_graph, "_WORST_CONDITION", 50)
    y, x = np.indices((64, 80)) - np.array([28.2, 44.3])[:, None, None]
    outwards, around = np.log(np.hypot(x, y)), np.abs(np.arctan2(y, x)) + 3 + 5 * (y > 0)
    places = (20 * np.array([outwards - 0.15 * t, around]) for t in range(count))
    stack = as_bytes(
        [ndimage.map_coordinates(picture(), p, order=1, mode="mirror") for p in places], 1
    )
    with pytest.warns(MotionWarning, match="2 segments") as caught:
        motion = ego.estimate(stack, model=model, fov=FOV)
    assert model == "homography" or "not from a cut" in str(caught[0].message)
    assert np.isfinite(np.linalg.inv(motion.matrices)).all()
    # The published flow is of first order in the zoom.
    truth = -np.expm1(0.15) if model == "quadratic" else np.expm1(-0.15)
    right = np.abs(motion.table().C[1:] - truth) < 0.01
    # Only a camera model measures the step across the restart.
    assert (~right).sum() == (model == "homography")
    assert np.isfinite(motion.poses).all()


def test_the_field_of_view_comes_from_the_options_or_the_file():
    stack = frames("wall")[:2]
    stated = replace(as_stack(stack), fov=50.0)
    assert ego.estimate(stated, model="camera").fov == 50
    assert ego.estimate(stated, model="homography", focal_length=112).fov == pytest.approx(90)
    assert ego.estimate(replace(stated, fov=170.0), model="homography").fov is None
    with pytest.raises(ValueError, match="needs the field of view"):
        ego.estimate(stack, model="camera")
    with pytest.raises(ValueError, match="not both"):
        ego.estimate(stack, fov=60, focal_length=100)
    with pytest.raises(ValueError, match="fov must be"):
        ego.estimate(stack, fov=-1)


def test_a_missing_field_of_view_is_estimated_if_the_camera_turns():
    poses = flight(16, turn=(0.4, 0.8, 0.3), travel=(0.02, -0.004, 0.01))
    with pytest.raises(ValueError, match="pass fov=") as refusal:
        ego.estimate(film(LAYERS, poses), model="camera")
    assert float(str(refusal.value).rpartition("=")[2]) == pytest.approx(FOV, abs=2)


def test_a_scene_with_depth_is_judged_by_its_path():
    motion = ego.estimate(
        film(LAYERS, flight(8, travel=(0.035, -0.004, 0.01))), model="camera", fov=FOV
    )
    assert motion.uncertainty.max() > 1
    assert not verdict(motion).alert
    assert "travelled 0.25 times the scene's depth" in verdict(motion).text
    assert np.degrees(motion.camera_path.direction_error[1:]).max() < 2


def test_a_camera_motion_survives_its_file(tmp_path):
    motion = measured("three layers")
    motion.save(tmp_path / "a.json")
    loaded = ego.Motion.load(tmp_path / "a.json")
    assert loaded == motion
    assert loaded.table().equals(motion.table())
    assert loaded != measured("two layers")
