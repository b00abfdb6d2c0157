import imagecodecs
import numpy as np
import pytest
from scenes import moved

import napari_egomotion as ego

SHAPE = (40, 50)


@pytest.mark.parametrize(
    ("dtype", "samples", "limits"),
    [("u1", (), None), ("u2", (), None), ("u1", (3,), None), ("f4", (), (0, 255))],
)
def test_a_mosaic_is_transparent_where_empty_and_not_where_black(tmp_path, dtype, samples, limits):
    frames = np.full((2, *SHAPE, *samples), 200, dtype)
    frames[:, 15:25, 20:30] = 0
    motion = ego.Motion([moved(SHAPE), moved(SHAPE, 35, 30)], SHAPE)
    result = ego.mosaic(frames, motion, axes="TYXS"[: frames.ndim], exposure=False)
    ego.save(tmp_path / "map.png", result, limits=limits)
    read, covered = imagecodecs.imread(tmp_path / "map.png"), np.asarray(result.coverage) > 0
    np.testing.assert_array_equal(read[..., -1], covered * np.iinfo(read.dtype).max)
    np.testing.assert_allclose(read[..., :-1].squeeze(), result.image, atol=0.01)
    assert not covered.all()
    assert (read[covered, 0] == 0).sum() == 200


def test_a_mosaic_without_gaps_has_no_alpha(tmp_path):
    motion = ego.Motion([moved(SHAPE), moved(SHAPE, 35)], SHAPE)
    ego.save(tmp_path / "map.png", ego.mosaic(np.zeros((2, *SHAPE), "u1"), motion, axes="TYX"))
    assert imagecodecs.imread(tmp_path / "map.png").shape == (40, 85)
