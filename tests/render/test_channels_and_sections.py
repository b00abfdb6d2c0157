"""Motion along C and Z, and a calibration that is applied together with the drift."""

import numpy as np
import pytest
import tifffile
from scenes import error, moved, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.cli import main

SHAPE = (128, 144)
COLOURS = np.array(
    [np.eye(3), moved(SHAPE, 1.6, -0.7, 0.3, 1.01), moved(SHAPE, -2.2, 1.1, 0, 0.99)]
)
DRIFT = wander(5, SHAPE, 2, 0.5)


def left(planes):
    """The largest motion that remains between pictures, in pixels."""
    planes = np.asarray(planes).reshape(-1, *planes.shape[-2:])
    return error(ego.estimate(planes, model="affine").matrices, np.eye(3), planes.shape).max()


@pytest.fixture(scope="module")
def film():
    return np.array([views(picture(), COLOURS @ step, SHAPE) for step in DRIFT], np.float32)


@pytest.fixture(scope="module")
def calibration(film):
    return ego.estimate(film[0], axes="CYX", along="C", model="affine")


def test_channels_are_measured_and_moved_at_every_time(film, calibration, tmp_path):
    assert error(calibration.matrices, COLOURS, SHAPE).max() < 0.03
    calibration.save(tmp_path / "beads.json")
    aligned = np.asarray(ego.stabilize(film, ego.Motion.load(tmp_path / "beads.json"), axes="TCYX"))
    assert left(aligned[3, :, 8:-8, 8:-8]) < 0.05


@pytest.mark.parametrize("channel", [0, 2])
def test_drift_and_channels_are_undone_together(film, calibration, channel):
    motion = ego.estimate(film, axes="TCYX", channel=channel, model="affine")
    steady = np.asarray(
        ego.stabilize(film, motion, channels=calibration, border="crop", axes="TCYX")
    )
    assert steady.shape[-2:] == ego.correction(motion, channels=calibration, border="crop").shape
    assert steady.min() > 0
    assert left(steady) < 0.05


def test_a_calibration_that_does_not_fit_is_refused(film, calibration):
    motion = ego.Motion(DRIFT, SHAPE)
    with pytest.raises(ValueError, match="3 channels"):
        ego.stabilize(film[:, :2], motion, channels=calibration, axes="TCYX")
    with pytest.raises(ValueError, match="along='C'"):
        ego.stabilize(film, motion, channels=motion, axes="TCYX")


def test_sections_are_measured_and_moved_in_every_channel(film):
    motion = ego.estimate(film, axes="ZCYX", along="Z", channel=0)
    assert error(motion.matrices, DRIFT, SHAPE).max() < 0.03
    aligned = np.asarray(ego.stabilize(film, motion, axes="ZCYX"))
    assert max(left(aligned[:, c, 16:-16, 16:-16]) for c in (0, 1)) < 0.08


def test_a_missing_axis_is_named(film):
    with pytest.raises(ValueError, match="along"):
        ego.estimate(film, axes="TZYX", along="C")


def test_the_command_calibrates_and_applies(film, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("beads.tif", film[0], imagej=True, metadata={"axes": "CYX"})
    tifffile.imwrite("cells.tif", film, imagej=True, metadata={"axes": "TCYX"})
    assert main(["estimate", "beads.tif", "--along", "C", "--model", "affine", "--report"]) == 0
    assert main(["stabilize", "beads.tif", "--motion", "beads.motion.json", "--report"]) == 0
    with tifffile.TiffFile("beads.stabilized.ome.tif") as written:
        assert written.series[0].axes == "CYX"
    line = "stabilize cells.tif --channel 0 --channels beads.motion.json --border crop --report"
    assert main(line.split()) == 0
    steady = tifffile.imread("cells.stabilized.ome.tif")
    assert left(steady) < 0.05


def test_sections_of_several_sizes_are_padded_and_the_padding_is_not_measured(film, tmp_path):
    for k, plane in enumerate(film[:, 0]):
        tifffile.imwrite(tmp_path / f"{k}.tif", plane[: 128 - 7 * k, : 116 + 7 * k] + 5)
    stack = ego.open_stack(tmp_path)
    assert stack.frame_shape == SHAPE
    assert error(ego.estimate(stack, along="Z").matrices, DRIFT, SHAPE).max() < 0.05
