import pickle

import numpy as np
import pytest
import tifffile

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.saving import save
from napari_egomotion.stacks.source import SeveralPositionsError

PIXELS = np.random.default_rng(0).integers(0, 999, (2, 11, 3, 2, 6, 8), "u2")
DYES = ("Cy5 far_red", "DAPI")


def write(folder, pattern):
    """Write the files that `pattern` tells apart, and return their pixels as P, T, Z, C, Y, X."""
    used = [f"{{{letter}" in pattern for letter in "ptzc"]
    pixels = PIXELS[tuple(slice(None if on else 1) for on in used)]
    for p, t, z, c in np.ndindex(pixels.shape[:4]):
        name = pattern.format(p=p, t=t, z=z, c=c, dye=DYES[c], word="ab"[c], n=2 * t + c)
        tifffile.imwrite(folder / f"{name}.tif", pixels[p, t, z, c])
    return pixels


@pytest.mark.parametrize(
    ("pattern", "axes", "channels"),
    [
        ("Series001_t{t:02}_z{z}_ch00", "TZYX", None),
        ("2020-01-05 Series001_t{t:02}_z{z}_ch{c:02}", "TZCYX", ("ch00", "ch01")),
        ("img_channel{c:03}_position000_time{t:09}_z{z:03}", "TZCYX", ("channel000", "channel001")),
        ("img_{t:09}_{dye}{c!s:.0}_{z:03}", "TZCYX", DYES),
        ("exp 2_w{c}{dye}_t{t}", "TCYX", DYES),
        ("cells_b0t{t}z{z}c{c}x0-1388y0-1040_ORG", "TZCYX", ("c0", "c1")),
        ("cells_t{t:03}_z{z:03}_c{c:03}", "TZCYX", ("c000", "c001")),
        ("cells - Z={z} C={c} T={t}", "TZCYX", ("C=0", "C=1")),
        ("C{c}-cells{t:04}", "TCYX", ("C0", "C1")),
        ("{n:04}_t{t}_ch{c}_{word}", "TCYX", ("ch0", "ch1")),
        ("t_{t}.5s_z{z}", "TZYX", None),
        ("20200105_1030{t:02}_ch{c}", "TCYX", ("ch0", "ch1")),
    ],
)
def test_names_give_the_axes(tmp_path, pattern, axes, channels):
    pixels = write(tmp_path, pattern).squeeze()
    for source in (tmp_path, sorted(tmp_path.iterdir())):
        stack = open_stack(source)
        assert (stack.axes, stack.channel_names) == (axes, channels)
        np.testing.assert_array_equal(stack, pixels)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack._source)).read(3), pixels[3])


@pytest.mark.parametrize(
    "pattern",
    ["e_w{c}{dye}_s{p}_t{t}", "Position{p:03}_t{t:02}", "e_s{p}t{t}c{c}", "e_t{t}z{z}m{p}"],
)
def test_positions(tmp_path, pattern):
    pixels = write(tmp_path, pattern)
    with pytest.raises(SeveralPositionsError, match="2 positions"):
        open_stack(tmp_path)
    np.testing.assert_array_equal(open_stack(tmp_path, position=1), pixels[1].squeeze())


def test_series_with_different_axes(tmp_path):
    pixels = [write(tmp_path, name) for name in ("Series002_t{t}", "Series010_t{t}_z{z}")]
    for position in range(2):
        stack = open_stack(tmp_path, position=position)
        np.testing.assert_array_equal(stack, pixels[position].squeeze())


@pytest.mark.parametrize("pattern", ["a_{t}_{c}", "t{t}_{word}{c!s:.0}", "r{t:02}c{c:02}"])
def test_unclear_names_are_asked_about(tmp_path, pattern):
    pixels = write(tmp_path, pattern).squeeze()
    with pytest.raises(ValueError, match=r'unclear.*axes="T[ZC]YX".*axes="TYX"'):
        open_stack(tmp_path)
    np.testing.assert_array_equal(open_stack(tmp_path, axes="TCYX"), pixels)
    turned = open_stack(tmp_path, axes="CTYX")
    assert (len(turned), len(turned.channel_names)) == (2, 11)
    np.testing.assert_array_equal(turned, pixels)
    np.testing.assert_array_equal(open_stack(tmp_path, axes="TYX"), pixels.reshape(-1, 6, 8))


@pytest.mark.parametrize(
    "names",
    [
        "10-00-00 10-00-30 10-01-00 10-01-30",
        "2020-01-01_10-00 2020-01-01_22-00 2020-01-02_10-00 2020-01-02_22-00",
        "20200101_1000 20200101_2200 20200102_1000 20200102_2200",
        "A1_00d00h00m A1_00d00h30m A1_00d01h00m A1_00d01h30m",
        "0m00s 0m30s 1m00s 1m30s",
        "a_1 a_2 b_3 b_4",
        "f1_17 f2_17 f3_18 f4_18",
        "tile1 tile2 tile3 tile4",
        "0.0 0.5 1.0 1.5",
        "a_z1 a_z2 a_z3 a_z4",
    ],
)
def test_names_that_vary_in_one_way_are_time(tmp_path, names):
    for name, picture in zip(names.split(), PIXELS[0, :4, 0, 0], strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", picture)
    np.testing.assert_array_equal(open_stack(tmp_path), PIXELS[0, :4, 0, 0])


def test_missing_and_stray_files(tmp_path):
    write(tmp_path, "a_t{t}_z{z}")
    tifffile.imwrite(tmp_path / "mask.tif", PIXELS[0, 0, 0, 0])
    with pytest.raises(ValueError, match="mask is named in another way"):
        open_stack(tmp_path)
    (tmp_path / "mask.tif").unlink()
    with pytest.raises(ValueError, match="read from"):
        save(tmp_path / "a_t1_z1.tif", open_stack(tmp_path), overwrite=True)
    (tmp_path / "a_t10_z2.tif").unlink()
    with pytest.raises(ValueError, match="no file for t10, z2"):
        open_stack(tmp_path)


@pytest.mark.parametrize("channels", [1, 2])
def test_metamorph_volumes_and_thumbnails(tmp_path, channels):
    pixels = PIXELS[0, :, :, :channels]
    for t, c in np.ndindex(11, channels):
        path = tmp_path / f"e_w{c + 1}{DYES[c]}_t{t + 1}.TIF"
        tifffile.imwrite(path, pixels[t, :, c], metadata=None, photometric="minisblack")
        tifffile.imwrite(tmp_path / f"e_w{c + 1}_thumb_t{t + 1}.TIF", pixels[t, 0, c, :2])
    stack = open_stack(tmp_path)
    assert stack.axes == ("TZYX", "TCZYX")[channels - 1]
    np.testing.assert_array_equal(stack, pixels.swapaxes(1, 2).squeeze())


def film(path, frames, **metadata):
    metadata = {"axes": "TYX", **metadata} if metadata else None
    tifffile.imwrite(
        path, frames, imagej=bool(metadata), metadata=metadata, photometric="minisblack"
    )


FILM = PIXELS.reshape(-1, 6, 8)


def test_a_film_for_each_position_and_channel(tmp_path):
    for p, c in np.ndindex(2, 2):
        film(tmp_path / f"C{c + 1}-pos{p}.tif", PIXELS[p, :, 0, c])
    stack = open_stack(tmp_path, position=1)
    assert stack.axes == "CTYX"
    np.testing.assert_array_equal(stack, PIXELS[1, :, 0].swapaxes(0, 1))


@pytest.mark.parametrize("count", [61, 63, 65])
@pytest.mark.parametrize("first", ["rec_0", "rec"])
def test_parts_join(tmp_path, first, count):
    for k, start in enumerate(range(0, count, 6)):
        film(tmp_path / f"{f'rec_{k}' if k else first}.tif", FILM[:count][start : start + 6])
    stack = open_stack(tmp_path)
    assert stack.axes == "TYX"
    np.testing.assert_array_equal(stack, FILM[:count])
    stack._source.close()


@pytest.mark.parametrize(
    ("names", "lengths"), [("123", (5, 5, 5)), ("124", (5, 5, 2)), ("123", (5, 2, 5))]
)
def test_doubtful_parts_join_when_told(tmp_path, names, lengths):
    parts = np.split(FILM, np.cumsum(lengths))
    for name, part in zip(names, parts, strict=False):
        film(tmp_path / f"{name}.tif", part, finterval=0.5)
    with pytest.raises(ValueError, match=r'parts of one recording.*axes="TYX"'):
        open_stack(tmp_path)
    stack = open_stack(tmp_path, axes="TYX")
    np.testing.assert_array_equal(stack, FILM[: sum(lengths)])
    np.testing.assert_allclose(stack.times, np.arange(sum(lengths)) / 2)


def test_a_list_with_unclear_names_is_time_in_the_order_given(tmp_path):
    paths = [tmp_path / f"{name}.tif" for name in ("b_1", "b_2", "a_1", "a_2")]
    for value, path in enumerate(paths):
        tifffile.imwrite(path, np.full((20, 20), value, "u1"))
    assert np.asarray(open_stack(paths).data)[:, 0, 0].tolist() == [0, 1, 2, 3]
