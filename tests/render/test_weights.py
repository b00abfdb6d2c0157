import dask.array as da
import numpy as np
import pytest
from skimage import data

from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.render.weights import weight_maps

SHIFTS = [(0, 0), (3, -2), (5, 1), (-4, 4), (1, 6), (2, 2), (-3, 0)]
SHAPE = (160, 200)
MATRICES = np.array([maps.shift(x, y) for x, y in SHIFTS])


@pytest.fixture
def frames():
    """A shaking view, crossed by a square at rows 50 to 100."""
    views = np.stack([data.camera()[100 - y :, 150 - x :][:160, :200] for x, y in SHIFTS])
    for t, view in enumerate(views):
        view[50:100, 20 + 12 * t : 70 + 12 * t] = data.gravel()[:50, :50]
    return views + np.random.default_rng(0).normal(0, 2, views.shape)


@pytest.mark.parametrize("follows", [None, "sensor", "sample"])
def test_the_passer_stands_out_and_leaves_no_ghost(frames, follows):
    mask = np.ones(SHAPE, bool)
    mask[40:110] = False
    motion = Motion(MATRICES, SHAPE, settings=Settings(mask_follows=follows or "sensor"))
    weights = weight_maps(as_stack(frames), motion, mask if follows else None)[3].compute()
    assert weights.dtype == np.float32
    assert weights[54:96, 60:102].mean() < 0.2
    assert weights[54:96, 34:50].mean() > 0.75
    assert weights[54:96, 112:128].mean() > 0.75
    assert weights[110:150, 10:190].mean() > 0.85


def test_flagged_frames_and_other_segments_are_not_compared(frames):
    frames[1], frames[5:] = 0, data.brick()[:160, :200]
    status = ("ok", "blank", "ok", "ok", "ok", "ok", "blank")
    motion = Motion(MATRICES, SHAPE, status=status, segments=[0, 0, 0, 0, 0, 1, 1])
    weights = weight_maps(as_stack(frames), motion).compute()
    assert np.isnan(weights[[1, 5, 6]]).all()
    assert (weights[[0, 2, 3, 4], 110:145, 15:185].mean(axis=(1, 2)) > 0.8).all()


def test_only_neighbours_are_read_and_chunking_does_not_matter(frames):
    motion, read = Motion(MATRICES, SHAPE), []

    def spy(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = da.from_array(frames, chunks=(1, 80, 200)).map_blocks(spy, meta=frames[:0])
    weights = weight_maps(as_stack(lazy), motion)
    assert (weights.chunksize, read) == ((1, *SHAPE), [])
    np.testing.assert_array_equal(weights[3], weight_maps(as_stack(frames), motion)[3])
    assert set(read) == {1, 3, 5}
