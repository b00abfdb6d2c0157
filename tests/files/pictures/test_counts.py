import imagecodecs
import numpy as np
import pytest

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.pictures.picture_reader import read_picture


def noise(white, *samples):
    values = np.random.default_rng(0).integers(0, white + 1, (2, 33, 40, *samples))
    values[:, 0, 0] = white
    return values.astype(np.min_scalar_type(white))


def assert_opens_as(folder, expected):
    np.testing.assert_array_equal(np.asarray(open_stack(folder)), expected, strict=True)


@pytest.mark.parametrize("white", [100, 255, 1023, 4095, 65535])
@pytest.mark.parametrize("magic", [2, 3, 5, 6])
def test_netpbm(tmp_path, magic, white):
    frames = noise(white, 3) if magic in (3, 6) else noise(white)
    for t, frame in enumerate(frames):
        binary = frame.astype(frame.dtype.newbyteorder(">")).tobytes()
        body = binary if magic > 3 else " ".join(map(str, frame.ravel())).encode()
        (tmp_path / f"{t}.ppm").write_bytes(b"P%d\n# 7 7\n40 33\n%d\n" % (magic, white) + body)
    assert_opens_as(tmp_path, frames)
    path = tmp_path / "1.ppm"
    assert read_picture(path).max() == np.iinfo(frames.dtype).max
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(OSError, match=r"1\.ppm is damaged"):
        np.asarray(open_stack(tmp_path))


@pytest.mark.parametrize("container", ["jp2", "j2k"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("bits", [8, 12, 16])
def test_jpeg_2000(tmp_path, bits, samples, container):
    frames = noise(2**bits - 1, *samples)
    for t, frame in enumerate(frames):
        content = imagecodecs.jpeg2k_encode(frame, codecformat=container, bitspersample=bits)
        (tmp_path / f"{t}.{container}").write_bytes(content)
    assert_opens_as(tmp_path, frames[..., 0] if samples == (2,) else frames)


def test_signed_jpeg_2000(tmp_path):
    frames = noise(4095).astype("i2") - 2000
    for t, frame in enumerate(frames):
        (tmp_path / f"{t}.jp2").write_bytes(imagecodecs.jpeg2k_encode(frame))
    assert_opens_as(tmp_path, frames)


def test_deep_grey_with_alpha(tmp_path):
    frames = noise(65535, 2)
    for t, frame in enumerate(frames):
        (tmp_path / f"{t}.png").write_bytes(imagecodecs.png_encode(frame))
    assert_opens_as(tmp_path, frames[..., 0])
    np.testing.assert_array_equal(read_picture(tmp_path / "0.png"), frames[0][..., [0, 0, 0, 1]])
