from dataclasses import replace

import numpy as np
import pytest

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings

SHAPE = (60, 80)


@pytest.fixture
def drift():
    """A steady drift of (2, -1) px and half a slice, but for a mistake in frame 3."""
    matrices = np.array([maps.shift(2 * t, -t) for t in range(7)])
    matrices[3] = maps.shift(30, 20)
    z_shifts = np.array([0, 0.5, 1, 9, 2, 2.5, 3])
    status = ("ok",) * 4 + ("blank", "ok", "ok")
    return Motion(matrices, SHAPE, z_shifts=z_shifts, status=status, uncertainty=np.ones(7))


def test_an_excluded_frame_lies_between_its_usable_neighbours(drift):
    edited = drift.excluded(3)
    np.testing.assert_allclose(edited.matrices, [maps.shift(2 * t, -t) for t in range(7)])
    np.testing.assert_allclose(edited.z_shifts, np.arange(7) / 2)
    assert (edited.status[3], edited.usable[3]) == ("excluded by user", False)
    assert np.isnan(edited.uncertainty).nonzero()[0].tolist() == [3]
    assert drift.matrices[3, 0, 2] == 30


def test_nothing_is_interpolated_across_a_cut(drift):
    edited = replace(drift, segments=[0, 0, 0, 0, 1, 1, 1]).excluded(3)
    np.testing.assert_array_equal(edited.matrices[3], drift.matrices[2])


def test_the_table_shows_what_was_typed_and_a_turn_stays_rigid(drift):
    edited = replace(drift, pixel_size=(1, 3)).corrected(3, rotation=20, shift_x=6)
    edited = edited.corrected(3, shift_z=1.5)
    row = edited.table().loc[3]
    values = row[["shift_x_px", "shift_y_px", "shift_z_slices", "rotation_deg"]].tolist()
    assert values == pytest.approx([6, 20, 1.5, 20])
    assert (row["status"], edited.usable[3]) == ("set by user", True)
    turn = np.diag([3, 1]) @ edited.matrices[3, :2, :2] @ np.diag([1 / 3, 1])
    np.testing.assert_allclose(turn @ turn.T, np.eye(2), atol=1e-12)
    assert edited.table().loc[4, "rotation_deg"] == pytest.approx(10)


def test_the_reference_stays_in_place_or_is_replaced(drift):
    moved = drift.corrected(0, shift_x=1).corrected(3, shift_x=5, shift_y=-3)
    np.testing.assert_allclose(moved.matrices[:4, 0, 2], [0, 1, 3, 5])
    np.testing.assert_allclose(moved.restored(0).matrices[:4, 0, 2], [0, 2, 4, 6])
    replaced = drift.excluded(0)
    assert replaced.reference == 1
    np.testing.assert_allclose(replaced.matrices[:3, 0, 2], [0, 0, 2])
    np.testing.assert_allclose(replaced.z_shifts[:3], [0, 0, 0.5])


def test_edits_survive_the_file_and_can_be_taken_back_there(drift, tmp_path):
    measured = replace(drift, fov=60, camera_path=replace(drift, fov=60)._path)
    edited = measured.excluded([0, 3]).corrected(5, rotation=3)
    edited.save(tmp_path / "edited.json")
    loaded = Motion.load(tmp_path / "edited.json")
    assert loaded == edited
    assert loaded.restored() == loaded.restored(3).restored([5, 0]) == measured


@pytest.mark.parametrize(
    "edit",
    [
        lambda motion: motion.excluded([3, 4]),
        lambda motion: motion.excluded([0]),
        lambda motion: motion.corrected(3, shift_x=6, shift_y=-3, rotation=5).excluded(6),
        lambda motion: motion.corrected(0, shift_y=4, rotation=-7),
    ],
)
def test_the_camera_path_is_that_of_the_edited_matrices(drift, edit):
    plain = replace(drift, fov=60, settings=Settings(model="rigid"), status=())
    expected, edited = edit(plain), edit(replace(plain, camera_path=plain._path))
    np.testing.assert_allclose(edited.poses, expected.poses, atol=1e-9)
    np.testing.assert_allclose(edited.camera_path.travel, expected._path.travel, atol=1e-9)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda motion: motion.excluded(7), "not a frame"),
        (lambda motion: motion.restored(1.5), "not a frame"),
        (lambda motion: motion.excluded(range(7)), "No usable frame"),
        (lambda motion: motion.corrected(1, shift_x=np.nan), "shift_x must be a number"),
        (lambda motion: motion.corrected([1, 2], shift_x=0), "one frame"),
    ],
)
def test_bad_edits_are_refused(drift, edit, message):
    with pytest.raises(ValueError, match=message):
        edit(drift)
