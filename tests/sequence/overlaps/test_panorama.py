import numpy as np
import pytest
from flights import ground_of
from scenes import as_bytes
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_egomotion as ego

SHAPE, FOCAL = (150, 200), 190.0


@pytest.fixture(scope="module")
def turn():
    """Twelve shuffled views all around, from a camera that looks up by 8°, and their rotations."""
    rng = np.random.default_rng(0)
    around = ground_of(1200, rng)
    angles = np.column_stack([30 * rng.permutation(12), rng.normal([8, 0], 1.5, (12, 2))])
    turns = Rotation.from_euler("YXZ", angles, degrees=True)
    y, x = np.indices(SHAPE).reshape(2, -1) - (np.c_[[*SHAPE]] - 1) / 2
    views = []
    for each in turns:
        a, b, c = each.apply(np.column_stack([x, y, np.full(x.shape, FOCAL)])).T
        places = 600 + FOCAL * b / np.hypot(a, c), np.arctan2(a, c) * 600 / np.pi
        views.append(
            ndimage.map_coordinates(around, places, order=1, mode="grid-wrap").reshape(SHAPE)
        )
    return as_bytes(np.array(views)), turns


def test_a_full_turn_is_closed_and_level(turn):
    views, turns = turn
    motion = ego.estimate(views, model="panorama")
    assert SHAPE[1] / 2 / np.tan(np.radians(motion.fov) / 2) == pytest.approx(FOCAL, rel=0.005)
    off = Rotation.from_matrix(motion.poses[:, :3, :3].copy()) * (turns[0].inv() * turns).inv()
    assert np.degrees(off.magnitude()).max() < 0.15
    result = ego.mosaic(views, motion)
    image = np.asarray(result.image).astype(float)
    assert (len(result.frames), len(result.outlines)) == (12, 12)
    assert image.shape[1] == pytest.approx(2 * np.pi * FOCAL, rel=0.005)
    assert np.ptp(result.path[:, 0]) < 20
    middle = image[len(image) // 3 : -len(image) // 3]
    assert middle.all()
    assert np.corrcoef(middle[:, 0], middle[:, -1])[0, 1] > 0.7
    for t in range(12):
        row, column = result.locate([75, 3], t)
        assert -0.5 <= column < image.shape[1]
        assert abs(image[round(row), int(column + 0.5) % image.shape[1]] - views[t, 75, 3]) < 30


def test_a_stray_is_left_out_and_counted(turn):
    views = np.concatenate([turn[0], turn[0][:1, ::-1]])
    with pytest.warns(ego.MotionWarning, match="Not joined: frame 12"):
        motion = ego.estimate(views, model="panorama")
    assert "1 left out" in repr(ego.mosaic(views, motion))
