"""Files laid out as ScanImage's specification says. Each page holds its own number."""

import os
import pickle
import struct

import numpy as np
import pytest
import tifffile

import napari_egomotion as ego

VOLUMES = {"hStackManager.enable": "true", "hStackManager.actualNumSlices": 3}
VOLUMES |= {"hStackManager.zs": "[0 10 20]", "hStackManager.numFramesPerVolume": 3}
TWO_CHANNELS = {"hChannels.channelSave": "[1;3]", "hChannels.channelName": "{'GCaMP' 'b' 'tdT'}"}


def write(path, pages, settings=None, *, version=4, stamp=lambda frame: frame / 20):
    settings = {"hChannels.channelSave": 1, "hStackManager.framesPerSlice": 1} | (settings or {})
    channels = 1 + (";" in str(settings["hChannels.channelSave"]))
    static = "".join(f"SI.{key} = {value}\n" for key, value in settings.items()).encode() + b"\0"
    content = bytearray(struct.pack("<2sHHHQ", b"II", 43, 8, 0, 32 + len(static)))
    content += struct.pack("<4I", 0x07030301, version, len(static), 0) + static
    for page in pages:
        frame = page // channels
        text = f"frameNumbers = {frame + 1}\nframeTimestamps_sec = {stamp(frame):.6f}\n"
        at, ratio = len(content) + 16 + 14 * 20, 20_000 + 2**32
        shorts = {256: 9, 257: 8, 258: 16, 259: 1, 262: 1, 277: 1, 296: 3, 339: 2}
        tags = [(code, 3, 1, value) for code, value in shorts.items()]
        tags += [(270, 2, 96, at), (273, 16, 1, at + 96), (279, 16, 1, 144)]
        tags += [(282, 5, 1, ratio), (283, 5, 1, ratio), (305, 2, len(static), 32)]
        content += struct.pack("<Q", 14) + b"".join(struct.pack("<HHQQ", *x) for x in sorted(tags))
        content += (
            struct.pack("<Q96s", at + 240, text.encode()) + np.full(72, page, "<i2").tobytes()
        )
    path.write_bytes(content)
    return path


def numbers(stack):
    return np.asarray(pickle.loads(pickle.dumps(stack.data)))[..., 0, 0].tolist()


@pytest.mark.parametrize("asked", [3, 5, 100, "Inf"])
def test_the_pages_count_and_not_what_was_asked_for(tmp_path, asked):
    settings = TWO_CHANNELS | {"hStackManager.framesPerSlice": asked}
    stack = ego.open_stack(write(tmp_path / "a.tif", range(11), settings))
    assert (stack.axes, stack.channel_names) == ("TCYX", ("GCaMP", "tdT"))
    assert (stack.pixel_size, stack.unit) == ((0.5, 0.5), "um")
    assert numbers(stack) == np.arange(10).reshape(5, 2).tolist()
    np.testing.assert_allclose(stack.times, np.arange(5) / 20)


@pytest.mark.parametrize(
    "settings",
    [
        VOLUMES | {"hStackManager.numFramesPerVolumeWithFlyback": 4},
        {"hStackManager.numSlices": 3, "hStackManager.zs": "[20 10 0]", "hFastZ.enable": "true"}
        | {"hFastZ.discardFlybackFrames": "true", "hFastZ.numDiscardFlybackFrames": 1},
    ],
)
def test_volumes_lose_their_flyback_and_an_unfinished_last_one(tmp_path, settings):
    stack = ego.open_stack(write(tmp_path / "a.tif", range(28), settings | TWO_CHANNELS))
    assert (stack.axes, stack.z_step) == ("TZCYX", 10)
    assert numbers(stack) == np.arange(24).reshape(3, 4, 2)[:, :3].tolist()
    np.testing.assert_allclose(stack.times, [0, 0.2, 0.4])


def test_slices_that_were_set_but_not_enabled_are_time(tmp_path):
    settings = VOLUMES | {"hStackManager.enable": "false"}
    assert numbers(ego.open_stack(write(tmp_path / "a.tif", range(6), settings))) == [*range(6)]


def test_the_repeats_of_a_slice_are_time(tmp_path):
    settings = VOLUMES | {"hStackManager.framesPerSlice": 4, "hScan2D.logAverageFactor": 2}
    stack = ego.open_stack(write(tmp_path / "a.tif", range(6), settings))
    assert (stack.axes, numbers(stack)) == ("TZYX", [[0, 2, 4], [1, 3, 5]])


def test_a_pause_shows_in_the_times(tmp_path):
    path = write(tmp_path / "a.tif", range(40), stamp=lambda frame: frame + 9 * (frame > 20))
    assert ego.open_stack(path).times[[20, 21]].tolist() == [20, 30]


def test_a_run_is_joined_although_its_volumes_straddle_the_files(tmp_path):
    parts = [
        write(tmp_path / f"run_00001_{k + 1:05}.tif", range(8 * k, 8 * k + 8), VOLUMES)
        for k in range(3)
    ]
    whole = np.arange(24).reshape(8, 3).tolist()
    assert numbers(ego.open_stack(tmp_path)) == numbers(ego.open_stack(parts)) == whole
    assert numbers(ego.open_stack(parts[1])) == whole[3:5]
    with pytest.raises(ValueError, match="read from it"):
        ego.save(parts[2], ego.open_stack(parts), overwrite=True)
    parts[1].unlink()
    with pytest.raises(OSError, match="Part 2 of the run"):
        ego.open_stack(tmp_path)


def test_separate_acquisitions_are_joined_on_request(tmp_path):
    for k in range(2):
        write(tmp_path / f"trial_{k + 1:05}.tif", range(6), TWO_CHANNELS)
    with pytest.raises(ValueError, match='axes="TCYX"'):
        ego.open_stack(tmp_path)
    assert numbers(ego.open_stack(tmp_path, axes="TCYX")) == [[0, 1], [2, 3], [4, 5]] * 2


def test_an_early_release_keeps_its_settings_in_the_description(tmp_path):
    text = "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=1\r"
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for page in range(4):
            writer.write(np.full((8, 9), page, "u2"), description=text, metadata=None)
    assert numbers(ego.open_stack(tmp_path / "a.tif")) == [[0, 1], [2, 3]]


@pytest.mark.parametrize("lost", [1, 150, 300, 600])
def test_a_cut_file_is_refused(tmp_path, lost):
    path = write(tmp_path / "a.tif", range(8))
    os.truncate(path, path.stat().st_size - lost)
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack(path)


def test_a_later_version_is_named(tmp_path):
    with pytest.raises(OSError, match="version 5"):
        ego.open_stack(write(tmp_path / "a.tif", range(3), version=5))
