"""TIFF as instruments write it."""

import re
import zlib

import numpy as np
import pytest
import tifffile

from napari_egomotion.files.opening import as_stack, open_stack

FILM = np.random.default_rng(0).integers(0, 4000, (13, 8, 9), "u2")


def write_ome(path, pixels, axes, edit):
    tifffile.imwrite(path, pixels, ome=True, metadata={"axes": axes})
    tifffile.tiffcomment(path, edit(tifffile.tiffcomment(path)).encode())


@pytest.mark.parametrize(
    ("written", "unit", "size"),
    [
        ("\\u00C5", "nm", 0.05),
        ("\\u212B", "nm", 0.05),
        ("\\u03BCm", "um", 0.5),
        ("pixel", None, 0.5),
    ],
)
def test_imagej_units(tmp_path, written, unit, size):
    metadata = {"axes": "TYX", "unit": written}
    tifffile.imwrite(tmp_path / "a.tif", FILM, imagej=True, resolution=(2, 2), metadata=metadata)
    stack = open_stack(tmp_path / "a.tif")
    assert (stack.unit, stack.pixel_size) == (unit, pytest.approx((size, size)))


@pytest.mark.parametrize(("state", "size"), [("on", (0.5, 0.25)), ("off", None)])
def test_metaseries(tmp_path, state, size):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        for frame, second in zip(FILM, ("01.500", "02.50", "04.000"), strict=False):
            known = {"state": state, "x": 0.25, "y": 0.5, "units": "um"}
            known = {f"spatial-calibration-{key}": value for key, value in known.items()}
            known["acquisition-time-local"] = f"20240422 09:57:{second}"
            props = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in known.items())
            text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
            writer.write(frame, description=text, software="MetaSeries", metadata=None)
    stack = open_stack(tmp_path / "a.tif")
    assert stack.pixel_size == size
    assert stack.times == pytest.approx([0, 0.55, 2.5])


@pytest.mark.parametrize("raw", [True, False])
def test_a_thumbnail_is_not_the_picture(tmp_path, raw):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        tags = [(50706, "B", 4, (1, 4, 0, 0))] * raw
        writer.write(np.zeros((4, 4, 3), "u1"), subfiletype=1, extratags=tags, metadata=None)
        writer.write(FILM, metadata=None)
    if raw:
        with pytest.raises(OSError, match="raw file"):
            open_stack(tmp_path / "a.tif")
    else:
        assert np.array_equal(open_stack(tmp_path / "a.tif"), FILM)


@pytest.mark.parametrize("other_is_there", [False, True])
def test_a_renamed_file_reads_its_own_pixels(tmp_path, other_is_there):
    def as_micro_manager(xml):
        own = '<UUID FileName="old.ome.tif">urn:uuid:1</UUID>'
        return re.sub(
            r"(<TiffData[^>]*)/>", rf"\1>{own}</TiffData>", re.sub(' UUID="[^"]*"', "", xml)
        )

    pixels = FILM[:12].reshape(6, 2, 8, 9)
    write_ome(tmp_path / "new.ome.tif", pixels, "TCYX", as_micro_manager)
    if other_is_there:
        write_ome(tmp_path / "old.ome.tif", pixels + 1, "TCYX", as_micro_manager)
    assert np.array_equal(open_stack(tmp_path / "new.ome.tif"), pixels)


@pytest.mark.parametrize("character", ["\x01", "&#1;", "&#x01;"])
def test_a_control_character_does_not_hide_the_axes(tmp_path, character):
    def named(xml):
        return xml.replace("<Channel ", f'<Channel Name="a{character}" ')

    write_ome(tmp_path / "a.tif", FILM[:12].reshape(6, 2, 8, 9), "TCYX", named)
    stack = open_stack(tmp_path / "a.tif")
    assert (stack.axes, stack.channel_names) == ("TCYX", ("a\\x01",) * 2)


def test_a_boolean_mask_is_not_turned_over(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FILM > 2000)
    assert not open_stack(tmp_path / "a.tif")._inverted


def test_deep_grey_with_alpha(tmp_path):
    pixels = np.stack([FILM, FILM[::-1]], -1)
    options = {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [2]}
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    stack = open_stack(tmp_path / "a.tif")
    assert stack.axes == "TYXS"
    assert np.array_equal(stack, pixels)


@pytest.mark.parametrize("key", ["SizeT", "PlaneCount", "frames"])
def test_an_absurd_count_is_refused(tmp_path, key):
    path = tmp_path / "a.tif"
    if key == "frames":
        tifffile.imwrite(path, FILM, description="ImageJ=1.5\nframes=100000000\n", metadata=None)
    else:
        write_ome(path, FILM, "TYX", lambda xml: xml.replace(f'{key}="13"', f'{key}="100000000"'))
    with pytest.raises(OSError, match=r"a\.tif declares 100,000,000 planes, past the limit"):
        open_stack(path)


def test_a_picture_past_the_frame_limit_opens_as_a_pyramid(tmp_path):
    path, tile = tmp_path / "a.ome.tif", zlib.compress(b"\7" * 2048**2)
    with tifffile.TiffWriter(path) as writer:
        for side, role in ((34816, {"subifds": 1}), (8704, {"subfiletype": 1})):
            tiles = (tile for _ in range((-(-side // 2048)) ** 2))
            options = {"dtype": "u1", "tile": (2048, 2048), "compression": "zlib"}
            writer.write(tiles, shape=(side, side), **options, **role)
    with pytest.raises(ValueError, match="single picture in"):
        as_stack(path)
    picture = open_stack(path)
    assert (picture.axes, len(picture._levels), picture.data[34000, 34000]) == ("YX", 1, 7)
