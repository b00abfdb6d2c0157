import numpy as np
import pytest
from scenes import as_bytes, error, picture, views, wander
from skimage import data, transform

from napari_egomotion import Motion, estimate, open_stack
from napari_egomotion.geometry import maps
from napari_egomotion.sequence.one_frame import anchors, nudged, refined

SHAPE = (128, 160)
TRUE = np.array(
    [
        transform.EuclideanTransform(rotation=0.01 * t, translation=(-40.3 * t, t)).params
        for t in range(4)
    ]
)


@pytest.fixture(scope="module")
def frames():
    views = maps.shift(120, 100) @ np.linalg.inv(TRUE)
    return np.stack([transform.warp(data.camera(), v, output_shape=SHAPE, order=3) for v in views])


def test_a_frame_far_from_the_reference_is_judged_by_its_neighbour():
    motion = Motion(TRUE, SHAPE)
    assert [anchors(motion, frame)[0] for frame in (0, 1, 3)] == [1, 0, 2]
    with pytest.raises(ValueError, match="no usable frame"):
        anchors(motion.excluded([0, 1, 2]), 3)


@pytest.mark.parametrize("frame", [0, 1, 3])
def test_a_rough_place_is_refined(frames, frame):
    true = Motion(TRUE, SHAPE)
    rough = nudged(true, frame, anchors(true, frame)[0], 4, -3, turn=1)
    assert (
        maps.distance(rough.matrices[3 if frame == 3 else 1], TRUE[3 if frame == 3 else 1], SHAPE)
        > 4
    )
    mended = refined(rough, open_stack(frames), frame)
    assert max(map(maps.distance, mended.matrices, TRUE, [SHAPE] * 4)) < 0.1


@pytest.mark.parametrize("kind", ["blank", "noise", "elsewhere", "far"])
def test_what_does_not_match_nearby_is_refused(frames, kind):
    frames, motion = frames.copy(), Motion(TRUE, SHAPE)
    if kind == "far":
        motion = nudged(motion, 1, 0, -45, 40)
    else:
        noise = np.random.default_rng(0).random(SHAPE)
        frames[1] = {"blank": 0, "noise": noise, "elsewhere": data.coins()[:128, :160] / 255}[kind]
    with pytest.raises(ValueError, match="Frame 1 cannot be refined"):
        refined(motion, open_stack(frames), 1)


def test_a_saved_motion_is_refined_within_its_mask(tmp_path):
    truth, mask = wander(4, SHAPE, 1.5), np.zeros(SHAPE, bool)
    frames, mask[:, :56] = as_bytes(views(picture(), truth, SHAPE)), True
    frames[:, :, 60:] = as_bytes(picture("camera")[100:228, 100:200])
    estimate(frames, model="translation", mask=mask).save(tmp_path / "a.motion.json")
    motion = Motion.load(tmp_path / "a.motion.json")
    assert np.array_equal(motion.mask, mask)
    mended = refined(nudged(motion, 2, 1, 2, -1), open_stack(frames), 2)
    assert error(mended.matrices, truth, SHAPE).max() < 0.1
