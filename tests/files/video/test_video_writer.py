import os
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest
from skimage import data

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.saving import save
from napari_egomotion.files.video.video_index import VideoIndex
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.stabilize import stabilize

SCENE = data.astronaut()
FRAMES = np.stack([SCENE[100:148, 100 + t : 164 + t] for t in range(75)])
BEEP = 1.5


def write_video(path, data, like, **options):
    save(path, data, like=like, overwrite=True, **options)


def film(path, sound=None, rate=48000):
    """Three seconds at 25 frames a second, silent until BEEP."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 25)
        stream.codec_context.height, stream.codec_context.width = FRAMES.shape[1:3]
        track = sound and container.add_stream(sound, rate, layout="mono")
        for picture in FRAMES:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode(None))
        if track:
            seconds = np.arange(3 * rate) / rate
            wave = (np.sin(3000 * seconds) * (seconds > BEEP) / 2).astype("f4")
            frame = av.AudioFrame.from_ndarray(wave[None], "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
            container.mux(track.encode(frame) + track.encode(None))
    return open_stack(path)


def heard(path):
    """The codec, and when the beep starts after the first picture."""
    with av.open(str(path)) as container:
        video, audio = container.streams.video[0], container.streams.audio[0]
        for frame in container.decode(audio):
            wave = np.abs(frame.to_ndarray()[0])
            if (loud := wave > (0.25 if wave.dtype.kind == "f" else 8000)).any():
                start = frame.time + loud.argmax() / frame.sample_rate
                return audio.codec_context.name, start - float(video.start_time * video.time_base)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.mp4"


@pytest.mark.parametrize("rows", [47, 720])
def test_colours_survive_and_odd_sides_grow(out, rows):
    colours = np.uint8([[200, 30, 40], [20, 180, 60], [30, 60, 220], [128, 128, 128]])
    stack = open_stack(colours[:, None, None] * np.ones((rows, 33, 1), np.uint8))
    write_video(out, stack.data, stack)
    back = np.asarray(open_stack(out))
    assert back.shape == (4, rows + rows % 2, 34, 3)
    assert np.abs(back - colours[:, None, None].astype(int)).max() <= 4


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (np.arange(5) * 1001 / 30000, np.arange(5) * 1001 / 30000),
        ([0, 0.03, 0.1, 0.12, 0.3], [0, 0.03, 0.1, 0.12, 0.3]),
        ([0, 0.1, 0.1, 0.3, 0.3], [0, 0.1, 0.2, 0.3, 0.4]),
        (np.arange(5) * 60, np.arange(5) / 25),
    ],
)
def test_timing_and_pixel_shape(out, times, expected):
    stack = replace(open_stack(FRAMES[:5]), times=np.array(times), pixel_size=(117, 128))
    write_video(out, stack, stack)
    back = open_stack(out)
    np.testing.assert_allclose(back.times, expected, atol=1e-9)
    assert back.pixel_size == pytest.approx((1, 128 / 117))


@pytest.mark.parametrize(
    ("name", "codec", "stored"),
    [("a.mp4", "aac", "aac"), ("a.ts", "aac", "aac"), ("a.mov", "pcm_s16le", "aac")],
)
def test_the_sound_stays_in_step(tmp_path, out, name, codec, stored):
    stack = film(tmp_path / name, codec)
    write_video(out, stack.data, stack)
    assert heard(out) == (stored, pytest.approx(heard(stack.path)[1], abs=0.003))
    part = replace(stack, data=stack.data[25:50], times=stack.times[25:50])
    write_video(out, part.data, part)
    assert heard(out)[1] == pytest.approx(heard(stack.path)[1] - 1, abs=0.003)
    with av.open(str(out)) as container:
        assert container.duration / av.time_base == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("limits", "shown"), [(None, [0, 85, 255]), ((0, 2000), [128, 255, 255])])
def test_one_range_serves_the_whole_clip(out, limits, shown):
    stack = open_stack(np.uint16([1000, 2000, 4000])[:, None, None] * np.ones((16, 16), "u2"))
    write_video(out, stack.data, stack, limits=limits)
    np.testing.assert_allclose(np.asarray(open_stack(out)).mean(axis=(1, 2, 3)), shown, atol=2)


@pytest.mark.parametrize("border", ["crop", "fill"])
def test_the_source_is_decoded_once(tmp_path, out, monkeypatch, border):
    stack, starts, decode = film(tmp_path / "a.mp4"), [], VideoIndex.decode
    monkeypatch.setattr(VideoIndex, "decode", lambda *call: starts.append(call) or decode(*call))
    motion = Motion([maps.shift(t % 3 - t, 0) for t in range(75)], stack.frame_shape)
    write_video(out, stabilize(stack, motion, smooth=8, border=border), stack)
    assert len(starts) == 1
    assert len(open_stack(out)) == 75


def test_cancelling_leaves_the_old_file(tmp_path, out):
    def progress(done, total):
        if done == 70:
            raise KeyboardInterrupt

    out.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_video(out, FRAMES, open_stack(FRAMES), progress=progress)
    assert list(tmp_path.iterdir()) == [out]
    assert out.read_text() == "old"


def test_refusals(tmp_path, out):
    stack, channels = film(tmp_path / "a.mp4"), open_stack(FRAMES, axes="TYXC")
    for arguments, options, cause in [
        ((stack.path, FRAMES, stack), {}, "read from it"),
        ((tmp_path / "a.gif", FRAMES, stack), {}, r"\.mp4"),
        ((out, FRAMES[:3], stack), {}, "75 frames"),
        ((out, FRAMES, channels), {}, "one channel"),
        ((out, FRAMES, stack), {"quality": 3}, "low, medium"),
        ((out, FRAMES, stack), {"fps": 0}, "fps must"),
        ((out, FRAMES, stack), {"limits": (3, 3)}, "limits must"),
    ]:
        with pytest.raises(ValueError, match=cause):
            write_video(*arguments, **options)
    assert list(tmp_path.iterdir()) == [stack.path]


@pytest.mark.parametrize(("rate", "codec"), [(8000, "aac"), (11025, "aac"), (16000, "mp3")])
def test_mp3_at_a_low_rate(tmp_path, out, rate, codec):
    stack = film(tmp_path / "a.mkv", "libmp3lame", rate)
    save(out, stack)
    name, beep = heard(out)
    assert name.startswith(codec)
    assert beep == pytest.approx(heard(stack.path)[1], abs=0.02)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such names")
def test_a_colon_in_a_relative_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("take12:30.mp4", FRAMES[:3])
    save("take12:31.mp4", "take12:30.mp4")
    assert len(open_stack("take12:31.mp4")) == 3


def test_tags_that_are_not_utf_8(tmp_path, out):
    path = film(tmp_path / "a.mkv", "aac").path
    content = path.read_bytes()
    assert b"Lavf" in content
    path.write_bytes(content.replace(b"Lavf", b"L\xe4vf"))
    save(out, path)
    assert len(open_stack(out)) == len(FRAMES)
