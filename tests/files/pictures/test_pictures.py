from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from skimage import data

from napari_egomotion.files.opening import as_stack, open_stack
from napari_egomotion.files.pictures.picture_reader import read_picture

PHOTO = data.astronaut()[100:140, 200:260]


def photograph(path, orientation=1, camera=None):
    exif = Image.Exif()
    exif[0x0112] = orientation
    if camera:
        exif[0x8769] = camera
    Image.fromarray(PHOTO).save(path, exif=exif)


def test_natural_order_and_stray_files(tmp_path):
    for t, name in enumerate(["é1.png", "É2.PNG", "é10.jpg", "é11.tif"]):
        Image.fromarray(PHOTO + t).save(tmp_path / name, format="TIFF" if t == 1 else "PNG")
    for name in ("._é1.png", "notes.txt", "Thumbs.db"):
        (tmp_path / name).write_text("not a frame")
    (tmp_path / "more.png").mkdir()
    stack = open_stack(tmp_path)
    assert (stack.axes, stack.path, stack.fov) == ("TYXS", tmp_path, None)
    np.testing.assert_array_equal(stack, [PHOTO + t for t in range(4)])
    listed = open_stack([tmp_path / "é10.jpg", str(tmp_path / "é1.png")])
    np.testing.assert_array_equal(listed, [PHOTO + 2, PHOTO])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, orientation):
    for name in ("a.jpg", "b.jpg"):
        photograph(tmp_path / name, orientation, {0xA405: 36})
    with Image.open(tmp_path / "a.jpg") as image:
        upright = ImageOps.exif_transpose(image)
    stack = open_stack(tmp_path)
    np.testing.assert_array_equal(stack.data[0], upright)
    grey = np.asarray(upright.convert("L"), float)
    assert np.abs(stack._source.read_grey(0) - grey).mean() < 1
    film_width = 24 if orientation > 4 else 36
    assert stack.fov == pytest.approx(np.degrees(2 * np.arctan(film_width / 2 / 36)))


@pytest.mark.parametrize(("height", "fov"), [(4000, 90), (6000, None)])
def test_sensor_size_and_times(tmp_path, height, fov):
    for t in range(2):
        camera = {0x920A: 3.0, 0xA20E: 10000.0, 0xA210: 3, 0xA002: 6000, 0xA003: height}
        camera |= {0x9003: f"2020:01:01 10:00:0{2 * t}", 0x9291: f"{5 * t}"}
        photograph(tmp_path / f"{t}.jpg", camera=camera)
    stack = open_stack(tmp_path)
    assert stack.fov == pytest.approx(fov)
    np.testing.assert_allclose(stack.times, [0, 2.5])


@pytest.mark.parametrize("shape", [(2, 20, 30), (2, 20, 30, 3)])
def test_sixteen_bits_are_kept(tmp_path, shape):
    array = np.random.default_rng(0).integers(0, 2**16, shape, np.uint16)
    for t, frame in enumerate(array):
        (tmp_path / f"{t}.png").write_bytes(imagecodecs.png_encode(frame))
    np.testing.assert_array_equal(open_stack(tmp_path), array)


def test_one_volume_in_each_file(tmp_path):
    array = np.random.default_rng(0).integers(0, 99, (3, 5, 20, 30), np.uint16)
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    for t, volume in enumerate(array):
        tifffile.imwrite(
            tmp_path / f"{t}.tif", volume, imagej=True, resolution=(2, 2), metadata=metadata
        )
    with pytest.raises(ValueError, match='axes="TZYX"'):
        open_stack(tmp_path)
    stack = open_stack(tmp_path, axes="TZYX")
    assert (stack.pixel_size, stack.z_step, stack.unit) == ((0.5, 0.5), 3, "um")
    np.testing.assert_array_equal(stack, array)


def test_bad_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        open_stack(tmp_path / "absent")
    with pytest.raises(ValueError, match="no pictures"):
        open_stack(tmp_path)
    photograph(tmp_path / "1.jpg")
    for source in (tmp_path, tmp_path / "1.jpg"):
        assert open_stack(source).axes == "YXS"
        with pytest.raises(ValueError, match="single picture"):
            as_stack(source)
    photograph(tmp_path / "2.jpg")
    odd = tmp_path / "0.jpg"
    Image.fromarray(PHOTO[20:]).save(odd)
    with pytest.raises(ValueError, match=r"0\.jpg has shape \(20, 60, 3\)"):
        open_stack(tmp_path)
    odd.write_text("not a picture")
    with pytest.raises(OSError, match=r"0\.jpg is not a picture"):
        open_stack(tmp_path)
    odd.write_bytes((tmp_path / "1.jpg").read_bytes()[:-100])
    with pytest.raises(OSError, match=r"0\.jpg is damaged"):
        np.asarray(open_stack(tmp_path))


def test_a_file_for_each_channel(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 999, (2, 6, 20, 30), "u2")
    for name, channel in zip(("dapi", "gfp"), pixels, strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", channel)
    with pytest.raises(ValueError, match='axes="CTYX"'):
        open_stack(tmp_path)
    stack = open_stack(tmp_path, axes="CTYX")
    assert stack.channel_names == ("dapi", "gfp")
    np.testing.assert_array_equal(stack, pixels)
    tifffile.imwrite(tmp_path / "short.tif", pixels[0, :5])
    with pytest.raises(ValueError, match=r"short\.tif has"):
        open_stack(tmp_path, axes="CTYX")


def test_masked_pixels_become_nan():
    pixels = np.ma.masked_less(np.random.default_rng(0).integers(0, 99, (6, 20, 30), "u1"), 9)
    np.testing.assert_array_equal(open_stack(pixels), np.where(pixels.mask, np.nan, pixels.data))


def test_a_mask_counts_in_a_layer_and_in_a_list_of_frames():
    pixels = np.ma.masked_less(np.random.default_rng(0).integers(0, 99, (6, 20, 30), "u1"), 9)
    layer = SimpleNamespace(data=pixels, metadata={}, scale=(1, 1, 1), name="cells", rgb=False)
    for source in (layer, list(pixels)):
        np.testing.assert_array_equal(open_stack(source), pixels.astype("f4").filled(np.nan))


def test_only_a_single_picture_keeps_the_transparency_of_its_palette(tmp_path):
    image = Image.fromarray(PHOTO).quantize(16)
    for name in ("1.png", "2.png"):
        image.save(tmp_path / name, transparency=bytes(range(0, 256, 16)))
    np.testing.assert_array_equal(open_stack(tmp_path), [np.asarray(image.convert("RGB"))] * 2)
    np.testing.assert_array_equal(read_picture(tmp_path / "1.png")[..., 3], 16 * np.asarray(image))


@pytest.mark.parametrize(
    "numbers",
    [
        "0.0 0.25 0.5 0.75 1.0",
        "0 0.05 0.1 1 1.5 10",
        "1.1 1.2 1.10 1.11 2.12",
        "1.2.9 1.2.11 1.13.0",
        "-10 -2.5 0 5",
        "-1 -2 -10",
    ],
)
def test_order_of_numbers(tmp_path, numbers):
    for t, number in enumerate(numbers.split()):
        Image.fromarray(np.full((8, 8), t, "u1")).save(tmp_path / f"t_{number}s.png")
    assert np.asarray(open_stack(tmp_path))[:, 0, 0].tolist() == list(range(t + 1))


@pytest.mark.parametrize(
    ("shape", "focal", "film_width"),
    [((36, 64), 3.6, 34.61), ((36, 64), 20.0, 36), ((36, 36), 20.0, 24), ((64, 36), 20.0, 20.25)],
)
def test_a_shape_cut_from_the_sensor(tmp_path, shape, focal, film_width):
    exif = Image.Exif()
    exif[0x8769] = {0x920A: focal, 0xA405: 20}
    for t in range(2):
        Image.fromarray(np.zeros(shape, "u1")).save(tmp_path / f"{t}.jpg", exif=exif)
    expected = np.degrees(2 * np.arctan(film_width / 2 / 20))
    assert open_stack(tmp_path).fov == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "lens", [{0xA405: 18}, {0x920A: 3.0, 0xA20E: 10000.0, 0xA210: 3, 0xA002: 6000, 0xA003: 4000}]
)
def test_exif_of_tiff_frames(tmp_path, lens):
    for t in range(2):
        camera = lens | {0x9003: f"2020:01:01 10:00:0{2 * t}", 0x9291: f"{5 * t}"}
        Image.fromarray(PHOTO).save(tmp_path / f"{t}.tif", tiffinfo={0x8769: camera})
    stack = open_stack(tmp_path)
    assert stack.fov == pytest.approx(90)
    np.testing.assert_allclose(stack.times, [0, 2.5])
