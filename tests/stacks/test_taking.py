import numpy as np
import pytest
from PIL import Image
from scenes import as_bytes, picture

import napari_egomotion as ego
from napari_egomotion.cli import main
from napari_egomotion.motion.verdict_text import file_names

FRAMES = np.array([as_bytes(picture(side=160))[:96, 2 * t : 2 * t + 96] for t in range(12)])


@pytest.mark.parametrize("name", ["film.tif", "film.mp4"])
def test_the_command_measures_every_third_frame_of_a_range(tmp_path, name):
    ego.save(tmp_path / name, FRAMES, axes="TYX")
    out = tmp_path / "out"
    for command in ("estimate", "stabilize"):
        assert main([command, str(tmp_path / name), "--take", "2:11:3", "--out", str(out)]) == 0
    motion = ego.Motion.load(next(out.glob("*.motion.json")))
    np.testing.assert_allclose(motion.table()["shift_x_px"], [0, -6, -12], atol=0.2)
    assert len(ego.open_stack(next(out.glob("*.stabilized.*")))) == 3


def test_frames_keep_their_files(tmp_path):
    for t, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(tmp_path / f"{t}.png")
    stack = ego.open_stack(tmp_path, take=range(7, 99, 4))
    np.testing.assert_array_equal(stack, FRAMES[7::4])
    assert file_names(stack) == ("7.png", "11.png")


@pytest.mark.parametrize(
    ("take", "said"), [(3, "a slice"), (slice(0, 9, 0), "1 or more"), (slice(11, 40), "takes 1 of")]
)
def test_a_bad_range_is_named(take, said):
    with pytest.raises(ValueError, match=said):
        ego.open_stack(FRAMES, take=take)
