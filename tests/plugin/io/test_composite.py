import npe2
import numpy as np
import pytest
import tifffile
from napari.layers.utils.stack_utils import stack_to_images

import napari_egomotion as ego
from napari_egomotion.plugin.fields.channel_fields import channel_layers

PLUGIN = "napari-egomotion"


@pytest.fixture(autouse=True)
def _installed_plugins(npe2pm):
    for name in ("napari", PLUGIN):
        npe2pm.register(npe2.PluginManifest.from_distribution(name))


@pytest.fixture
def cells(frames):
    return np.stack([frames, frames // 2], axis=1)


def write(path, cells, **look):
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 3, "mode": "grayscale", **look}
    tifffile.imwrite(path, cells, imagej=True, resolution=(4, 2), metadata=metadata)
    return path


def assert_calibrated(layer, path, pixels):
    layer.save(str(path), plugin=PLUGIN)
    stack = ego.open_stack(path)
    assert (stack.pixel_size, stack.unit, stack.times[-1]) == ((0.5, 0.25), "um", 12)
    np.testing.assert_array_equal(stack, pixels)


@pytest.mark.parametrize("axis", [1, -3])
def test_channel_axis_gives_calibrated_layers(viewer, tmp_path, cells, axis):
    layers = viewer.open(write(tmp_path / "a.tif", cells), plugin=PLUGIN, channel_axis=axis)
    assert [layer.axis_labels for layer in layers] == [tuple("TYX")] * 2
    assert_calibrated(layers[1], tmp_path / "b.ome.tif", cells[:, 1])


def test_a_split_channel_keeps_its_calibration(viewer, tmp_path, cells):
    (layer,) = viewer.open(write(tmp_path / "a.tif", cells), plugin=PLUGIN)
    assert_calibrated(stack_to_images(layer, 1)[1], tmp_path / "b.ome.tif", cells[:, 1])


@pytest.mark.parametrize("options", [{}, {"channel_axis": 1}])
@pytest.mark.parametrize("name", ["b.tif", "b.ome.tif", "b.zarr"])
def test_a_composite_keeps_its_look(viewer, tmp_path, cells, options, name):
    colours = np.array([(0, 1, 0), (1, 0.4, 0)])
    luts = [np.outer(colour, np.arange(256)).round().astype("u1") for colour in colours]
    look = {"mode": "composite", "LUTs": luts, "Ranges": (10.0, 200.0, 5.0, 90.0)}
    layers = viewer.open(write(tmp_path / "a.tif", cells, **look), plugin=PLUGIN, **options)
    assert channel_layers(viewer, layers[1]) == layers
    assert [layer.contrast_limits for layer in layers] == [[10, 200], [5, 90]]
    layers[1].contrast_limits = 7, 80
    viewer.layers.save(str(tmp_path / name), plugin=PLUGIN)
    back = viewer.open(tmp_path / name, plugin=PLUGIN)
    assert [layer.contrast_limits for layer in back] == [[10, 200], [7, 80]]
    np.testing.assert_allclose([x.colormap.colors[-1, :3] for x in back], colours, atol=0.005)
    assert_calibrated(back[1], tmp_path / "c.ome.tif", cells[:, 1])


def test_an_uneven_look_up_table_is_shown_and_saved(viewer, tmp_path, cells):
    ramp = np.arange(256)
    fire = np.array([ramp, ramp**2 // 255, ramp // 8], "u1")
    luts = [fire, np.array([0 * ramp, ramp, 0 * ramp], "u1")]
    layers = viewer.open(
        write(tmp_path / "a.tif", cells, mode="composite", LUTs=luts), plugin=PLUGIN
    )
    np.testing.assert_allclose(255 * layers[0].colormap.colors[:, :3], fire.T, atol=0.01)
    viewer.layers.save(str(tmp_path / "b.tif"), plugin=PLUGIN)
    with tifffile.TiffFile(tmp_path / "b.tif") as saved:
        np.testing.assert_array_equal(saved.imagej_metadata["LUTs"], luts)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.zarr"])
def test_a_pyramid_of_channels_comes_back_where_it_lay(viewer, tmp_path, cells, name):
    place = {"scale": (0.5, 0.5), "translate": (-3, 8), "units": ("um", "um")}
    for picture, channel, colour in zip(cells[0], ("dapi", "gfp"), ("blue", "green"), strict=True):
        viewer.add_image([picture, picture[::2, ::2]], name=channel, colormap=colour, **place)
    for copy in ("first-", "second-"):
        viewer.layers.save(str(tmp_path / (copy + name)), plugin=PLUGIN)
        viewer.layers.clear()
        dapi, gfp = viewer.open(tmp_path / (copy + name), plugin=PLUGIN)
        assert (dapi.name, dapi.colormap.name) == (f"{copy}a dapi", "blue")
        assert (gfp.multiscale, list(gfp.translate)) == (True, [-3, 8])
        np.testing.assert_array_equal(gfp.data[0], cells[0, 1])
