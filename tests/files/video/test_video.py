import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import numpy as np
import pytest
from av.video.reformatter import VideoReformatter
from skimage import data

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.video import video_reader
from napari_egomotion.files.video.video_index import VideoIndex
from napari_egomotion.files.video.video_pixels import decoded_picture

COUNT = 60
SCENE = data.astronaut()
FRAMES = np.stack([SCENE[100:148, 100 + 2 * t : 164 + 2 * t] for t in range(COUNT)])
H264 = {"x264-params": "keyint=12:scenecut=0:bframes=2:b-adapt=0"}
OPEN_GROUPS = {"x264-params": H264["x264-params"] + ":open-gop=1"}
KINDS = {
    "h264.mp4": ("libx264", H264),
    "open-groups.mp4": ("libx264", OPEN_GROUPS),
    "refresh.mp4": ("libx264", {"x264-params": "keyint=12:intra-refresh=1:bframes=0"}),
    "h264.mkv": ("libx264", H264),
    "h264.ts": ("libx264", OPEN_GROUPS),
    "h264.avi": ("libx264", H264),
    "raw.h264": ("libx264", H264),
    "mpeg4.avi": ("mpeg4", {"g": "12", "bf": "2"}),
    "mpeg2.mpg": ("mpeg2video", {"g": "12", "bf": "2"}),
    "vp8.webm": ("libvpx", {"g": "12"}),
    "vp9.webm": ("libvpx-vp9", {"g": "12", "cpu-used": "8"}),
    "ffv1.mkv": ("ffv1", {"g": "1"}),
}


def write(path, codec="libx264", options=H264, *, prepare=None, stamps=None, muxer=None):
    with av.open(str(path), "w", options=muxer or {}) as container:
        stream = container.add_stream(codec, rate=25, options=options)
        stream.codec_context.height, stream.codec_context.width = FRAMES.shape[1:3]
        stream.codec_context.pix_fmt = "yuv420p"
        if prepare:
            prepare(stream)
        for picture in [*FRAMES, None]:
            frame = None if picture is None else av.VideoFrame.from_ndarray(picture, "rgb24")
            for packet in stream.encode(frame):
                if stamps is not None:
                    packet.pts = packet.dts = stamps[packet.pts]
                container.mux(packet)
    return path


def played(path):
    with av.open(str(path)) as container:
        frames = container.decode(video=0)
        return np.stack([decoded_picture(frame, "rgb24", VideoReformatter()) for frame in frames])


def assert_exact_in_any_order(stack, expected):
    assert stack.data.shape == expected.shape
    for t in np.random.default_rng(0).permutation(len(expected))[:25]:
        stack._source.close()
        np.testing.assert_array_equal(stack._source.read(t), expected[t])
    np.testing.assert_array_equal(np.asarray(stack.data), expected)


@pytest.fixture
def decoded(monkeypatch):
    """The numbers of the frames that are decoded, with little room to keep them."""
    numbers, decode = [], VideoIndex.decode

    def counting(index, entry):
        for number, frame in decode(index, entry):
            numbers.append(number)
            yield number, frame

    monkeypatch.setattr(VideoIndex, "decode", counting)
    monkeypatch.setattr(video_reader, "_CACHE_BYTES", 1)
    return numbers


@pytest.mark.parametrize("name", KINDS)
def test_exact_frames(tmp_path, name):
    path = write(tmp_path / name, *KINDS[name])
    stack = open_stack(path)
    assert_exact_in_any_order(stack, played(path))
    np.testing.assert_allclose(stack.times, np.arange(COUNT) / 25, atol=1e-3)


def test_irregular_and_repeated_timestamps(tmp_path):
    stamps = np.cumsum(np.random.default_rng(1).integers(0, 4, COUNT)).tolist()
    options = {"x264-params": "keyint=6:bframes=0"}
    path = write(tmp_path / "uneven.mkv", options=options, stamps=stamps)
    stack = open_stack(path)
    assert_exact_in_any_order(stack, played(path))
    np.testing.assert_allclose(stack.times, (np.array(stamps) - stamps[0]) / 25)


def test_trimmed_start(tmp_path):
    options = {"x264-params": "keyint=12:bframes=0"}
    path = write(tmp_path / "trimmed.mp4", options=options, stamps=range(-5, COUNT))
    assert len(open_stack(path)) == COUNT - 5
    assert_exact_in_any_order(open_stack(path), played(path))


@pytest.mark.parametrize("turns", [0, 1, 2, 3])
@pytest.mark.parametrize("mirror", [False, True])
def test_rotation_and_pixel_aspect(tmp_path, turns, mirror):
    def prepare(stream):
        stream.set_display_rotation(90 * turns, hflip=mirror)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    path = write(tmp_path / "turned.mp4", prepare=prepare)
    stack = open_stack(path)
    expected = np.rot90(played(path)[7], turns)[:, :: -1 if mirror else 1]
    np.testing.assert_array_equal(stack.data[7], expected)
    assert stack.pixel_size == pytest.approx((4 / 3, 1) if turns % 2 else (1, 4 / 3))
    luma = 16 + expected @ [0.299, 0.587, 0.114] * 219 / 255
    assert np.abs(stack._source.read_grey(7) - luma).mean() < 2


@pytest.mark.parametrize(
    ("layout", "axes", "dtype"), [("gray", "TYX", "u1"), ("yuv420p10le", "TYXS", "u2")]
)
def test_grey_and_deep_video(tmp_path, layout, axes, dtype):
    path = write(
        tmp_path / "a.mkv",
        "ffv1",
        {},
        prepare=lambda s: setattr(s.codec_context, "pix_fmt", layout),
    )
    stack = open_stack(path)
    assert (stack.axes, stack.data[3].compute().dtype) == (axes, dtype)
    green = np.atleast_3d(stack.data[3].compute()).mean(axis=-1) / np.iinfo(dtype).max
    assert np.abs(green - FRAMES[3].mean(axis=-1) / 255).mean() < 0.05


@pytest.mark.parametrize("keyint", [20, 1000])
@pytest.mark.parametrize("select", [lambda a: a, lambda a: (a[:, ::2] + 1).sum(axis=-1)])
def test_dask_decodes_each_frame_once(tmp_path, decoded, keyint, select):
    options = {"x264-params": f"keyint={keyint}:scenecut=0"}
    stack = open_stack(write(tmp_path / "a.mp4", options=options))
    decoded.clear()
    select(stack.data).compute(scheduler="threads", num_workers=4)
    assert sorted(decoded) == list(range(COUNT))


def test_two_runs_decode_each_frame_once(tmp_path, decoded):
    path = write(tmp_path / "a.mp4")
    source = pickle.loads(pickle.dumps(open_stack(path)._source))
    assert source.entry_points == [0, 12, 24, 36, 48]
    decoded.clear()
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda run: [source.read(t) for t in run], [range(24), range(24, COUNT)])
        np.testing.assert_array_equal(np.concatenate(list(runs)), played(path))
    assert sorted(decoded) == list(range(COUNT))


def test_stepping_backwards_reuses_frames(tmp_path, decoded, monkeypatch):
    monkeypatch.setattr(video_reader, "_CACHE_BYTES", 2**24)
    stack = open_stack(write(tmp_path / "a.mp4"))
    decoded.clear()
    for t in reversed(range(COUNT)):
        stack.data[t].compute()
    assert len(decoded) == COUNT


@pytest.mark.parametrize(
    ("name", "muxer"),
    [("a.mp4", {}), ("a.mp4", {"movflags": "faststart"}), ("a.mkv", {}), ("a.avi", {})],
)
def test_cut_video_is_refused(tmp_path, name, muxer):
    path = write(tmp_path / name, "mpeg4", {}, muxer=muxer)
    content = path.read_bytes()
    for share in (0.01, 0.3, 0.5, 0.7):
        path.write_bytes(content[: int(len(content) * share)])
        with pytest.raises(OSError, match=name):
            open_stack(path)


@pytest.mark.parametrize("name", ["notes.txt", "notes.mp4", "notes.tif"])
@pytest.mark.parametrize("content", ["", "not a video\n" * 500])
def test_other_files_are_refused(tmp_path, name, content):
    (tmp_path / name).write_text(content)
    with pytest.raises(OSError, match=name):
        open_stack(tmp_path / name)


def test_palette_survives_a_seek(tmp_path):
    path = tmp_path / "palette.avi"
    palette = np.random.default_rng(0).integers(0, 256, (256, 4), np.uint8)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("rawvideo", rate=25)
        stream.codec_context.height, stream.codec_context.width, stream.codec_context.pix_fmt = (
            *FRAMES.shape[1:3],
            "pal8",
        )
        for picture in FRAMES:
            frame = av.VideoFrame.from_ndarray((picture[..., 0].copy(), palette), "pal8")
            container.mux(stream.encode(frame))
    assert_exact_in_any_order(open_stack(path), palette[FRAMES[..., 0], 1:])
