"""Frames with nothing to measure are flagged, and leave the others where they are."""

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views, wander
from scipy import ndimage

import napari_egomotion as ego

SHAPE, COUNT = (128, 128), 40
TRUTH = wander(COUNT, SHAPE, 1.2, 0.1)
RNG = np.random.default_rng
SPOILERS = {
    "black": (lambda frame: np.zeros(SHAPE), "blank"),
    "dark": (lambda frame: as_bytes(np.zeros(SHAPE), seed=int(frame.sum())), "blank"),
    "grey": (lambda frame: as_bytes(np.full(SHAPE, 0.4), seed=int(frame.sum())), "blank"),
    "saturated": (lambda frame: as_bytes(np.ones(SHAPE), seed=int(frame.sum())), "saturated"),
    "noise": (lambda frame: RNG(int(frame.sum())).integers(0, 250, SHAPE), "noise"),
    "defocused": (lambda frame: as_bytes(ndimage.gaussian_filter(frame / 255, 6)), "defocused"),
    "foreign": (lambda frame: as_bytes(picture("camera", 128)), "no match"),
}


@pytest.fixture(scope="module")
def clean():
    return as_bytes(views(picture(), TRUTH, SHAPE))


def flagged(frames, **options):
    with pytest.warns(ego.MotionWarning) as caught:
        motion = ego.estimate(frames, **options)
    assert len(caught) == 1
    assert motion.summary() in str(caught[0].message)
    return motion


# Frames 19 and 20 are at the seam of two blocks.
@pytest.mark.parametrize("bad", [[0], [7], [19, 20, 21], [39]], ids=str)
@pytest.mark.parametrize("kind", SPOILERS)
def test_bad_frames_are_flagged_with_their_reason(clean, kind, bad):
    spoil, reason = SPOILERS[kind]
    frames = clean.copy()
    frames[bad] = [spoil(frame) for frame in clean[bad]]
    motion = flagged(frames)

    assert {t: s for t, s in enumerate(motion.status) if s != "ok"} == dict.fromkeys(bad, reason)
    assert not motion.segments.any()
    assert motion.reference == (1 if bad == [0] else 0)
    errors = error(motion.matrices, TRUTH @ np.linalg.inv(TRUTH[motion.reference]), SHAPE)
    assert errors[motion.usable].max() < 0.08
    assert errors.max() < 5


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference"])
def test_a_long_gap_is_measured_across_and_interpolated(against):
    truth = np.array([moved(SHAPE, 0.8 * t, -0.3 * t) for t in range(COUNT)])
    frames = as_bytes(views(picture(), truth, SHAPE))
    frames[5:35] = 0
    motion = flagged(frames, against=against)
    assert motion.usable.sum() == 10
    assert error(motion.matrices, truth, SHAPE).max() < 0.08


def test_a_frame_of_nan_is_blank(clean):
    frames = clean.astype(np.float32)
    frames[4] = np.nan
    assert flagged(frames).status[3:6] == ("ok", "blank", "ok")


@pytest.mark.parametrize("kind", ["black", "dark", "noise"])
def test_a_stack_with_nothing_in_it_is_flagged_whole(clean, kind):
    motion = flagged(np.array([SPOILERS[kind][0](frame) for frame in clean[:12]], np.uint8))
    assert not motion.usable.any()
    assert np.array_equal(motion.matrices, np.tile(np.eye(3), (12, 1, 1)))


@pytest.mark.parametrize("cut", [3, 14, 20, 21, 37])
def test_a_cut_starts_a_segment_from_its_own_first_frame(clean, cut):
    frames = clean.copy()
    frames[cut:] = as_bytes(views(picture("astronaut"), TRUTH[cut:], SHAPE))
    motion = flagged(frames)

    assert motion.usable.all()
    assert motion.table()["segment"].tolist() == [0] * cut + [1] * (COUNT - cut)
    truth = np.concatenate([TRUTH[:cut], TRUTH[cut:] @ np.linalg.inv(TRUTH[cut])])
    assert error(motion.matrices, truth, SHAPE).max() < 0.08


def test_a_fade_through_black_is_a_cut_after_blank_frames(clean):
    frames = clean.copy()
    frames[15:] = as_bytes(views(picture("astronaut"), TRUTH[15:], SHAPE))
    frames[13:17] = 0
    motion = flagged(frames)
    assert np.flatnonzero(~motion.usable).tolist() == [13, 14, 15, 16]
    assert motion.segments.tolist() == [0] * 17 + [1] * 23


def test_max_shift_flags_a_frame_that_jumps_away_and_back():
    truth = TRUTH.copy()
    truth[9] = moved(SHAPE, 30, 0) @ truth[9]
    motion = flagged(as_bytes(views(picture(), truth, SHAPE)), max_shift=8)
    assert {t: s for t, s in enumerate(motion.status) if s != "ok"} == {9: "beyond max_shift"}
    assert error(motion.matrices, truth, SHAPE)[motion.usable].max() < 0.08


def test_stripes_are_not_called_measured():
    stripes = np.tile(picture()[100], (384, 1))
    motion = flagged(as_bytes(views(stripes, TRUTH[:12], SHAPE)), model="translation")
    assert set(motion.status) == {"underdetermined"}


def test_a_lattice_is_ambiguous_until_max_shift_settles_it():
    lattice = np.tile(picture()[100:124, 100:124], (16, 16))
    truth = wander(12, SHAPE)
    frames = as_bytes(views(lattice, truth, SHAPE))
    assert set(flagged(frames, model="translation").status) == {"ambiguous"}
    motion = ego.estimate(frames, model="translation", max_shift=8)
    assert error(motion.matrices, truth, SHAPE).max() < 0.05
