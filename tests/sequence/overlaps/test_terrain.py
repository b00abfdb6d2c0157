from dataclasses import replace

import numpy as np
import pytest
import rasterio
from flights import CORNER, FOV, LEVEL, METRES, SHAPE, aligned, lanes
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry import maps

POINTS = maps.grid(SHAPE, 5)
MARKS = [(270, 260), (450, 265), (275, 420), (455, 415), (350, 340)]


@pytest.fixture(scope="module")
def flight():
    return replace(lanes(3, 4, np.random.default_rng(0)), relief=18)


@pytest.fixture(scope="module")
def photographs(flight):
    return flight.photographs()


@pytest.fixture(scope="module")
def clicks(flight):
    return flight.clicks(MARKS)


def controlled(stack, clicks, folder):
    path = folder / "gcp_list.txt"
    path.write_text("\n".join(["EPSG:32633", *(" ".join(map(str, x)) for x in clicks)]))
    return ego.estimate(stack, model="survey", fov=FOV, control_points=path)


@pytest.fixture(scope="module")
def motion(photographs, clicks, tmp_path_factory):
    return controlled(photographs, clicks, tmp_path_factory.mktemp("control"))


def found_and_true(motion, flight):
    found = np.vstack([motion.to_ground(POINTS[:, ::-1], t) for t in range(len(motion))])
    true = np.vstack([flight.on_earth(POINTS, t) for t in range(len(motion))])
    is_known = np.isfinite(found[:, 2])
    assert is_known.mean() > 0.6
    return found[is_known], true[is_known]


def error(motion, flight):
    """In metres, of nine in ten points."""
    return np.quantile(np.abs(np.subtract(*found_and_true(motion, flight))), 0.9, axis=0)


def test_gps_alone_gives_hills_their_true_shape(flight):
    motion = ego.estimate(flight.with_gps(), model="survey")
    found, true = (x[:, :2] - CORNER for x in found_and_true(motion, flight))
    assert np.quantile(np.hypot(*(aligned(found, true) - true).T), 0.9) < 1.5 * METRES
    assert motion.table()["gps_residual_m"].max() < 0.5
    assert "from their GPS fixes" in motion.summary()


def test_control_points_place_a_flight_without_gps(motion, flight):
    assert motion.crs == "EPSG:32633"
    assert (error(motion, flight) < (0.15, 0.15, 0.4)).all()
    assert "p4 0.0" in motion.summary()


def test_control_points_overrule_gps_that_is_off_as_a_whole(flight, clicks, tmp_path):
    motion = controlled(flight.with_gps((12, -7)), clicks, tmp_path)
    assert (error(motion, flight) < (0.15, 0.15, 0.4)).all()


def test_a_wrong_click_and_wrong_coordinates_are_named(photographs, flight, clicks, tmp_path):
    wrong = [[x[0] + 20 * (x[6] == "p1"), *x[1:]] for x in clicks]
    slip = next(x for x in wrong if x[6] == "p4")
    slip[3] += 30 if slip[3] < 100 else -30
    with pytest.warns(ego.MotionWarning) as caught:
        motion = controlled(photographs, wrong, tmp_path)
    said = " ".join(str(x.message) for x in caught)
    assert f"click on p4 in frame {slip[5]}" in said
    assert "p1 lies 20 m from its coordinates, and was left out" in said
    assert (error(motion, flight) < (0.2, 0.2, 0.5)).all()


def test_the_map_and_its_heights_lie_on_the_ground(photographs, motion, flight, tmp_path):
    result = ego.mosaic(photographs, motion, resolution=0.4)
    read = {}
    for name, data in (("map", result), ("surface", result.surface)):
        ego.save(tmp_path / f"{name}.tif", data)
        with rasterio.open(tmp_path / f"{name}.tif") as file:
            assert (file.crs.to_epsg(), file.res) == (32633, pytest.approx((0.4, 0.4)))
            read[name], transform = file.read(1), file.transform
    rows, columns = np.nonzero(np.isfinite(read["surface"]))
    assert 0.4 < len(rows) / np.count_nonzero(read["map"]) < 1
    places = np.transpose(rasterio.transform.xy(transform, rows, columns)) - CORNER
    places /= (METRES, -METRES)
    off = read["surface"][rows, columns] - LEVEL - METRES * flight.height(places)
    assert np.quantile(np.abs(off), 0.8) < 0.4
    true = ndimage.map_coordinates(flight.ground, places.T[::-1], order=1)
    assert np.corrcoef(read["map"][rows, columns], true)[0, 1] > 0.93


def test_the_terrain_is_saved_with_the_motion(motion, tmp_path):
    motion.save(tmp_path / "flight.json")
    assert ego.Motion.load(tmp_path / "flight.json") == motion


def test_a_map_that_is_not_placed_says_so(photographs):
    motion = ego.estimate(photographs, model="survey", fov=FOV)
    assert "no coordinate system" in motion.summary()
    with pytest.raises(ValueError, match="control_points"):
        motion.to_ground((0, 0), 0)
    with pytest.raises(ValueError, match="resolution"):
        ego.mosaic(photographs, motion, resolution=1)


def test_control_points_need_a_survey(photographs):
    with pytest.raises(ValueError, match="survey"):
        ego.estimate(photographs, control_points="gcp_list.txt")
