"""Streams that were joined, begun late, or cut."""

from fractions import Fraction

import av
import numpy as np
import pytest

import napari_egomotion as ego
from napari_egomotion.stacks.stack import read_frame

RATE = 48000


def clip(path, levels, *, start=0, codec="libx264", beep=None, marked=True):
    """Flat frames at 25 a second, from `start` seconds. The sound sets in at the frame `beep`."""
    options = {"mpegts_flags": "initial_discontinuity"} if marked and path.suffix == ".ts" else {}
    with av.open(str(path), "w", options=options) as file:
        keys = {} if codec == "mjpeg" else {"g": "20", "sc_threshold": "0"}
        video = file.add_stream(codec, 25, keys)
        video.codec_context.width = video.codec_context.height = 64
        video.codec_context.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        audio = None if beep is None else file.add_stream("aac", RATE, layout="mono")
        noise = np.random.default_rng(0).integers(0, 200, (len(levels), 16, 64, 3))
        for t, level in enumerate(levels):
            picture = np.full((64, 64, 3), level, np.uint8)
            picture[:16] = noise[t]
            frame = av.VideoFrame.from_ndarray(picture, "rgb24")
            frame.pts, frame.time_base = 25 * start + t, Fraction(1, 25)
            file.mux(video.encode(frame))
            if audio:
                wave = np.sin(np.arange(RATE // 25, dtype="f4") * np.pi / 12)[None] * (t >= beep)
                sound = av.AudioFrame.from_ndarray(wave, "fltp", "mono")
                sound.sample_rate, sound.time_base = RATE, Fraction(1, RATE)
                sound.pts = (25 * start + t) * RATE // 25
                file.mux(audio.encode(sound))
        for stream in file.streams:
            file.mux(stream.encode(None))
    return path.read_bytes()


def lag(path):
    """Of the beep behind the first bright frame, in seconds."""
    with av.open(str(path)) as file:
        flash = next(x.time for x in file.decode(video=0) if x.to_ndarray()[40, 40] > 128)
    with av.open(str(path)) as file:
        return next(x.time for x in file.decode(audio=0) if x.to_ndarray().max() > 0.5) - flash


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
@pytest.mark.parametrize("starts", [(10, 1), (1, 1), (1, 500)])
def test_no_frame_is_lost_where_the_clock_jumps(tmp_path, starts, codec, marked):
    levels = np.arange(60).reshape(2, 30) * 4
    parts = (
        clip(tmp_path / "part.ts", part, start=start, codec=codec, marked=marked)
        for part, start in zip(levels, starts, strict=True)
    )
    (tmp_path / "both.mts").write_bytes(b"".join(parts))
    stack = ego.open_stack(tmp_path / "both.mts")
    np.testing.assert_allclose(stack.times, np.arange(60) / 25, atol=1e-6)
    for order in np.s_[::-7], np.s_[:]:
        shown = [read_frame(stack, t)[48, 32, 1] for t in range(60)[order]]
        np.testing.assert_allclose(shown, levels.ravel()[order], atol=1.9)


@pytest.mark.parametrize("start", [1, 500])
def test_sound_stays_in_step_after_a_jump(tmp_path, start):
    first = clip(tmp_path / "a.ts", [0] * 30, start=10, beep=99)
    second = clip(tmp_path / "b.ts", [0] * 15 + [255] * 15, start=start, beep=15)
    (tmp_path / "both.ts").write_bytes(first + second)
    ego.save(tmp_path / "out.mp4", tmp_path / "both.ts")
    assert abs(lag(tmp_path / "out.mp4")) < 0.04


def test_sound_stays_in_step_in_a_stream_that_begins_between_key_frames(tmp_path):
    whole = clip(tmp_path / "a.ts", [0] * 45 + [255] * 15, beep=45)
    (tmp_path / "late.ts").write_bytes(whole[len(whole) // 8 // 188 * 188 :])
    stack = ego.open_stack(tmp_path / "late.ts")
    assert len(stack) == 40
    ego.save(tmp_path / "out.mp4", stack.data + 0, like=stack)
    assert abs(lag(tmp_path / "out.mp4")) < 0.04


@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("name", ["a.avi", "a.mkv"])
def test_a_short_clip_without_its_end_is_refused(tmp_path, name, zeroed):
    whole = clip(tmp_path / name, range(0, 200, 20), codec="mjpeg")
    assert len(ego.open_stack(tmp_path / name)) == 10
    kept = whole[: 4 * len(whole) // 5]
    (tmp_path / name).write_bytes(kept.ljust(len(whole) * zeroed, b"\0"))
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack(tmp_path / name)


def test_colour_is_read_and_saved_where_h264_has_it(tmp_path):
    def place(wave):
        return -np.angle(np.fft.rfft(wave.astype(float))[2]) / (2 * np.pi) * 32

    film = np.full((3, 64, 128, 3), 128, np.uint8)
    film[..., 2] = 128 + 100 * np.cos(2 * np.pi * np.arange(128) / 32)
    ego.save(tmp_path / "a.mp4", film, quality="best")
    with av.open(str(tmp_path / "a.mp4")) as file:
        stored = next(file.decode(video=0)).to_ndarray()[64:80].reshape(32, 64)[16, 16:48]
    assert abs(place(stored)) < 0.1
    assert abs(place(np.asarray(ego.open_stack(tmp_path / "a.mp4"))[0, 32, 32:96, 2])) < 0.1
