import av
import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_egomotion.files.opening import as_stack
from napari_egomotion.plugin import presets
from napari_egomotion.stacks import samples

PLUGIN = "napari-egomotion"


@pytest.fixture(autouse=True)
def _installed_plugins(npe2pm):
    for name in ("napari", PLUGIN):
        npe2pm.register(npe2.PluginManifest.from_distribution(name))


def test_a_tiff_opens_lazily_with_its_calibration(viewer, tmp_path, frames):
    data = np.stack([frames, frames // 2], axis=1)
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 3, "mode": "grayscale"}
    tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, resolution=(4, 2), metadata=metadata)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert isinstance(layer.data, da.Array)
    np.testing.assert_array_equal(layer.data, data)
    assert (layer.name, layer.axis_labels) == ("a", tuple("TCYX"))
    assert list(layer.scale) == [1, 1, 0.5, 0.25]
    assert str(layer.units[-1]) == "micrometer"
    assert as_stack(layer).times[-1] == 12
    assert presets.guess_preset(layer) == presets.MICROSCOPE


def test_a_video_opens_as_colour(viewer, tmp_path, frames):
    with av.open(tmp_path / "clip.m4v", "w", format="mp4") as file:
        stream = file.add_stream("mpeg4", rate=25, width=128, height=96)
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="gray")))
        file.mux(stream.encode())
    (layer,) = viewer.open(tmp_path / "clip.m4v", plugin=PLUGIN)
    assert layer.rgb
    assert np.abs(np.asarray(layer.data)[..., 1] - frames.astype(int)).mean() < 5
    assert presets.guess_preset(layer) == presets.HANDHELD


def test_a_folder_opens_without_its_stray_files(viewer, tmp_path, frames):
    for t, frame in enumerate(frames):
        Image.fromarray(frame).convert("RGB").save(tmp_path / f"{t + 8}.png")
    (tmp_path / "notes.txt").write_text("windy")
    (layer,) = viewer.open(tmp_path, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data[..., 0], frames)
    assert presets.guess_preset(layer) == "Tile scan"


def test_a_file_for_each_channel_gives_one_stack(viewer, tmp_path, frames):
    for name, data in (("C1-cells.tif", frames), ("C2-cells.tif", frames // 2)):
        tifffile.imwrite(tmp_path / name, data)
    (layer,) = viewer.open(tmp_path, plugin=PLUGIN)
    assert layer.axis_labels == tuple("CTYX")
    np.testing.assert_array_equal(layer.data, [frames, frames // 2])


def test_a_single_picture_still_opens(viewer, tmp_path, frames, monkeypatch):
    notes = []
    monkeypatch.setattr("napari_egomotion.plugin.io.reader.show_info", notes.append)
    tifffile.imwrite(tmp_path / "one.tif", frames[0])
    (layer,) = viewer.open(tmp_path / "one.tif", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, frames[0])
    assert not notes


@pytest.mark.parametrize("name", ["broken.tif", "broken.m4v"])
def test_a_damaged_file_is_named(viewer, tmp_path, name):
    (tmp_path / name).write_bytes(b"nothing to see" * 20)
    with pytest.raises((OSError, ValueError), match=name) as caught:
        viewer.open(tmp_path / name, plugin=PLUGIN)
    assert "reader" not in str(caught.value)


@pytest.mark.parametrize(
    ("key", "preset"),
    [
        ("drifting_timelapse", presets.MICROSCOPE),
        ("handheld_pan", presets.HANDHELD),
        ("drone_survey", presets.DRONE),
    ],
)
def test_a_sample_opens_with_its_preset(viewer, monkeypatch, frames, motion, key, preset):
    # Filming the real ones takes seconds, and other tests do that.
    small = samples.Sample(as_stack(frames), motion.matrices, "rigid")
    monkeypatch.setattr(samples, key, lambda: small)
    (layer,) = viewer.open_sample(PLUGIN, key)
    assert as_stack(layer) is layer.metadata["stack"]
    assert presets.guess_preset(layer) == preset


def test_the_manifest_puts_the_widgets_in_the_register_menu():
    manifest = npe2.PluginManifest.from_distribution(PLUGIN)
    manifest.validate_imports()
    items = manifest.contributions.menus["napari/layers/register"]
    names = "estimate", "stabilize", "mosaic", "augment", "align", "batch", "table"
    assert [item.command for item in items] == [f"{PLUGIN}.{name}" for name in names]


def test_a_tiled_picture_past_the_frame_limit_opens_lazily(viewer, tmp_path, frames, monkeypatch):
    monkeypatch.setattr("napari_egomotion.stacks.source.MAX_FRAME_PIXELS", 1000)
    tifffile.imwrite(tmp_path / "tiles.ome.tif", frames, tile=(32, 32), metadata={"axes": "TYX"})
    (layer,) = viewer.open(tmp_path / "tiles.ome.tif", plugin=PLUGIN)
    assert layer.data.chunksize == (1, 32, 32)
    np.testing.assert_array_equal(layer.data, frames)
    tifffile.imwrite(tmp_path / "strips.tif", frames)
    with pytest.raises(ValueError, match="past the limit"):
        viewer.open(tmp_path / "strips.tif", plugin=PLUGIN)


@pytest.mark.parametrize("labels", ["TYX", "ZYX"])
def test_zarr_labels_stay_labels(viewer, tmp_path, frames, labels):
    saved = viewer.add_labels(frames // 64, axis_labels=list(labels))
    saved.save(str(tmp_path / "a.zarr"), plugin=PLUGIN)
    (layer,) = viewer.open(tmp_path / "a.zarr", plugin=PLUGIN)
    assert (type(layer), layer.axis_labels) == (type(saved), tuple(labels))
    np.testing.assert_array_equal(layer.data, saved.data)


def test_a_volume_without_time_opens_with_its_calibration(viewer, tmp_path, frames):
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 3, "mode": "grayscale"}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([frames] * 2, 1), imagej=True, metadata=metadata)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert (layer.axis_labels, layer.scale[0]) == (tuple("ZCYX"), 3)


def test_a_volume_with_an_empty_first_slice_gets_the_contrast_of_the_rest(viewer, tmp_path, frames):
    volume = frames.astype(np.uint16) * np.array([0, 1, 10, 1, 1], np.uint16)[:, None, None]
    tifffile.imwrite(tmp_path / "z.ome.tif", np.stack([volume] * 2), metadata={"axes": "TZYX"})
    (layer,) = viewer.open(tmp_path / "z.ome.tif", plugin=PLUGIN)
    assert layer.contrast_limits == [0, volume.max()]
