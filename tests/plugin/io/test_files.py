import subprocess
import sys

import npe2
import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_egomotion as ego

PLUGIN = "napari-egomotion"


@pytest.fixture(autouse=True)
def _installed_plugins(npe2pm):
    for name in ("napari", PLUGIN):
        npe2pm.register(npe2.PluginManifest.from_distribution(name))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.zarr"])
def test_channel_layers_are_saved_as_one_calibrated_file(viewer, tmp_path, frames, name):
    data = np.stack([frames, frames // 2], axis=1)
    for c, channel in enumerate(("dapi", "gfp")):
        viewer.add_image(data[:, c], name=channel, scale=(3, 0.5, 0.25), units=("s", "um", "um"))
    viewer.layers.save(str(tmp_path / name), plugin=PLUGIN)
    stack = ego.open_stack(tmp_path / name)
    assert (stack.channel_names, stack.pixel_size) == (("dapi", "gfp"), (0.5, 0.25))
    assert stack.times[-1] == 12
    np.testing.assert_array_equal(stack, data)


def test_labels_stay_integers(viewer, tmp_path, frames):
    labels = frames.astype(np.int64) * 1000
    viewer.add_labels(labels).save(str(tmp_path / "a.ome.tif"), plugin=PLUGIN)
    written = tifffile.imread(tmp_path / "a.ome.tif")
    assert written.dtype == np.int32
    np.testing.assert_array_equal(written, labels)


def test_a_layer_is_not_saved_over_its_file_and_plays_as_video(viewer, tmp_path, frames):
    ego.save(tmp_path / "a.tif", frames)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    with pytest.raises(OSError, match="read from it"):
        layer.save(str(tmp_path / "a.tif"), plugin=PLUGIN)
    layer.save(str(tmp_path / "a.mp4"), plugin=PLUGIN)
    assert np.abs(np.asarray(ego.open_stack(tmp_path / "a.mp4"))[..., 1] - 1.0 * frames).mean() < 4


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_pyramid_comes_back_as_one(viewer, tmp_path, frames, name):
    picture = np.moveaxis(frames[:3], 0, -1)
    layer = viewer.add_image([picture, picture[::2, ::2]], rgb=True, scale=(2, 2), units=["mm"] * 2)
    layer.save(str(tmp_path / name), plugin=PLUGIN)
    (back,) = viewer.open(tmp_path / name, plugin=PLUGIN)
    assert (back.multiscale, back.rgb, list(back.scale)) == (True, True, [2, 2])
    np.testing.assert_array_equal(back.data[0], picture)


def test_each_position_is_a_layer(viewer, tmp_path, frames):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for divisor in (1, 2):
            writer.write(frames // divisor, metadata={"axes": "TYX"})
    first, second = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert (first.visible, second.visible, second.name) == (True, False, "a position 1")
    np.testing.assert_array_equal(second.data, frames // 2)


def test_a_list_of_photographs_is_one_stack(viewer, tmp_path, frames):
    paths = [str(tmp_path / f"{t}.jpg") for t in range(len(frames))]
    for path, frame in zip(paths, frames, strict=True):
        Image.fromarray(frame).save(path, quality=100)
    (layer,) = viewer.open(paths, stack=True, plugin=PLUGIN)
    np.testing.assert_allclose(np.asarray(layer.metadata["stack"], int), frames, atol=2)


def test_a_png_opens_without_a_choice_of_readers(viewer, tmp_path, frames):
    Image.fromarray(frames[0]).save(tmp_path / "poster.png")
    (layer,) = viewer.open(tmp_path / "poster.png", plugin=None)
    np.testing.assert_array_equal(layer.data, frames[0])


def test_one_of_many_positions_is_asked_for(viewer, tmp_path, frames, monkeypatch):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for divisor in range(1, 10):
            writer.write(frames // divisor, metadata={"axes": "TYX"})
    answers = [(0, False), (2, True)]
    monkeypatch.setattr("napari.current_viewer", lambda: viewer)
    monkeypatch.setattr("qtpy.QtWidgets.QInputDialog.getInt", lambda *_: answers.pop())
    (layer,) = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, frames // 3)
    assert viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN) == []


def test_files_named_as_channels_are_one_stack(viewer, tmp_path, frames):
    for c in (1, 2):
        tifffile.imwrite(tmp_path / f"C{c}-cells.tif", frames // c)
    (layer,) = viewer.open(tmp_path, plugin=PLUGIN)
    assert layer.axis_labels == tuple("CTYX")
    np.testing.assert_array_equal(layer.data[1], frames // 2)


def test_a_layer_added_from_the_console_cannot_destroy_its_source(tmp_path):
    script = """
import sys, napari, npe2, numpy, tifffile, napari_egomotion as ego
npe2.PluginManager.instance().register(npe2.PluginManifest.from_distribution("napari"))
tifffile.imwrite(sys.argv[1], numpy.full((5, 32, 32), 7, "u1"), photometric="minisblack")
layer = napari.layers.Image(ego.open_stack(sys.argv[1]).data)
try:
    layer.save(sys.argv[1], plugin="napari")
except OSError:
    print(tifffile.imread(sys.argv[1]).min())
"""
    command = [sys.executable, "-c", script, str(tmp_path / "only.tif")]
    assert subprocess.check_output(command, text=True).split() == ["7"]
