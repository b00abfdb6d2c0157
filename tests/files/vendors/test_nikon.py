"""Nothing writes ND2, so a stand-in gives what nd2.ND2File would."""

import pickle
from contextlib import AbstractContextManager
from types import SimpleNamespace as Record

import cloudpickle
import nd2
import numpy as np
import pytest
from nd2.structures import Color, StagePosition, TimeStamp

import napari_egomotion as ego

FILM = np.random.default_rng(0).integers(1, 4000, (3, 2, 4, 2, 12, 16), dtype=np.uint16)


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(axes, array, *, stored=None, calibrated=True, timed=True, **planned):
        loops = sum(letter in "TPZ" for letter in axes)
        planes = array.reshape(-1, *array.shape[loops:])
        volume = Record(axesCalibration=(0.2, 0.3, 1.5), axesCalibrated=(calibrated,) * 3)
        looks = [("GFP", Color(0, 255, 51)), ("DAPI", Color(0, 0, 255))][: 1 + ("C" in axes)]
        channels = [Record(channel=Record(name=n, color=c), volume=volume) for n, c in looks]

        class File(AbstractContextManager):
            sizes = dict(zip(axes, array.shape, strict=True)) | planned
            attributes = Record(sequenceCount=stored or len(planes), compressionType=None)
            dtype, is_legacy, metadata = array.dtype, False, Record(channels=channels)
            experiment = (Record(type="TimeLoop", parameters=Record(periodMs=250)),)

            def __init__(self, path):
                pass

            def __exit__(self, *error):
                pass

            def read_frame(self, number):
                return planes[number]

            def frame_metadata(self, number):
                if not timed:
                    raise IndexError(number)
                position = Record(stagePositionUm=StagePosition(100 * number, 50, 0))
                return Record(channels=[Record(time=TimeStamp(0, number**2), position=position)])

        monkeypatch.setattr(nd2, "ND2File", File)
        (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + array.tobytes())
        return tmp_path / "a.nd2"

    return write


def test_each_position_has_its_own_pixels_times_and_origin(write):
    path = write("TPZCYX", FILM)
    with pytest.raises(ValueError, match="2 positions"):
        ego.open_stack(path)
    stack = ego.open_stack(path, position=1)
    assert (stack.axes, stack.unit, stack.channel_names) == ("TZCYX", "um", ("GFP", "DAPI"))
    assert (*stack.pixel_size, stack.z_step) == pytest.approx((0.3, 0.2, 1.5))
    assert stack._colours == ((0, 1, 0.2), (0, 0, 1))
    assert stack._origin == pytest.approx((50 - 5.5 * 0.3, 400 - 7.5 * 0.2))
    np.testing.assert_allclose(stack.times, [0, 0.128, 0.384])
    np.testing.assert_array_equal(stack.data, FILM[:, 1])
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(stack.data)), FILM[:, 1])


def test_colour_comes_red_first_and_no_calibration_is_made_up(write):
    bgr = FILM[:, 0, 0, 0, :, :, None] + np.arange(3, dtype=np.uint16)
    stack = ego.open_stack(write("TYXS", bgr, calibrated=False))
    assert (stack.axes, stack.pixel_size, stack._colours) == ("TYXS", None, None)
    np.testing.assert_array_equal(stack.data, bgr[..., ::-1])


def test_a_stopped_run_keeps_its_whole_time_points(write):
    stack = ego.open_stack(write("TPZCYX", FILM, stored=21, T=50), position=0)
    np.testing.assert_array_equal(stack.data, FILM[:2, 0])
    with pytest.raises(OSError, match="21 of 24 pictures"):
        ego.open_stack(write("PTZCYX", FILM, stored=21), position=0)


@pytest.mark.parametrize("stored", [3, 10**8])
def test_a_hundred_million_frames_are_refused(write, stored):
    with pytest.raises(OSError, match="limit"):
        ego.open_stack(write("TYX", FILM[:, 0, 0, 0], stored=stored, T=10**8))


def test_planes_that_are_only_promised_are_refused(write):
    with pytest.raises(OSError, match="too small"):
        ego.open_stack(write("TZYX", FILM[:, 0, :, 0], stored=3 * 10**8, Z=10**8))


def test_a_damaged_file_is_refused(tmp_path):
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(500))
    with pytest.raises(OSError, match="damaged"):
        ego.open_stack(tmp_path / "a.nd2")


def test_positions_without_time_are_the_tiles_of_a_scan(write):
    stack = ego.open_stack(write("PCYX", FILM[0, 0]))
    assert (stack.axes, stack.channel_names) == ("TCYX", ("GFP", "DAPI"))
    np.testing.assert_array_equal(stack.data, FILM[0, 0])
    np.testing.assert_array_equal(stack._places, [(50, 100 * k) for k in range(4)])
    path = write("ZPYX", FILM[:, 0, :, 0])
    with pytest.raises(ValueError, match="4 positions"):
        ego.open_stack(path)
    volumes = ego.open_stack(path, axes="TZYX")
    np.testing.assert_array_equal(volumes.data, FILM[:, 0, :, 0].swapaxes(0, 1))


def test_without_recorded_times_the_planned_interval_counts(write):
    stack = ego.open_stack(write("TYX", FILM[:, 0, 0, 0], timed=False))
    np.testing.assert_allclose(stack.times, [0, 0.25, 0.5])
    np.testing.assert_array_equal(stack.data, FILM[:, 0, 0, 0])


@pytest.mark.parametrize(
    ("axes", "index"), [("ZCYX", (0, 0)), ("CYX", (0, 0, 0)), ("YX", (0,) * 4)]
)
def test_a_file_without_time_opens_as_it_is(write, axes, index):
    stack = ego.open_stack(write(axes, FILM[index]))
    assert (stack.axes, stack.times, stack.pixel_size) == (axes, None, (0.3, 0.2))
    assert stack.channel_names == (("GFP", "DAPI") if "C" in axes else None)
    np.testing.assert_array_equal(stack.data, FILM[index])
