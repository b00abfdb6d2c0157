import dask
import numpy as np
import pytest
from flights import CORNER, FOCAL, FOV, METRES, SHAPE, Flight, ground_of, lanes, on_map, shape_error
from scipy.spatial.transform import Rotation

import napari_egomotion as ego
from napari_egomotion.geometry import maps


@pytest.fixture(scope="module")
def flight():
    return lanes(3, 4, np.random.default_rng(0), shuffled=True)


@pytest.fixture(scope="module")
def motion(flight):
    return ego.estimate(flight.photographs(), model="survey", fov=FOV)


def test_a_shuffled_flight_gives_a_true_map_and_true_poses(flight, motion):
    assert motion.usable.all()
    assert motion.settings.against == "all"
    assert shape_error(motion, flight) < 0.25
    first = flight.rotations[0]
    turns = motion.poses[:, :3, :3].swapaxes(1, 2) @ first.T @ flight.rotations
    assert np.degrees(Rotation.from_matrix(turns).magnitude()).max() < 0.3
    depth = -flight.centres[0, 2] / first[2, 2]
    places = (flight.centres - flight.centres[0]) @ first / depth
    np.testing.assert_allclose(motion.poses[:, :3, 3], places, atol=0.03)


def test_the_scheduler_changes_nothing(flight, motion):
    with dask.config.set(scheduler="synchronous"):
        assert ego.estimate(flight.photographs(), model="survey", fov=FOV) == motion


def test_a_tilting_camera_fixes_its_own_field_of_view(flight):
    motion = ego.estimate(flight.photographs(), model="survey")
    assert motion.fov == pytest.approx(FOV, abs=2)
    assert shape_error(motion, flight) < 0.25


def test_a_field_of_view_that_the_flight_contradicts_is_reported(flight):
    with pytest.warns(ego.MotionWarning, match="contradict the field of view of 40°"):
        motion = ego.estimate(flight.photographs(), model="survey", fov=40)
    assert motion.fov == pytest.approx(FOV, abs=4)


def test_a_camera_that_only_looks_down_is_asked_for_its_field_of_view():
    flight = lanes(2, 3, np.random.default_rng(1), tilt=0)
    with pytest.warns(ego.MotionWarning, match="Pass fov"):
        motion = ego.estimate(flight.photographs(), model="survey")
    assert shape_error(motion, flight) < 0.25


def test_gps_places_the_map_and_a_wrong_fix_does_no_harm(flight):
    error = np.random.default_rng(0).normal(0, 0.5, (12, 2))
    error[3], error[7], error[9] = (4000, -900), (45, 30), np.nan
    motion = ego.estimate(flight.with_gps(error), model="survey")
    ground, points = motion.ground, maps.grid(SHAPE, 3)
    assert (ground.epsg, motion.usable.all()) == (32633, True)
    assert shape_error(motion, flight) < 0.25
    for t in range(len(motion)):
        found = ground.origin + on_map(motion, points, t) * [ground.metres, -ground.metres]
        true = CORNER + flight.on_ground(points, t) * [METRES, -METRES]
        assert np.abs(found - true).max() < 1


def test_gps_that_stands_still_gives_no_false_scale(flight):
    error = -flight.centres[:, :2] * [METRES, -METRES]
    with pytest.warns(ego.MotionWarning, match="no scale and no north"):
        assert ego.estimate(flight.with_gps(error), model="survey").ground.epsg is None


def test_the_video_of_a_tilted_camera_gives_a_map_without_a_keystone():
    rng, count = np.random.default_rng(2), 40
    centres = np.linspace([250, 520, -FOCAL], [270, 260, -FOCAL], count)
    angles = rng.normal([0, 0, 20], 0.3, (count, 3))
    rotations = Rotation.from_euler("zyx", angles, degrees=True).as_matrix()
    flight = Flight(ground_of(660, rng), rotations, centres)
    motion = ego.estimate(flight.photographs(), model="survey", fov=FOV)
    assert motion.usable.all()
    assert shape_error(motion, flight) < 1.5


def test_a_model_that_is_too_simple_says_so(flight):
    with pytest.warns(ego.MotionWarning, match='model="survey"'):
        motion = ego.estimate(flight.photographs(), model="rigid", against="all")
    assert np.nanmedian(motion.uncertainty) > 2


def test_progress_rises_to_its_end_and_can_stop_the_work(flight):
    seen = []
    ego.estimate(flight.photographs(), model="survey", progress=lambda *x: seen.append(x))
    assert seen == sorted(seen)
    assert len(set(seen)) > 10
    assert seen[-1][0] == seen[-1][1]

    def stop(done, total):
        if 2 * done > total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ego.estimate(flight.photographs(), model="survey", progress=stop)
