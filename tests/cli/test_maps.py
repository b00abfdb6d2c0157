import json

import numpy as np
from tagged_files import map_error, write_flight, write_tiles

import napari_egomotion as ego
from napari_egomotion.cli import main


def test_a_survey_gives_poses_and_a_geotiff(tmp_path, monkeypatch):
    flight = write_flight(tmp_path / "flight")
    monkeypatch.chdir(tmp_path)
    assert main(["estimate", "flight", "--model", "survey", "--export", "poses"]) == 0
    assert len((tmp_path / "flight.poses.csv").read_text().splitlines()) == 7
    assert main(["mosaic", "flight", "--motion", "flight.motion.json"]) == 0
    assert map_error(tmp_path / "flight.mosaic.tif", flight) < 0.3


def test_tiles_in_any_order_also_where_the_settings_are_a_surveys(tmp_path, monkeypatch):
    _, corners = write_tiles(tmp_path / "scan.ome.tif")
    monkeypatch.chdir(tmp_path)
    saved = {"format": "napari-egomotion settings", "version": 1, "estimate": {"model": "survey"}}
    (tmp_path / "drone.json").write_text(json.dumps(saved))
    options = ["--settings", "drone.json", "--model", "translation", "--against", "all"]
    assert main(["estimate", "scan.ome.tif", *options]) == 0
    found = ego.Motion.load("scan.motion.json").matrices[:, :2, 2]
    np.testing.assert_allclose(found, corners[0] - corners, atol=0.15)
