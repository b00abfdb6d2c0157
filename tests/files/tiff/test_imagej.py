"""Descriptions mean what they mean to ImageJ."""

import dask.array as da
import numpy as np
import pytest
import tifffile

import napari_egomotion as ego

FILM = np.zeros((3, 2, 8, 9), np.int16)


def written(path, **metadata):
    tifffile.imwrite(path, FILM, imagej=True, metadata={"axes": "TZYX", **metadata})
    return ego.open_stack(path)


def described(path):
    with tifffile.TiffFile(path) as tiff:
        return tiff.imagej_metadata


def test_micro_manager_fills_in_what_its_ome_leaves_out(tmp_path):
    imagej = "ImageJ=1.49h\nunit=um\nspacing=-2.5\nfinterval=3\nslices=2\nframes=3\n"
    xml = tifffile.OmeXml()
    xml.addimage(FILM.dtype, FILM.shape, (6, 1, 1, 8, 9, 1), axes="TZYX")
    options = {"resolution": (2000, 2000), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(tmp_path / "a.ome.tif", FILM, description=xml.tostring(), ome=False, **options)
    with tifffile.TiffFile(tmp_path / "a.ome.tif", mode="r+") as tiff:
        tiff.pages.first.tags.getall(270)[1].overwrite(imagej)
    stack = ego.open_stack(tmp_path / "a.ome.tif")
    assert (stack.pixel_size, stack.z_step, stack.unit) == ((5, 5), 2.5, "um")
    assert stack.times.tolist() == [0, 3, 6]


def test_an_unknown_spacing_is_neither_zero_nor_made_up(tmp_path):
    stack = ego.Stack(da.from_array(FILM), "TZYX", pixel_size=(0.5, 0.5), unit="um")
    ego.save(tmp_path / "a.tif", stack)
    assert "spacing" not in described(tmp_path / "a.tif")
    assert ego.open_stack(tmp_path / "a.tif").z_step is None


def test_a_spacing_of_zero_from_an_earlier_release_is_unknown(tmp_path):
    assert written(tmp_path / "a.tif", unit="um", spacing=0).z_step is None


@pytest.mark.parametrize("limits", [(32668.0, 33268.0), (-100.0, 500.0)])
def test_signed_ranges_count_from_32768(tmp_path, limits):
    stack = written(tmp_path / "a.tif", min=limits[0], max=limits[1])
    assert stack._ranges == ((-100, 500),)
    ego.save(tmp_path / "b.tif", stack)
    assert [described(tmp_path / "b.tif")[key] for key in ("min", "max")] == [32668, 33268]
