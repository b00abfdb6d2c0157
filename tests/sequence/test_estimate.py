"""`estimate` on ordinary stacks."""

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
from scenes import as_bytes, error, moved, picture, views, wander

import napari_egomotion as ego

SHAPE = (120, 150)
TRUTH = wander(50, SHAPE, 1.5, 0.2)


@pytest.fixture(scope="module")
def frames():
    frames = as_bytes(views(picture(), TRUTH, SHAPE))
    frames.flags.writeable = False
    return frames


@pytest.fixture(scope="module")
def motion(frames):
    return ego.estimate(frames)


def test_the_error_is_small_and_as_large_as_reported(motion):
    errors = error(motion.matrices, TRUTH, SHAPE)
    assert motion.usable.all()
    assert errors.mean() < 0.025
    assert 0.5 < errors[1:].mean() / motion.uncertainty[1:].mean() < 2


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference"])
@pytest.mark.parametrize("reference", [0, 31, 49])
def test_any_frame_can_be_the_reference(frames, against, reference):
    motion = ego.estimate(frames, against=against, reference=reference)
    assert np.array_equal(motion.matrices[reference], np.eye(3))
    assert error(motion.matrices, TRUTH @ np.linalg.inv(TRUTH[reference]), SHAPE).max() < 0.1


@pytest.mark.parametrize(
    ("chunks", "scheduler"), [((1, -1, -1), "threads"), ((7, 64, 50), "threads"), (-1, "sync")]
)
def test_chunks_and_scheduler_change_nothing(frames, motion, chunks, scheduler):
    with dask.config.set(scheduler=scheduler):
        assert ego.estimate(da.from_array(frames, chunks=chunks)) == motion


def test_a_file_gives_the_same_matrices(frames, motion, tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", frames)
    assert np.array_equal(ego.estimate(tmp_path / "stack.tif").matrices, motion.matrices)


def test_the_engines_agree(frames):
    plain, compiled = (ego.estimate(frames[:4], engine=name) for name in ("skimage", "numba"))
    assert error(plain.matrices, compiled.matrices, SHAPE).max() < 0.002


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype(">u2") * 200,
        lambda f: (f.astype(int) - 128).astype(np.int8),
        lambda f: f.astype(">f4") * 1e-9,
        lambda f: f * 1e-3 + 1e7,
        lambda f: np.stack([f, f // 2, 255 - f // 4], axis=-1),
    ],
    ids=["big-endian", "signed", "tiny", "offset", "colour"],
)
def test_any_dtype_and_range(frames, convert):
    motion = ego.estimate(convert(frames[:8]))
    assert error(motion.matrices, TRUTH[:8], SHAPE).max() < 0.06


def test_one_channel_can_be_measured_in_any_axis_order(frames):
    still = np.broadcast_to(frames[0], frames[:8].shape)
    motion = ego.estimate(np.array([still, frames[:8]]), axes="CTYX", channel=1)
    assert error(motion.matrices, TRUTH[:8], SHAPE).max() < 0.06


def test_a_mask_leaves_out_what_stays_with_the_sensor(frames):
    covered, mask = frames[:12].copy(), np.ones(SHAPE, bool)
    covered[:, :, :95], mask[:, :95] = as_bytes(picture("camera", 150)[:120, :95]), False
    motion = ego.estimate(covered, mask=mask)
    assert error(motion.matrices, TRUTH[:12], SHAPE).max() < 0.2


def test_a_pan_is_followed_out_of_the_first_view():
    truth = np.array([moved(SHAPE, 100 - 4 * t, 0) for t in range(50)])
    motion = ego.estimate(as_bytes(views(picture(), truth, SHAPE)))
    assert error(motion.matrices, truth @ np.linalg.inv(truth[0]), SHAPE).max() < 0.15


def test_a_sample_that_turns_into_another_is_followed():
    share = np.linspace(0, 1, 50)[:, None, None]
    before, after = (views(picture(name), TRUTH, SHAPE) for name in ("gravel", "grass"))
    motion = ego.estimate(as_bytes(before * (1 - share) + after * share))
    assert error(motion.matrices, TRUTH, SHAPE).max() < 0.25


def test_a_model_that_underfits_gets_one_warning_that_names_a_better():
    truth = np.array([moved(SHAPE, t, 0, zoom=1 + 0.004 * t) for t in range(12)])
    with pytest.warns(ego.MotionWarning, match='model="similarity"') as caught:
        ego.estimate(as_bytes(views(picture(), truth, SHAPE)), model="rigid")
    assert len(caught) == 1


def test_progress_reaches_its_total_and_can_stop_the_work(frames):
    calls = []
    ego.estimate(frames, progress=lambda done, total: calls.append((done, total)))
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1]

    def stop(done, total):
        calls.append(done)
        if done > 5:
            raise InterruptedError

    calls.clear()
    with pytest.raises(InterruptedError):
        ego.estimate(frames, progress=stop)
    assert max(calls) == 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "rigd"}, "not one of"),
        ({"reference": 50}, "Pass 0 to 49"),
        ({"channel": 2}, "no channel 2"),
        ({"max_shift": -1}, "positive"),
        ({"mask": np.ones((3, 3))}, "shape"),
        ({"mask": np.zeros(SHAPE)}, "leaves nothing"),
    ],
)
def test_bad_options_are_named(frames, options, words):
    with pytest.raises(ValueError, match=words):
        ego.estimate(frames, **options)


def test_too_little_to_measure_is_refused(frames):
    with pytest.raises(ValueError, match="too small"):
        ego.estimate(frames[:, :10, :10])
    with pytest.raises(ValueError, match=r"one frame|single"):
        ego.estimate(frames[:1])


@pytest.mark.parametrize("lazy", [False, True])
def test_large_colour_footage_is_measured_at_half_size_and_reported_in_full(lazy):
    shape = (801, 1100)
    truth = wander(3, shape, 4, 0.3)
    grey = as_bytes(views(picture(side=1200), truth, shape))
    colour = np.stack([grey, grey // 2, grey], axis=-1)
    motion = ego.estimate(da.from_array(colour, chunks=(2, -1, -1, 3)) if lazy else colour)
    assert motion.frame_shape == shape
    assert np.array_equal(motion.matrices[0], np.eye(3))
    assert error(motion.matrices, truth, shape).max() < 0.01
    step = np.hypot(*(motion.table().loc[1, ["shift_x_px", "shift_y_px"]]))
    with pytest.warns(ego.MotionWarning):
        assert not ego.estimate(colour[:2], max_shift=0.8 * step).usable.all()
