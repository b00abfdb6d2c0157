import subprocess
import sys

import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_egomotion as ego
from napari_egomotion.plugin import save_guard

PLUGIN = "napari-egomotion"


@pytest.fixture(autouse=True)
def _installed_plugins(npe2pm):
    for name in ("napari", PLUGIN):
        npe2pm.register(npe2.PluginManifest.from_distribution(name))


@pytest.mark.parametrize("name", ["a.tif", "a", "link.tif"])
def test_napari_does_not_save_over_the_source(viewer, tmp_path, frames, motion, name):
    tifffile.imwrite(tmp_path / "a.tif", frames)
    (tmp_path / "link.tif").hardlink_to(tmp_path / "a.tif")
    (source,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    steady = viewer.add_image(ego.stabilize(source, motion))
    for layer in (source, steady):
        with pytest.raises(OSError, match="read from it"):
            layer.save(str(tmp_path / name), plugin="napari")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), frames)
    (tmp_path / "b.tif").touch()
    steady.save(str(tmp_path / "b.tif"), plugin="napari")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), steady.data)


def test_napari_does_not_save_over_a_file_of_the_folder(viewer, tmp_path, frames, motion):
    for t, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"{t}.tif", frame)
    (source,) = viewer.open(tmp_path, plugin=PLUGIN)
    with pytest.raises(OSError, match="read from"):
        ego.show(viewer, source, motion).save(str(tmp_path / "2.tif"), plugin="napari")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "2.tif"), frames[2])


@pytest.fixture
def pyramid(viewer, tmp_path, frames):
    layer = viewer.add_image([frames[0], frames[0, ::2, ::2]])
    layer.save(str(tmp_path / "map.ome.tif"), plugin=PLUGIN)
    return viewer.open(tmp_path / "map.ome.tif", plugin=PLUGIN)[0]


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_napari_saves_a_pyramid_whole(pyramid, tmp_path, frames, name):
    pyramid.save(str(tmp_path / name), plugin="napari")
    with Image.open(tmp_path / name) as picture:
        np.testing.assert_array_equal(picture, frames[0])


def test_a_pyramid_is_refused_if_too_large_or_its_own_source(pyramid, tmp_path, monkeypatch):
    with pytest.raises(OSError, match="read from it"):
        pyramid.save(str(tmp_path / "map.ome.tif"), plugin="napari")
    monkeypatch.setattr(save_guard, "MAX_WHOLE_BYTES", 1000)
    with pytest.raises(OSError, match="Pick an Egomotion file type"):
        pyramid.save(str(tmp_path / "a.tif"), plugin="napari")
    assert not (tmp_path / "a.tif").exists()


@pytest.mark.parametrize(
    ("shape", "dtype"), [((5, 2, 8, 9), "u2"), ((5, 8, 9), "?"), ((8, 9), "f4")]
)
def test_a_plain_array_is_saved_as_napari_saves_it(viewer, tmp_path, shape, dtype):
    layer = viewer.add_image(np.random.default_rng(0).integers(0, 9, shape).astype(dtype))
    layer.save(str(tmp_path / "a.ome.tif"))
    layer.save(str(tmp_path / "b.ome.tif"), plugin="napari")
    with (
        tifffile.TiffFile(tmp_path / "a.ome.tif") as a,
        tifffile.TiffFile(tmp_path / "b.ome.tif") as b,
    ):
        assert a.series[0].axes == b.series[0].axes
        np.testing.assert_array_equal(a.asarray(), layer.data, strict=True)


def test_the_guard_waits_for_a_file_of_ours(tmp_path, frames):
    tifffile.imwrite(tmp_path / "a.tif", frames)
    program = (
        "import sys, napari; from npe2.manifest.contributions import WriterContribution as W;"
        "before = W.exec; import napari_egomotion as ego, napari_egomotion.plugin.io.reader;"
        "assert W.exec is before; ego.open_stack(sys.argv[1]); assert W.exec is not before"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "a.tif"], check=True)


def test_anothers_lazy_layer_is_not_looked_into(viewer, tmp_path, frames, monkeypatch):
    save_guard.guard_saves()
    monkeypatch.delattr(save_guard, "refuse_inputs")
    (tmp_path / "a.tif").touch()
    viewer.add_image(da.from_array(frames)).save(str(tmp_path / "a.tif"), plugin="napari")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), frames)
