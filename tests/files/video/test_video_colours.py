import av
import numpy as np
import pytest

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.saving import save

UNTAGGED, BT709, BT601, BT2020 = 2, 1, 6, 9
WEIGHTS = {BT709: (0.2126, 0.0722), BT601: (0.299, 0.114), BT2020: (0.2627, 0.0593)}


def ramp(path, shape, tag, layout="yuv420p", full=False):
    """Write a lossless video of one hue, and return its luma."""
    luma = np.broadcast_to(np.linspace(60, 200, shape[1]).round(), shape)
    gain, dtype = (4, "<u2") if "10" in layout else (1, "u1")
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25)
        stream.codec_context.height, stream.codec_context.width, stream.codec_context.pix_fmt = (
            *shape,
            layout,
        )
        stream.codec_context.colorspace, stream.codec_context.color_range = tag, 1 + full
        for _ in range(2):
            frame = av.VideoFrame(shape[1], shape[0], layout)
            frame.colorspace, frame.color_range = tag, 1 + full
            for plane, value in zip(frame.planes, (luma, 110, 150), strict=True):
                padded = np.zeros(
                    (plane.height, plane.line_size // np.dtype(dtype).itemsize), dtype
                )
                padded[:, : plane.width] = value * gain
                plane.update(padded)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return luma


def by_the_standard(luma, matrix, full=False):
    red, blue = WEIGHTS[matrix]
    y = luma if full else (luma - 16) * 255 / 219
    u, v = np.array([110 - 128, 150 - 128]) * (1 if full else 255 / 224)
    r, b = y + 2 * (1 - red) * v, y + 2 * (1 - blue) * u
    return np.stack([r, (y - red * r - blue * b) / (1 - red - blue), b], axis=-1)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("layout", ["yuv420p", "yuv422p", "yuv444p", "yuv420p10le"])
@pytest.mark.parametrize(
    ("shape", "tag", "matrix"),
    [
        ((47, 63), UNTAGGED, BT601),
        ((720, 64), UNTAGGED, BT709),
        ((48, 1280), UNTAGGED, BT709),
        ((720, 64), BT601, BT601),
        ((48, 64), BT709, BT709),
        ((48, 64), BT2020, BT2020),
    ],
)
def test_decoding_follows_the_standard(tmp_path, shape, tag, matrix, layout, full):
    luma = ramp(tmp_path / "a.mkv", shape, tag, layout, full)
    read = np.asarray(open_stack(tmp_path / "a.mkv"))
    expected = by_the_standard(luma, matrix, full)
    if "10" in layout:
        read, expected = read / 257, expected * (1020 / 1023 if full else 1)
    assert np.abs(read - expected).max() < 0.55


@pytest.mark.parametrize(("tag", "matrix"), [(UNTAGGED, BT709), (BT601, BT601), (BT2020, BT2020)])
def test_saving_keeps_the_look(tmp_path, tag, matrix):
    luma = ramp(tmp_path / "a.mkv", (720, 64), tag)
    save(tmp_path / "b.mp4", tmp_path / "a.mkv", quality="best")
    with av.open(str(tmp_path / "b.mp4")) as container:
        assert next(container.decode(video=0)).colorspace in (matrix, BT709)
    error = np.asarray(open_stack(tmp_path / "b.mp4")) - by_the_standard(luma, matrix)
    assert np.abs(error.mean(axis=(0, 1, 2))).max() < 0.4


def test_colour_stays_in_its_place(tmp_path):
    planes = np.full((72, 64), 128, "u1")
    planes[48:] = np.random.default_rng(0).choice([100, 156], (24, 64))
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 25)
        stream.codec_context.height, stream.codec_context.width = 48, 64
        for _ in range(2):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv420p")))
        container.mux(stream.encode(None))
    bluish = (planes[48:60].reshape(24, 32) > 128).repeat(2, 0).repeat(2, 1)
    blue = np.asarray(open_stack(tmp_path / "a.mkv"))[0, ..., 2]
    np.testing.assert_array_equal(blue > 128, bluish)
