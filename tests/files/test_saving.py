import errno
import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import dask
import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from skimage import data

import napari_egomotion as ego
from napari_egomotion.files.tiff import tiff_writer

SIZES = {"T": 5, "Z": 4, "C": 2, "Y": 20, "X": 30, "S": 3}
FORMATS = ["a.tif", "a.ome.tif", "a.zarr", "a.mp4"]


def noise(axes, dtype="u1"):
    return np.random.default_rng(0).integers(0, 120, [SIZES[a] for a in axes]).astype(dtype)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", FORMATS[:3])
@pytest.mark.parametrize("axes", ["TYX", "TYXS", "CZTYX", "YXT"])
def test_like_gives_axes_and_calibration(tmp_path, name, axes):
    array = noise(axes)
    fields = {"pixel_size": (0.5, 0.25), "unit": "um", "z_step": 2.0 if "Z" in axes else None}
    fields["channel_names"] = ("α", "red") if "C" in axes else None
    like = replace(ego.open_stack(array, axes=axes), times=np.arange(5) * 3.0, **fields)
    steps = []
    ego.save(tmp_path / name, like.data + 1, like=like, progress=lambda *step: steps.append(step))
    stack = ego.open_stack(tmp_path / name)
    assert {key: getattr(stack, key) for key in fields} == fields
    np.testing.assert_allclose(stack.times, like.times)
    np.testing.assert_array_equal(stack, array.transpose([axes.index(a) for a in stack.axes]) + 1)
    assert (steps[0], steps[-1]) == ((0, 5), (5, 5))


@pytest.mark.parametrize(
    ("dtype", "stored", "imagej"),
    [(">u2", "u2", True), ("f4", "f4", True), ("f8", "f8", False), ("i8", "i4", False)],
)
def test_a_type_that_imagej_lacks_keeps_its_values(tmp_path, dtype, stored, imagej):
    ego.save(tmp_path / "a.tif", noise("TYX", dtype))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.is_imagej, tiff.series[0].dtype) == (imagej, stored)
        np.testing.assert_array_equal(tiff.asarray(), noise("TYX"))


def test_a_large_imagej_file_has_one_described_page(tmp_path, monkeypatch):
    monkeypatch.setattr(tiff_writer, "_CLASSIC_TIFF_BYTES", 1000)
    ego.save(tmp_path / "a.tif", noise("TCYX"), axes="TCYX")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (len(tiff.pages), tiff.is_bigtiff) == (1, False)
    np.testing.assert_array_equal(ego.open_stack(tmp_path / "a.tif"), noise("TCYX"))


def test_a_mosaic_is_tiled_and_has_its_pyramid(tmp_path):
    picture = np.tile(data.astronaut(), (3, 2, 1))[:1101, :603]
    levels = [picture, picture[::2, ::2]]
    mosaic = SimpleNamespace(levels=[da.from_array(one) for one in levels], origin=(-8, 6))
    like = replace(ego.open_stack(noise("TYXS")), pixel_size=(0.5, 0.5), unit="mm")
    for name in ("a.png", "a.tif", "a.zarr"):
        ego.save(tmp_path / name, mosaic, like=like)
    for name in ("a.png", "a.tif"):
        with Image.open(tmp_path / name) as image:
            np.testing.assert_array_equal(image, picture)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages[0].is_tiled
        np.testing.assert_array_equal(tiff.series[0].levels[1].asarray(), levels[1])
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    np.testing.assert_array_equal(np.moveaxis(group["1"][:], 0, -1), levels[1])
    moves = group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (moves[0]["scale"], moves[1]["translation"]) == ([1, 0.5, 0.5], [0, -4, 3])


def test_png_keeps_sixteen_bits_and_asks_for_limits_otherwise(tmp_path):
    deep = noise("YXS", "u2") * 513
    ego.save(tmp_path / "a.png", deep)
    np.testing.assert_array_equal(imagecodecs.png_decode((tmp_path / "a.png").read_bytes()), deep)
    with pytest.raises(ValueError, match="give limits"):
        ego.save(tmp_path / "b.png", noise("YX", "f4"))
    ego.save(tmp_path / "b.png", noise("YX", "f4"), limits=(0, 127.5))
    with Image.open(tmp_path / "b.png") as image:
        np.testing.assert_array_equal(image, noise("YX") * 2)


@pytest.mark.parametrize("name", FORMATS)
def test_an_old_file_survives_all_but_a_finished_overwrite(tmp_path, name):
    def cancel(done, total):
        if done >= 3:
            raise KeyboardInterrupt

    ego.save(tmp_path / name, noise("TYX"))
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=name):
        ego.save(tmp_path / name, noise("TYX"))
    with pytest.raises(KeyboardInterrupt):
        ego.save(tmp_path / name, noise("TYX") + 1, overwrite=True, progress=cancel)
    assert contents(tmp_path) == before
    ego.save(tmp_path / name, noise("TYX")[:3], overwrite=True)
    assert (len(ego.open_stack(tmp_path / name)), len(list(tmp_path.iterdir()))) == (3, 1)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_disk_that_takes_no_more_is_named_and_left_clean(tmp_path):
    script = f"""
import resource, numpy as np, napari_egomotion as ego
frames = np.random.default_rng(0).integers(0, 255, (5, 200, 200), "u1")
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
for name in {[*FORMATS, "a.png"]}:
    try:
        ego.save(name, frames[0] if name == "a.png" else frames)
    except OSError as error:
        print(name in str(error), {os.strerror(errno.EFBIG)!r} in str(error))
"""
    run = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert run.stdout.split() == [b"True"] * 10, run.stderr
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", FORMATS)
def test_the_source_is_never_written_over(tmp_path, name):
    path, link = tmp_path / name, tmp_path / f"link-{name}"
    ego.save(path, noise("TYX"))
    link.symlink_to(path)
    stack = ego.open_stack(path)
    motion = ego.Motion(np.tile(np.eye(3), (5, 1, 1)), (20, 30))
    for lazy in (
        stack.data[1:] + 1,
        ego.stabilize(stack, motion, border="fill"),
        ego.mosaic(stack, motion),
    ):
        for target in path, link:
            with pytest.raises(ValueError, match="read from"):
                ego.save(target, lazy, overwrite=True)


def test_folders_sets_and_foreign_readers_are_protected(tmp_path):
    for t, frame in enumerate(noise("TYX")):
        tifffile.imwrite(tmp_path / f"{t}.tif", frame)
    first = tmp_path / "0.tif"
    delayed = da.from_delayed(dask.delayed(tifffile.imread)(str(first)), (20, 30), "u1")
    cases = [
        (tmp_path / "new.tif", ego.open_stack(tmp_path).data),
        (first, ego.open_stack([tmp_path / "1.tif", first]).data),
        (first, delayed),
        (first, tifffile.memmap(first)[2:]),
    ]
    for target, lazy in cases:
        with pytest.raises(ValueError, match="read from"):
            ego.save(target, lazy, overwrite=True)


def test_a_folder_of_other_things_is_not_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "notes.txt").touch()
    with pytest.raises(IsADirectoryError, match="other content"):
        ego.save(tmp_path / "a.zarr", noise("TYX"), overwrite=True)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.jpg", {}, "end its name"),
        ("a.png", {}, "one grey or colour picture"),
        ("a.tif", {"fps": 3}, "does not apply"),
        ("a.tif", {"axes": "TCYX"}, "do not fit"),
        ("a.tif", {"like": noise("TYX")[:2]}, "same frames"),
    ],
)
def test_bad_arguments(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        ego.save(tmp_path / name, noise("TYX"), **options)
    assert not contents(tmp_path)
