from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import as_bytes, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.motion.settings import Settings
from napari_egomotion.runs.python_lines import python_lines
from napari_egomotion.runs.run_settings import RunSettings

SHAPE = (96, 128)
FRAMES = as_bytes(views(picture(), wander(5, SHAPE, step=2, seed=0), SHAPE))
CORNERS = np.array([(10, 40), (10, 90), (60, 90), (60, 40.5)])


def run_lines(run, **names):
    exec(python_lines(run), names)
    return names


@pytest.mark.parametrize(
    ("render", "options"),
    [
        ("stabilize", {"smooth": np.float64(3), "border": "crop", "interpolation": "cubic"}),
        ("mosaic", {"frames": [1, 2, 4], "viewpoint": 2, "blend": "median"}),
        ("augment", {"poster": Path("poster.png"), "corners": CORNERS, "frame": 1}),
    ],
)
def test_the_lines_repeat_the_run(render, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite(path := Path("it's a film.tif"), FRAMES)
    Image.new("L", (8, 8), 255).save("poster.png")
    mask, settings = np.tri(*SHAPE, 90, dtype=bool), Settings(model="translation", reference=1)
    run = RunSettings(estimate=settings, mask=mask, render=render, options=options, path=path)
    made = run_lines(run)
    motion = ego.estimate(FRAMES, model="translation", reference=1, mask=mask)
    np.testing.assert_array_equal(made["motion"].matrices, motion.matrices)
    results = made["result"], getattr(ego, render)(FRAMES, motion, **options)
    np.testing.assert_array_equal(*(x.image if render == "mosaic" else x for x in results))


def test_a_layer_without_a_file_and_a_loaded_motion(tmp_path):
    motion = ego.Motion(wander(5, SHAPE, step=2, seed=0), SHAPE)
    motion.save(saved := tmp_path / "a.motion.json")
    run = RunSettings(render="stabilize", layer="a\n'", motion_file=saved, caveat="Not\nthe edits.")
    made = run_lines(run, viewer=SimpleNamespace(layers={"a\n'": FRAMES}))
    np.testing.assert_array_equal(made["result"], ego.stabilize(FRAMES, motion))
    assert "# Not the edits." in python_lines(run)
