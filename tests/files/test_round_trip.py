"""Opening, saving and opening again gives the same stack."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_egomotion as ego
from napari_egomotion.files.opening import as_stack

ENDINGS = (".tif", ".ome.tif", ".zarr")
NAMES = ("DAPI", "GFP <b>&amp;", 'µ "{0}"', "bell\x07", "two\nlines\t", "\x1b[0m")
TYPES = ("u1", "u2", "i2", "f4", "i1", "u4", "i4", "f8")


def random_stack(rng):
    axes = str(rng.choice(["TYX", "TCYX", "TZYX", "TZCYX", "TCZYX", "TYXS", "TZYXS"]))
    sizes = {"T": rng.integers(2, 5), "Z": 2, "C": rng.integers(2, 5), "Y": 9, "X": 11, "S": 3}
    pixels = rng.integers(0, 120, [sizes[a] for a in axes]).astype(rng.choice(TYPES))
    channels = sizes["C"] if "C" in axes else 1

    def rows(array):
        return tuple(map(tuple, array.tolist()))

    def maybe(**fields):
        return fields if rng.random() < 0.6 else {}

    fields = maybe(
        pixel_size=tuple(rng.uniform(0.1, 3, 2)[[0, rng.integers(2)]].tolist()),
        unit=[None, None, "nm", "um", "mm"][rng.integers(5)],
        **(maybe(z_step=rng.uniform(0.2, 5)) if "Z" in axes else {}),
    )
    steps = rng.uniform(0.01, 9, sizes["T"] - 1 if rng.random() < 0.3 else 1)
    fields |= maybe(times=np.r_[0, np.resize(steps, sizes["T"] - 1).cumsum()])
    fields |= maybe(fov=rng.uniform(10, 120)) | maybe(_origin=tuple(rng.uniform(-900, 900, 2)))
    if "C" in axes:
        fields |= maybe(channel_names=tuple(NAMES[i] for i in rng.permutation(6)[:channels]))
    if "S" not in axes:
        fields |= maybe(_colours=rows(rng.integers(1, 256, (channels, 3)) / 255))
        fields |= maybe(_ranges=rows(np.sort(rng.uniform(0, 120, (channels, 2)))))
        fields["_inverted"] = bool(rng.random() < 0.2)
    return replace(ego.open_stack(pixels, axes=axes), **fields)


def assert_same(found, wanted):
    assert sorted(found.axes) == sorted(wanted.axes)
    pixels = np.asarray(found).transpose([found.axes.index(a) for a in wanted.axes])
    np.testing.assert_array_equal(pixels, np.asarray(wanted), strict=True)
    for name in ("unit", "channel_names", "_inverted"):
        assert getattr(found, name) == getattr(wanted, name), name
    for name in ("pixel_size", "z_step", "times", "fov", "_origin", "_colours", "_ranges"):
        got, value = getattr(found, name), getattr(wanted, name)
        assert (got is None) == (value is None), name
        if value is not None:
            np.testing.assert_allclose(got, value, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("seed", range(40))
def test_a_stack_survives_every_format_in_turn(tmp_path, seed):
    rng = np.random.default_rng(seed)
    stack = wanted = random_stack(rng)
    for ending in rng.permutation(ENDINGS):
        ego.save(tmp_path / f"a{ending}", stack)
        stack = ego.open_stack(tmp_path / f"a{ending}")
        assert_same(stack, wanted)


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("axes", ["CYX", "ZYX", "ZCYX"])
def test_a_mosaic_stays_one_picture_at_its_origin(tmp_path, ending, axes):
    pixels = np.random.default_rng(0).integers(0, 255, (2,) * (len(axes) - 2) + (20, 30), "u1")
    like = ego.open_stack(np.stack([pixels[..., :8]] * 2), axes="T" + axes)
    like = replace(like, pixel_size=(0.5, 0.25), unit="um", _origin=(100.0, 200.0))
    path = tmp_path / f"m{ending}"
    ego.save(path, SimpleNamespace(levels=[pixels], origin=(-6, -40)), like=like)
    with pytest.raises(ValueError, match="no time axis"):
        as_stack(path)
    picture = ego.open_stack(path)
    stored = picture.data.transpose([picture.axes.index(a) for a in axes])
    np.testing.assert_array_equal(stored, pixels)
    assert picture._origin == pytest.approx((97, 190))
    assert len(ego.open_stack(path, axes="T" + picture.axes[1:])) == 2


def test_a_cropped_result_takes_neither_origin_nor_angle(tmp_path):
    like = replace(ego.open_stack(np.ones((2, 9, 9), "u1")), _origin=(5.0, 6.0), fov=50.0)
    ego.save(tmp_path / "a.tif", like.data[:, 2:], like=like)
    found = ego.open_stack(tmp_path / "a.tif")
    assert (found._origin, found.fov) == (None, None)


def test_imagej_keeps_its_tables_and_mode(tmp_path):
    tables = list(np.random.default_rng(0).integers(0, 256, (2, 3, 256), "u1"))
    look = {"mode": "color", "LUTs": tables, "Ranges": (100.0, 900.0, 50.0, 3000.0)}
    pixels = np.ones((3, 2, 8, 9), "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, metadata={"axes": "TCYX", **look})
    ego.save(tmp_path / "b.tif", pixels + 1, like=tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        for key, value in look.items():
            assert np.array_equal(tiff.imagej_metadata[key], value)


def test_files_of_channels_keep_their_colours(tmp_path):
    paths, colours = [tmp_path / "a.tif", tmp_path / "b.tif"], ((0.0, 1.0, 0.0), (1.0, 0.0, 1.0))
    for path, colour in zip(paths, colours, strict=True):
        ego.save(path, replace(ego.open_stack(np.ones((2, 8, 9), "u1")), _colours=(colour,)))
    assert ego.open_stack(paths, axes="CTYX")._colours == colours


@pytest.mark.parametrize(("limits", "shown"), [(None, 205), ((0, 250), 204)])
def test_min_is_white_looks_the_same_in_png(tmp_path, limits, shown):
    tifffile.imwrite(tmp_path / "a.tif", np.full((2, 8, 9), 50, "u1"), photometric="miniswhite")
    stack = ego.open_stack(tmp_path / "a.tif")
    ego.save(tmp_path / "b.png", stack.data[0], like=stack, limits=limits)
    with Image.open(tmp_path / "b.png") as image:
        assert (np.asarray(image) == shown).all()
