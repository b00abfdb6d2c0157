"""A mask that follows the sample."""

import dask
import dask.array as da
import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (160, 160)
MIDDLE = maps.centre(SHAPE)


def disc(matrix, radius):
    """Where a disc in the middle of the first view is seen through a matrix."""
    x, y = maps.project(matrix, MIDDLE[None])[0]
    rows, columns = np.indices(SHAPE)
    return np.hypot(columns - x, rows - y) < radius


def with_object(ground, path, radius=24, frames=None):
    """A textured disc that goes its own way over a moving ground."""
    frames = views(picture(), ground, SHAPE) if frames is None else frames
    shown = np.array([disc(matrix, radius) for matrix in path])
    return np.where(shown, views(picture("gravel"), path, SHAPE), frames)


def miss(motion, path):
    """The error at the disc's centre, in pixels."""
    start = maps.project(path[motion.reference], MIDDLE[None])
    gap = maps.project(motion.matrices, start) - maps.project(path, MIDDLE[None])
    return np.linalg.norm(gap[:, 0], axis=1)


def follow(frames, mask, **options):
    return ego.estimate(frames, mask=mask, mask_follows="sample", **options)


@pytest.fixture(scope="module")
def crawling():
    path = np.array([moved(SHAPE, 2.3 * t, -1.4 * t, 1.5 * t) for t in range(20)])
    return as_bytes(with_object(wander(20, SHAPE), path)), path


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference"])
@pytest.mark.parametrize("reference", [0, 12])
def test_a_small_region_is_followed_both_ways(crawling, against, reference):
    frames, path = crawling
    motion = follow(frames, disc(path[reference], 21), against=against, reference=reference)
    assert motion.usable.all()
    assert np.array_equal(motion.matrices[reference], np.eye(3))
    assert miss(motion, path).max() < 0.1
    assert np.count_nonzero(motion.uncertainty) == len(frames) - 1


def test_chunks_and_scheduler_change_nothing(crawling):
    frames, path = crawling
    mask = disc(path[7], 21)
    with dask.config.set(scheduler="synchronous"):
        lazy = follow(da.from_array(frames, (3, 50, 70)), mask, reference=7)
    assert lazy == follow(frames, mask, reference=7)


def test_a_small_plane_is_followed_in_perspective():
    tilts = [np.array([[1, 0, 0], [0, 1, 0], [2e-4 * t, -1e-4 * t, 1]]) for t in range(10)]
    path = np.array(
        [maps.shift(*MIDDLE + 2 * t) @ tilt @ maps.shift(*-MIDDLE) for t, tilt in enumerate(tilts)]
    )
    frames = as_bytes(with_object(wander(10, SHAPE), path, 36))
    motion = follow(frames, disc(path[0], 30), model="homography")
    corners = MIDDLE + 20 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    assert motion.usable.all()
    assert np.abs(maps.project(motion.matrices, corners) - maps.project(path, corners)).max() < 0.1


def test_a_hole_moves_with_the_sample_and_new_ground_is_used():
    truth = np.array([moved(SHAPE, -7.3 * t, 0.4 * t) for t in range(-12, 13)])
    # What fills the hole shakes by itself, and is most of the reference frame.
    shaken = views(picture("gravel"), truth @ wander(25, SHAPE, 0.4), SHAPE)
    hole = np.array([disc(matrix, 66) for matrix in truth])
    frames = as_bytes(np.where(hole, shaken, views(picture(), truth, SHAPE)))
    motion = follow(frames, ~disc(np.eye(3), 70), reference=12, model="translation")
    assert motion.usable.all()
    assert error(motion.matrices, truth, SHAPE).max() < 0.05


def test_bad_frames_are_flagged_and_crossed(crawling):
    frames, path = crawling[0].copy(), crawling[1]
    frames[4], frames[15] = 0, np.random.default_rng(0).integers(0, 250, SHAPE)
    with pytest.warns(ego.MotionWarning):
        motion = follow(frames, disc(path[10], 21), reference=10)
    assert {t: s for t, s in enumerate(motion.status) if s != "ok"} == {4: "blank", 15: "noise"}
    assert miss(motion, path)[motion.usable].max() < 0.1
    assert miss(motion, path).max() < 0.5


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference"])
def test_a_region_that_leaves_is_flagged_and_found_again(against):
    out = [moved(SHAPE, 9.3 * t) for t in range(14)]
    path = np.array(out + [moved(SHAPE, -30, 120 - 9.7 * t, 5) for t in range(10)])
    frames = as_bytes(with_object(wander(24, SHAPE), path))
    with pytest.warns(ego.MotionWarning):
        motion = follow(frames, disc(path[0], 21), against=against)
    reach = np.abs(maps.project(path, MIDDLE[None])[:, 0] - MIDDLE).max(axis=1)
    assert motion.usable[reach < 62].all()
    assert not motion.usable[reach > 85].any()
    assert not motion.segments.any()
    assert miss(motion, path)[motion.usable].max() < 0.2


def test_a_look_alike_is_not_taken_for_a_region_that_vanished():
    still, aside = np.array([np.eye(3)] * 8), np.array([moved(SHAPE, 50, 10)] * 8)
    ground = views(picture(), still, SHAPE)
    similar = 0.5 * with_object(still, aside) + 0.5 * views(picture("grass"), still, SHAPE)
    frames = np.where(disc(aside[0], 24), similar, ground)
    frames[:5] = with_object(still, still, frames=frames)[:5]
    with pytest.warns(ego.MotionWarning):
        motion = follow(as_bytes(frames), disc(np.eye(3), 21))
    assert motion.usable.tolist() == [True] * 5 + [False] * 3


def test_a_jump_is_followed_unless_max_shift_rules_it_out():
    path = np.array([moved(SHAPE, 45.5 * (t == 3), 0.3 * t) for t in range(6)])
    frames, mask = as_bytes(with_object(wander(6, SHAPE), path)), disc(path[0], 21)
    assert miss(follow(frames, mask), path).max() < 0.1
    with pytest.warns(ego.MotionWarning):
        motion = follow(frames, mask, max_shift=10)
    assert motion.status == ("ok",) * 3 + ("beyond max_shift", "ok", "ok")


def test_a_region_without_texture_is_refused(crawling):
    frames = crawling[0].copy()
    frames[0, disc(np.eye(3), 30)] = 7
    with pytest.raises(ValueError, match="nothing to follow in frame 0"):
        follow(frames, disc(np.eye(3), 21))


def test_a_cell_that_vanishes_is_not_replaced_by_its_twin():
    rng, (y, x) = np.random.default_rng(0), np.indices(SHAPE)
    places = np.array([MIDDLE, [40, 50], [120, 110]]) + rng.normal(0, 1.2, (14, 3, 2)).cumsum(0)
    cells = np.exp(
        -(((x - places[..., :1, None]) ** 2 + (y - places[..., 1:, None]) ** 2) ** 2) / 1250
    )
    cells[8:, 0] = 0
    frames = rng.poisson(40 + 200 * cells.sum(axis=1)).astype(np.uint16)
    with pytest.warns(ego.MotionWarning):
        motion = follow(frames, disc(np.eye(3), 15), model="translation")
    assert motion.usable.tolist() == [True] * 8 + [False] * 6
    assert np.abs(motion.matrices[:8, :2, 2] - (places[:8, 0] - places[0, 0])).max() < 0.3


def test_a_region_that_no_other_frame_shows_is_refused(crawling):
    frames = as_bytes(views(picture(), wander(3, SHAPE), SHAPE))
    frames[1] = crawling[0][0]
    with pytest.raises(ValueError, match="could not be followed"):
        follow(frames, disc(np.eye(3), 21), reference=1)
