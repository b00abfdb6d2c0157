"""From an open file to a saved result: open the widget, press, press Save, and accept."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data
from tagged_files import map_error, write_flight, write_tiles

import napari_egomotion as ego
from napari_egomotion.plugin.io.reader import get_reader
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget
from napari_egomotion.plugin.widgets.mosaic_widget import MosaicWidget


@pytest.fixture
def estimated(viewer, run):
    def estimated(path):
        for pixels, options, _ in get_reader(str(path))(str(path)):
            viewer.add_image(pixels, **options)
        widget = EstimateWidget(viewer)
        assert "no frame was flagged" in run(widget)
        return widget

    return estimated


def test_a_time_lapse_ends_as_a_still_calibrated_tiff(estimated, save, frames, tmp_path):
    calibration = {"axes": "TYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(tmp_path / "cells.ome.tif", frames, metadata=calibration)
    save(estimated(tmp_path / "cells.ome.tif"))
    saved = ego.open_stack(tmp_path / "cells stabilized.ome.tif")
    assert (saved.axes, saved.pixel_size) == ("TYX", (0.25, 0.25))
    inner = np.asarray(saved, float)[:, 8:-8, 8:-8]
    assert np.abs(inner - frames[0, 8:-8, 8:-8]).mean() < 0.2


def test_a_shaky_clip_ends_as_a_steady_video(estimated, save, tmp_path):
    shake = np.random.default_rng(0).integers(-4, 5, (16, 2))
    clip = np.stack([data.astronaut()[60 + y :, 120 + x :][:144, :192] for x, y in shake])
    ego.save(tmp_path / "walk.mp4", clip, axes="TYXS")
    save(estimated(tmp_path / "walk.mp4"), kind="mp4")
    left = ego.estimate(tmp_path / "walk stabilized.mp4", model="translation").matrices[:, :2, 2]
    assert len(left) == len(clip)
    assert np.diff(left, 2, axis=0).std() < 0.02 * np.diff(shake, 2, axis=0).std()


def test_a_flight_ends_as_a_map_that_is_clear_where_nothing_was_seen(estimated, save, tmp_path):
    ground, folder = data.immunohistochemistry(), tmp_path / "flight"
    folder.mkdir()
    for k in range(4):
        Image.fromarray(ground[20 * k :, 80 * k :][:180, :240]).save(folder / f"{k}.png")
    save(estimated(folder), kind="png")
    saved = np.asarray(Image.open(tmp_path / "flight mosaic.png"))
    assert saved.shape == pytest.approx((240, 480, 4), abs=1.5)
    assert saved[2, -2, 3] == saved[-2, 2, 3] == 0
    assert (saved[70:170, 10:-10, 3] == 255).all()
    found = ego.estimate_pair(saved[70:170, 10:-10, :3], ground[70:170, 10:470])
    assert found.usable
    assert np.abs(found.matrix - np.eye(3)).max() < 1.5


def test_a_flight_with_gps_ends_as_a_geotiff(estimated, save, tmp_path):
    flight = write_flight(tmp_path / "flight")
    assert "Wrote flight mosaic.tif" in save(estimated(tmp_path / "flight"))
    assert map_error(tmp_path / "flight mosaic.tif", flight) < 0.3


def test_a_tile_scan_in_one_file_ends_as_one_picture(viewer, estimated, save, tmp_path):
    _, corners = write_tiles(tmp_path / "scan.ome.tif")
    save(estimated(tmp_path / "scan.ome.tif"))
    found = viewer.layers[0].metadata["motion"].matrices[:, :2, 2]
    np.testing.assert_allclose(found, corners[0] - corners, atol=0.15)
    saved = tifffile.imread(tmp_path / "scan mosaic.ome.tif")
    assert saved.shape == pytest.approx(np.ptp(corners, axis=0)[::-1] + 200, abs=2)
    del viewer.layers[1:], viewer.layers[0].metadata["motion"]
    assert MosaicWidget(viewer).run_settings().estimate.against == "all"
