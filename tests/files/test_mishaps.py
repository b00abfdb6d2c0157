"""Full disks, cut files, vanished sources, and saves that land on an input."""

import json
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_egomotion as ego
from napari_egomotion.files import export
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.runs.settings_file import save_settings

FILM = np.random.default_rng(0).integers(0, 255, (4, 2, 48, 64), dtype=np.uint8)
STILL = ego.Motion(np.tile(np.eye(3), (4, 1, 1)), (48, 64))
LONG = ego.Motion(np.tile(np.eye(3), (200, 1, 1)), (48, 64))
WRITERS = {
    "a.npy": LONG.export,
    "a.csv": LONG.export,
    "a.json": LONG.save,
    "a.png": lambda path: ego.save(path, FILM[0, 0], overwrite=True),
    **dict.fromkeys(
        ("a.tif", "a.ome.tif", "a.mp4"), lambda path: ego.save(path, FILM[:, 0], overwrite=True)
    ),
}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("share", [0.3, 0.99])
@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_is_told_and_leaves_the_old_file(name, share):
    resource = pytest.importorskip("resource")
    WRITERS[name](name)
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * Path(name).stat().st_size), limits[1]))
    try:
        with pytest.raises(OSError, match=f"Cannot write {name}"):
            WRITERS[name](name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


@pytest.mark.parametrize(
    "write",
    [
        STILL.save,
        STILL.export,
        lambda path: STILL.export(path, format="pystackreg"),
        lambda path: save_settings(path, RunSettings()),
    ],
)
def test_a_motion_replaces_only_its_own_kind(write):
    np.save("film.npy", FILM)
    tifffile.imwrite("film.tif", FILM)
    Path("cells.csv").write_text("cell,area\n1,40\n")
    Path("notes.json").write_text('{"format": "mine"}')
    for path in (before := contents()):
        with pytest.raises(FileExistsError, match="Choose another name"):
            write(path)
    assert contents() == before
    Path("own").touch()
    write(Path("own"))
    write(Path("own"))
    assert Path("own").stat().st_size


@pytest.mark.parametrize(
    "opened",
    [
        lambda: da.from_zarr("a.zarr/0"),
        lambda: da.from_zarr("a.zarr", component="0"),
        lambda: da.from_zarr(Path("a.zarr/0").absolute().as_uri()),
        lambda: zarr.open_group("a.zarr")["0"],
    ],
)
@pytest.mark.parametrize("target", ["a.zarr", "a.zarr/0/b.tif"])
def test_a_store_is_spared_whoever_opened_it(opened, target):
    ego.save("a.zarr", FILM, axes="TCYX")
    before, steady = contents(), ego.stabilize(opened(), STILL, axes="TCYX")
    with pytest.raises(ValueError, match="an input is read from"):
        ego.save(target, steady, axes="TCYX", overwrite=True)
    assert contents() == before


def test_a_poster_is_spared():
    Image.fromarray(FILM[0, 0]).save("poster.png")
    corners = [(5, 5), (5, 30), (30, 30), (30, 5)]
    with pytest.raises(ValueError, match="an input is read from it"):
        ego.save(
            "poster.png", ego.augment(FILM[:, 0], STILL, "poster.png", corners)[0], overwrite=True
        )


@pytest.mark.parametrize("name", ["source.tif", "source.zarr", "source.mp4", "source.npy"])
def test_a_vanished_source_is_named(name):
    np.save(name, FILM[:, 0]) if name.endswith("npy") else ego.save(name, FILM[:, 0])
    stack = ego.open_stack(name)
    (shutil.rmtree if name.endswith("zarr") else os.remove)(name)
    with pytest.raises(FileNotFoundError, match=f"{name} was moved or deleted"):
        ego.save("out.tif", stack)
    assert not contents()


def test_the_source_of_anothers_array_is_named_too():
    lazy = da.from_array(FILM[:, 0]).map_blocks(lambda _: np.load("gone.npy"), meta=FILM[:0, 0])
    with pytest.raises(FileNotFoundError, match=r"Cannot read gone\.npy"):
        ego.save("out.tif", lazy)


@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("lost", [20, 100, 2000])
def test_an_ome_tiff_without_its_end_is_refused(lost, zeroed):
    ego.save("a.ome.tif", FILM, axes="TCYX")
    whole = Path("a.ome.tif").read_bytes()
    Path("a.ome.tif").write_bytes(whole[:-lost] + bytes(lost * zeroed))
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack("a.ome.tif")


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
@pytest.mark.parametrize(
    "options",
    [{"zarr_format": 2, "compressors": {"id": name}} for name in ("blosc", "zstd", "zlib", "lz4")]
    + [{"compressors": x} for x in (None, zarr.codecs.BloscCodec(), zarr.codecs.ZstdCodec())]
    + [{"compressors": zarr.codecs.BloscCodec(), "shards": (1, 48, 64)}],
)
def test_a_cut_chunk_is_refused(options, share):
    array = zarr.create_array("a.zarr", data=FILM[:, 0], chunks=(1, 48, 64), **options)
    chunk = Path("a.zarr", array.metadata.encode_chunk_key((2, 0, 0)))
    os.truncate(chunk, int(share * chunk.stat().st_size))
    with pytest.raises(OSError, match="cut short"):
        np.asarray(ego.open_stack("a.zarr"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"0.5"', '"0.6"', "OME-Zarr version 0.6"), ('format": 3', 'format": 4', "Zarr version 4")],
)
def test_a_later_zarr_is_named(old, new, message):
    ego.save("a.zarr", FILM, axes="TCYX", ome_version="0.5")
    Path("a.zarr/zarr.json").write_text(Path("a.zarr/zarr.json").read_text().replace(old, new))
    with pytest.raises(OSError, match=message):
        ego.open_stack("a.zarr")


def test_a_later_npy_is_named():
    np.save("a.npy", FILM[:, 0])
    Path("a.npy").write_bytes(Path("a.npy").read_bytes().replace(b"NUMPY\1", b"NUMPY\4"))
    with pytest.raises(OSError, match=r"version 4\.0"):
        ego.open_stack("a.npy")


def test_a_huge_frame_is_computed_once(monkeypatch):
    monkeypatch.setattr(export, "_PLANE_BYTES", 2**15)
    film, computed = np.resize(FILM, (2, 2, 3000, 20)), []

    def counted(block):
        computed.append(block.shape)
        return block

    lazy = da.from_array(film, (1, -1, -1, -1)).map_blocks(counted, meta=film[:0])
    ego.save("a.ome.tif", lazy, axes="TCYX")
    assert len(computed) == 2
    np.testing.assert_array_equal(ego.open_stack("a.ome.tif"), film)


@pytest.mark.parametrize(
    "entry",
    [
        {"deformation": {"shape": [4, 2, 2000, 2000], "unit": 1, "line_offset": 0, "controls": ""}},
        {"deformation": {"shape": [10**6, 2, 5, 5], "unit": 1, "line_offset": 0, "controls": ""}},
        {"mask": {"shape": [30000, 30000], "runs": [0, 30000**2]}},
    ],
)
def test_what_is_packed_must_fit_the_frames(entry):
    STILL.save("m.json")
    Path("m.json").write_text(json.dumps(json.loads(Path("m.json").read_text()) | entry))
    with pytest.raises(ValueError, match=r"damaged.*frames"):
        ego.Motion.load("m.json")
