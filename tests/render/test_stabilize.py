import dask.array as da
import numpy as np
import pytest
from skimage import data

from napari_egomotion.choices import INTERPOLATIONS
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks import samples
from napari_egomotion.stacks.stack import Stack

SHIFTS = [(0, 0), (3, -2), (-1, 4), (5, 5), (2, 0)]
SCENE = data.astronaut()
FRAMES = np.stack([SCENE[100 - y : 140 - y, 200 - x : 250 - x] for x, y in SHIFTS])
MOTION = Motion([maps.shift(*shift) for shift in SHIFTS], (40, 50))


@pytest.mark.parametrize("axes", ["TYXS", "TCYX", "CTYX", "TYXC", "TZCYX", "ZTYXS", "TZCYXS"])
@pytest.mark.parametrize("dtype", ["u1", ">u2"])
def test_axes_and_dtype_are_kept(axes, dtype):
    full = np.stack([FRAMES, 255 - FRAMES], axis=1)
    known = "TZYXS" if "S" in axes else "TZYXC"
    if len(axes) == 6:
        full, known = np.stack([full, full // 2], axis=2), axes
    if "Z" not in axes:
        full, known = full[:, 0], known.replace("Z", "")
    stack = full.transpose([known.index(axis) for axis in axes]).astype(dtype)
    steady = stabilize(stack, MOTION, border="crop", axes=axes)
    window = {"T": slice(0, 1), "Y": slice(2, 35), "X": slice(1, 45)}
    first = stack[tuple(window.get(axis, slice(None)) for axis in axes)]
    assert steady.chunks[axes.index("T")] == (1,) * 5
    assert steady.dtype == steady.blocks[(0,) * len(axes)].compute().dtype == np.dtype(dtype)
    np.testing.assert_array_equal(steady, np.repeat(first, 5, axis=axes.index("T")))


def test_any_chunking_gives_the_same():
    tiled = stabilize(da.from_array(FRAMES, chunks=(2, 16, 16, 1)), MOTION, border="expand")
    assert tiled.chunksize == (1, 47, 56, 3)
    np.testing.assert_array_equal(tiled, stabilize(FRAMES, MOTION, border="expand"))


def test_one_frame_of_a_long_stack_reads_one_frame():
    read = []

    def note(block, block_id=None):
        read.append(block_id[0])
        return block

    ones = da.ones((10_000, 16, 16), chunks=(1, -1, -1))
    motion = Motion(np.tile(np.eye(3), (10_000, 1, 1)), (16, 16))
    steady = stabilize(ones.map_blocks(note, meta=np.empty((0, 0, 0))), motion)
    assert not read
    assert steady[7000].compute().all()
    assert read == [7000]


def test_results_of_different_options_do_not_share_keys():
    other = Motion(MOTION.matrices[::-1], (40, 50))
    results = [
        stabilize(FRAMES, MOTION),
        stabilize(FRAMES, other),
        stabilize(FRAMES, MOTION, interpolation="cubic"),
    ]
    assert len({result.name for result in results}) == 3


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_crop_has_no_empty_or_darkened_pixel(interpolation):
    spread = [[0.05, 0.05, 2], [0.05, 0.05, 2], [5e-4, 5e-4, 0]]
    motion = Motion(np.eye(3) + np.random.default_rng(0).normal(size=(5, 3, 3)) * spread, (40, 50))
    white = np.full_like(FRAMES, 255)
    assert stabilize(white, motion, border="crop", interpolation=interpolation).min() == 255


def test_points_follow_the_pixels():
    steady = stabilize(FRAMES, MOTION, border="expand")
    row, column = correction(MOTION, border="expand").to_stabilized([10, 20], 2).astype(int)
    np.testing.assert_array_equal(steady[2, row, column], FRAMES[2, 10, 20])


@pytest.mark.parametrize(
    "make", [samples.drifting_timelapse, samples.handheld_pan, samples.drone_survey]
)
def test_the_true_motion_holds_a_sample_still(make):
    sample = make()
    frames = np.asarray(sample.stack)
    assert sample.truth.shape == (len(frames), 3, 3)
    np.testing.assert_array_equal(sample.truth[0], np.eye(3))
    for frame in (10, -1):
        motion = Motion(sample.truth[[0, frame]], sample.stack.frame_shape)
        pair = stabilize(frames[[0, frame]], motion, border="crop", axes=sample.stack.axes)
        assert np.corrcoef(pair.compute().reshape(2, -1))[0, 1] > 0.99
        assert np.corrcoef(frames[[0, frame]].reshape(2, -1))[0, 1] < 0.8


@pytest.mark.parametrize("stack", [FRAMES[:4], FRAMES[:, :30]])
def test_a_motion_that_does_not_fit(stack):
    with pytest.raises(ValueError, match=r"does not fit.*5 frames of 50 × 40 px"):
        stabilize(stack, MOTION, axes="TYXS")


def test_bad_arguments_are_refused_before_anything_is_computed():
    with pytest.raises(ValueError, match="cubic, linear, nearest"):
        stabilize(FRAMES, MOTION, interpolation="lanczos")
    with pytest.raises(ValueError, match="must be a Motion"):
        stabilize(FRAMES, MOTION.matrices)


def test_z_shifts_move_labels_by_whole_slices_and_leave_projections_alone():
    motion = Motion(np.tile(np.eye(3), (3, 1, 1)), (8, 8), z_shifts=[0, 1.2, -1.7], z_step=2)
    labels = np.broadcast_to(np.array([10, 20, 30, 40]), (3, 8, 8, 4))

    def column(stack, **options):
        steady = stabilize(stack, motion, interpolation="nearest", axes="TYXZ", **options)
        return steady[:, 4, 4].compute().tolist()

    assert column(labels) == [[10, 20, 30, 40], [20, 30, 40, 0], [0, 0, 10, 20]]
    assert column(labels, border="fill")[1:] == [[20, 30, 40, 40], [10, 10, 10, 20]]
    coarse = Stack(da.from_array(labels), "TYXZ", z_step=4)
    assert column(coarse)[1:] == [[20, 30, 40, 0], [0, 10, 20, 30]]
    np.testing.assert_array_equal(stabilize(labels[..., 0], motion), labels[..., 0])


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_a_missing_value_does_not_spread_along_z(interpolation):
    motion = Motion(np.tile(np.eye(3), (2, 1, 1)), (8, 8), z_shifts=[0, 0.3], z_step=1)
    volumes = np.ones((2, 6, 8, 8), np.float32)
    volumes[:, 3, 2, 5] = np.nan
    result = stabilize(volumes, motion, axes="TZYX", interpolation=interpolation)
    np.testing.assert_allclose(result, volumes, atol=1e-6)
