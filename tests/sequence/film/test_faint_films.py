"""Measuring against the mean of the aligned frames."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views, wander
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.sequence.film import window

SHAPE = (96, 96)


def dim(truth, photons, name="hubble_deep_field"):
    """A photon counter's frames, bleaching to half."""
    source = ndimage.gaussian_filter(picture(name), 1)
    light = views(source / source.mean(), truth, SHAPE).clip(0) * photons
    light *= np.geomspace(1, 0.5, len(truth))[:, None, None]
    rng = np.random.default_rng(0)
    return (20 * rng.poisson(light) + rng.normal(100, 6, light.shape)).astype(np.uint16)


def measure(frames, against="template", **options):
    with warnings.catch_warnings(action="ignore", category=ego.MotionWarning):
        return ego.estimate(frames, against=against, **{"model": "translation"} | options)


def scatter(motion, truth):
    """The usable frames' errors in pixels, less what they share, which is the reference's."""
    gaps = (motion.matrices - truth)[motion.usable, :2, 2]
    return np.linalg.norm(gaps - np.median(gaps, axis=0), axis=1)


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr(window, "MOST_FRAMES", 16)


def test_the_mean_beats_pairs_in_noise_and_knows_its_error():
    truth = wander(48, SHAPE, 0.7)
    frames = dim(truth, 0.7)
    motion = measure(frames, reference=20)
    truth = truth @ np.linalg.inv(truth[20])
    assert motion.usable.all()
    assert np.array_equal(motion.matrices[20], np.eye(3))
    pairs = [ego.estimate_pair(frames[20], frame, model="translation") for frame in frames[::4]]
    alone = error(np.array([pair.matrix for pair in pairs]), truth[::4], SHAPE)
    assert error(motion.matrices, truth, SHAPE)[::4].mean() < 0.85 * alone.mean()
    # The reference's own error is in every frame's uncertainty.
    assert 0.5 < motion.uncertainty.mean() / (np.sqrt(2) * scatter(motion, truth).mean()) < 3


def test_frames_that_no_keyframe_matched_are_rescued():
    truth = wander(40, SHAPE, 0.5)
    motion = measure(dim(truth, 0.25), "keyframes")
    assert motion.usable.sum() > 36
    assert not motion.segments.any()
    assert scatter(motion, truth).mean() < 0.4


def test_a_mean_that_started_across_a_cut_does_not_join_the_scenes():
    truth = wander(32, SHAPE, 0.5)
    motion = measure(np.concatenate([dim(truth[:16], 20, "gravel"), dim(truth[16:], 20, "grass")]))
    before, after = (set(motion.segments[part][motion.usable[part]]) for part in np.s_[:16, 16:])
    assert not before & after


def test_a_region_is_measured_against_its_own_mean():
    path = np.array([moved(SHAPE, 0.6 * t, -0.3 * t) for t in range(12)])
    square = np.zeros(SHAPE, bool)
    square[30:66, 30:66] = True
    ground = views(picture(), wander(12, SHAPE), SHAPE)
    shown = ndimage.binary_dilation(square, iterations=12)
    frames = as_bytes(np.where(shown, views(picture("gravel"), path, SHAPE), ground), 8)
    motion = measure(frames, mask=square, mask_follows="sample")
    assert error(motion.matrices, path, SHAPE).max() < 0.08


def test_frames_without_a_picture_stay_flagged():
    truth = np.array([moved(SHAPE, 0.3 * t, -0.2 * t) for t in range(24)])
    frames = dim(truth, 5)
    frames[0], frames[9] = (
        100,
        np.random.default_rng(1).permutation(frames[9].ravel()).reshape(SHAPE),
    )
    motion = measure(frames)
    assert {t: s for t, s in enumerate(motion.status) if s != "ok"} == {0: "blank", 9: "noise"}
    assert error(motion.matrices, truth @ np.linalg.inv(truth[1]), SHAPE)[1:].max() < 0.2


def test_pure_noise_never_matches_its_mean():
    frames = np.random.default_rng(0).poisson(3, (16, *SHAPE)).astype(np.uint8)
    assert not measure(frames).usable.any()


@pytest.mark.parametrize("cut", [4, 14])
def test_scenes_never_share_a_mean(cut):
    truth = wander(28, SHAPE)
    parts = views(picture(), truth[:cut], SHAPE), views(picture("gravel"), truth[cut:], SHAPE)
    motion = measure(as_bytes(np.concatenate(parts)))
    truth[cut:] = truth[cut:] @ np.linalg.inv(truth[cut])
    assert motion.segments.tolist() == [0] * cut + [1] * (28 - cut)
    assert error(motion.matrices, truth, SHAPE).max() < 0.05


def test_a_sample_may_leave_the_first_view():
    truth = np.array([moved(SHAPE, 4.3 * t, 0.4 * t, 0.1 * t) for t in range(-20, 20)])
    motion = measure(as_bytes(views(picture(), truth, SHAPE), 6), model="rigid", reference=20)
    assert motion.usable.all()
    assert error(motion.matrices, truth, SHAPE).max() < 0.25


@pytest.mark.usefixtures("short_windows")
def test_a_sample_may_change_and_chunks_change_nothing():
    truth, share = wander(48, SHAPE), np.linspace(0, 1, 48)[:, None, None]
    first, second = (views(picture(name), truth, SHAPE) for name in ("gravel", "grass"))
    frames = as_bytes((1 - share) * first + share * second, 10)
    motion = measure(frames)
    assert motion.usable.all()
    # Two textures have some likeness by chance, which pulls on any fade between them.
    assert error(motion.matrices, truth, SHAPE).max() < 0.3
    with dask.config.set(scheduler="synchronous"):
        assert measure(da.from_array(frames, (5, 40, 96))) == motion
