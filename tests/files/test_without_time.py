"""Pictures and volumes open and save as they are, and an estimate says what it needs."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import napari_egomotion as ego

VOLUME = np.random.default_rng(0).integers(0, 255, (5, 2, 20, 30), dtype=np.uint8)


@pytest.mark.parametrize(
    ("name", "options"),
    [("a.tif", {}), ("a.ome.tif", {}), ("a.zarr", {}), ("a.zarr", {"ome_version": "0.5"})],
)
@pytest.mark.parametrize(
    ("axes", "pixels", "message"),
    [("ZCYX", VOLUME, 'axes="TCYX"'), ("YX", VOLUME[0, 0], "single picture")],
)
def test_round_trip(tmp_path, name, options, axes, pixels, message):
    stack = replace(ego.open_stack(pixels, axes=axes), pixel_size=(0.5, 0.25), unit="um")
    ego.save(tmp_path / name, replace(stack, z_step=2.0), **options)
    again = ego.open_stack(tmp_path / name)
    assert (len(again), again.pixel_size, again.times) == (1, (0.5, 0.25), None)
    assert again.z_step == (2 if "Z" in axes else None)
    np.testing.assert_array_equal(again.data.transpose([*map(again.axes.index, axes)]), pixels)
    with pytest.raises(ValueError, match=message if again.axes == axes else "no time axis"):
        ego.estimate(again)


def test_slices_alone_are_time_unless_they_are_called_slices(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[:, 0], imagej=True, metadata=metadata)
    assert ego.open_stack(tmp_path / "a.tif").axes == "TYX"
    volume = ego.open_stack(tmp_path / "a.tif", axes="ZYX")
    assert (volume.axes, volume.z_step) == ("ZYX", 3)
    np.testing.assert_array_equal(volume, VOLUME[:, 0])


def test_files_named_by_slice_and_channel(tmp_path):
    for z, c in np.ndindex(5, 2):
        tifffile.imwrite(tmp_path / f"cells_z{z}_ch0{c}.tif", VOLUME[z, c])
    stack = ego.open_stack(tmp_path)
    assert stack.axes == "ZCYX"
    np.testing.assert_array_equal(stack, VOLUME)
