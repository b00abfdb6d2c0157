import numpy as np
import pytest
from skimage.transform import SimilarityTransform

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion

SHAPE = (41, 61)


def about_centre(degrees=0.0, scale=1.0, shift=(0, 0)):
    turn = SimilarityTransform(rotation=np.radians(degrees), scale=scale, translation=shift)
    return maps.shift(30, 20) @ turn.params @ maps.shift(-30, -20)


@pytest.mark.parametrize("seed", range(5))
def test_known_motions_are_read_back(seed):
    degrees, scale, x, y = np.random.default_rng(seed).uniform([-170, 0.5, -9, -9], [170, 2, 9, 9])
    row = Motion([np.eye(3), about_centre(degrees, scale, (x, y))], SHAPE).table().iloc[1]
    found = row[["rotation_deg", "scale", "shift_x_px", "shift_y_px"]].tolist()
    assert found == pytest.approx([degrees, scale, x, y])


def test_columns_with_and_without_calibration():
    matrices = [np.eye(3), maps.shift(4, 6)]
    table = Motion(matrices, SHAPE, times=[0, 2], pixel_size=(0.5, 2), unit="um").table()
    calibrated = ["time_s", "shift_x_um", "shift_y_um"]
    assert table.loc[1, calibrated].tolist() == [2, 8, 3]
    assert list(table.drop(columns=calibrated)) == list(Motion(matrices, SHAPE).table())
    assert set(table) >= {"frame", "uncertainty_px", "inlier_share", "residual", "status"}


def test_rotation_is_the_samples_where_pixels_are_not_square():
    stretch = np.diag([2.0, 1, 1])
    matrices = [np.eye(3), np.linalg.inv(stretch) @ about_centre(20) @ stretch]
    assert Motion(matrices, SHAPE, pixel_size=(1, 2)).table().rotation_deg[1] == pytest.approx(20)


def test_rotation_counts_whole_turns_from_the_reference():
    degrees = np.arange(-400, 401, 50)
    motion = Motion([about_centre(angle) for angle in degrees], SHAPE, reference=8)
    np.testing.assert_allclose(motion.table().rotation_deg, degrees, atol=1e-9)


def test_editing_a_table_leaves_the_motion_alone():
    motion = Motion([np.eye(3)], SHAPE, residual=[0.25])
    table = motion.table()
    table.loc[0, "residual"] = 1
    assert motion.residual[0] == 0.25
