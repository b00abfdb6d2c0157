import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from rooms import FOV, SHAPE, flight
from scenes import moved
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry.camera import CameraMotion, intrinsics
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings


def over(plane, poses, **fields):
    lens = intrinsics(SHAPE, FOV)
    views = poses[:, :3, :3].swapaxes(1, 2) @ (np.eye(3) - poses[:, :3, 3:] * np.array(plane))
    return Motion(lens @ views @ np.linalg.inv(lens), SHAPE, fov=FOV, **fields)


@pytest.mark.parametrize("seed", range(12))
def test_homographies_of_any_plane_give_the_poses_back(seed):
    rng = np.random.default_rng(seed)
    poses = flight(12, rng.normal(0, 2, 3), rng.normal(0, 0.02, 3), seed)
    motion = over((*rng.uniform(-1.5, 1.5, 2), 1), poses)
    np.testing.assert_allclose(motion.poses, poses, atol=1e-6)
    assert not copy.deepcopy(motion).poses.flags.writeable


def test_the_motion_between_frames_counts_in_the_first_ones_depth():
    poses = np.tile(np.eye(4), (3, 1, 1))
    poses[:, 2, 3] = 0, 0.5, 0.75
    motion = over((0, 0, 1), poses)
    found = [motion.camera(*pair).C for pair in [(0, 1), (1, 2), (0, -1), (2, 0), (1, 1)]]
    np.testing.assert_allclose(found, [-0.5, -0.5, -0.75, 3, 0], atol=1e-9)
    np.testing.assert_allclose(motion.table().C, [0, -0.5, -0.5], atol=1e-9)
    with pytest.raises(ValueError, match="not a frame"):
        motion.camera(0, 3)


def test_pan_is_right_tilt_is_up_and_roll_is_clockwise():
    poses = np.tile(np.eye(4), (2, 1, 1))
    poses[1, :3, :3] = Rotation.from_euler("YXZ", [10, 5, 3], degrees=True).as_matrix()
    row = over((0, 0, 1), poses).table().iloc[1]
    np.testing.assert_allclose([row.pan_deg, row.tilt_deg, row.roll_deg], [10, 5, 3])
    # The picture goes the other way.
    assert row.shift_x_px < 0 < row.shift_y_px
    assert row.rotation_deg < 0


def test_a_simple_model_gives_travel_and_roll_but_no_columns_unasked():
    matrices = [np.eye(3), moved(SHAPE, x=-11.2), moved(SHAPE, degrees=-4, zoom=2)]
    motion = Motion(matrices, SHAPE, fov=90, settings=Settings(model="similarity"))
    np.testing.assert_allclose(motion.poses[1:, :3, 3], [[0.1, 0, 0], [0, 0, 0.5]], atol=1e-12)
    assert np.degrees(motion.camera(0, 2).beta) == pytest.approx(4)
    assert "pan_deg" not in motion.table()


def test_poses_without_a_field_of_view_are_a_clear_error(tmp_path):
    motion = Motion([np.eye(3)] * 2, SHAPE)
    with pytest.raises(ValueError, match="field of view"):
        motion.export(tmp_path / "a.tum", format="tum")
    with pytest.raises(ValueError, match="table, poses, tum"):
        motion.export(tmp_path / "a.tum", format="kitti")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("times", "stamps"), [([0, 0.5, 1, 2], [0, 0.5, 2]), ([0, 0, 1, 2], [0, 1, 3])]
)
def test_exported_poses_read_back(times, stamps, tmp_path):
    poses = flight(4, turn=(3, 2, 1))
    motion = replace(over((0, 0, 1), poses), times=times, status=("ok", "ok", "blank", "ok"))
    motion.export(tmp_path / "a.tum", format="tum")
    motion.export(tmp_path / "a.csv", format="poses")
    motion.export(tmp_path / "table.csv")
    tum, csv = np.loadtxt(tmp_path / "a.tum"), pd.read_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(tum[:, 0], stamps)
    for rows, truth in ((tum[:, 1:], poses[motion.usable]), (np.array(csv.iloc[:, 2:9]), poses)):
        np.testing.assert_allclose(rows[:, :3], truth[:, :3, 3], atol=1e-8)
        turns = Rotation.from_quat(rows[:, 3:]).as_matrix()
        np.testing.assert_allclose(turns, truth[:, :3, :3], atol=1e-8)
    assert set(pd.read_csv(tmp_path / "table.csv")) > set(motion.table())


@pytest.mark.parametrize("degrees", [0, 0.001, 3])
def test_the_table_has_the_camera_motion_of_each_step(degrees):
    rng = np.random.default_rng(0)
    poses = np.tile(np.eye(4), (12, 1, 1))
    poses[1:, :3, :3] = Rotation.from_rotvec(rng.normal(0, degrees, (11, 3)), True).as_matrix()
    poses[1:, :3, 3] = rng.normal(0, 0.05, (11, 3))
    motion = over((0.3, -0.2, 1), poses, segments=[0] * 7 + [1] * 5)
    columns = motion.table()[["theta_deg", "alpha_deg", "beta_deg", "A", "B", "C"]].to_numpy()
    assert not columns[[0, 7]].any()
    for t in (*range(1, 7), *range(8, 12)):
        step = motion.camera(t - 1, t)
        listed = CameraMotion(*np.radians(columns[t, :3]), *columns[t, 3:])
        np.testing.assert_allclose(listed.psi, step.psi, atol=1e-12)
        assert listed.alpha == pytest.approx(step.alpha, abs=1e-12)
