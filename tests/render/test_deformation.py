"""All that moves pixels or points follows a motion's fields."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scenes
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.deformation import Deformation
from napari_egomotion.render.flow_arrows import Flow

SHAPE, COUNT = (64, 80), 4
PIXELS = np.indices(SHAPE).reshape(2, -1).T
INNER = np.s_[12:-12, 12:-12]


@pytest.fixture(scope="module", params=[0, 1.4], ids=["field", "zigzag"])
def motion(request):
    controls = np.random.default_rng(0).uniform(-2, 2, (COUNT, 2, 5, 5))
    matrices = [maps.shift(1.3 * t, -0.8 * t) for t in range(COUNT)]
    return ego.Motion(matrices, SHAPE, deformation=Deformation.of(controls, request.param))


@pytest.fixture(scope="module")
def scene():
    return ndimage.gaussian_filter(scenes.picture("astronaut")[100:200, 180:300], 1).astype("f4")


@pytest.fixture(scope="module")
def film(motion, scene):
    applied = ego.correction(motion)
    places = (applied.to_stabilized(PIXELS, t).T + 16 for t in range(COUNT))
    return np.array([ndimage.map_coordinates(scene, where).reshape(SHAPE) for where in places])


def test_points_go_there_and_back_each_in_its_own_frame(motion):
    applied, frames = ego.correction(motion), np.arange(len(PIXELS)) % COUNT
    source = applied.to_source(PIXELS, frames)
    assert np.array_equal(source[2::COUNT], applied.to_source(PIXELS[2::COUNT], 2))
    assert np.abs(applied.to_stabilized(source, frames) - PIXELS).max() < 1e-4
    assert applied.to_source(np.empty((0, 2)), np.empty(0, int)).shape == (0, 2)


@pytest.mark.parametrize(("interpolation", "most"), [("cubic", 0.002), ("linear", 0.01)])
def test_every_channel_is_straightened(motion, film, scene, interpolation, most):
    both = np.stack([film, 2 * film], axis=1)
    steady = np.asarray(ego.stabilize(both, motion, axes="TCYX", interpolation=interpolation))
    gaps = steady / [[[1]], [[2]]] - scene[16:80, 16:96]
    assert gaps[..., *INNER].std() < most * np.ptp(scene)


@pytest.mark.parametrize("border", ["crop", "fill"])
@pytest.mark.parametrize("smooth", [None, 2])
def test_no_pixel_is_left_empty_or_darkened(motion, border, smooth):
    steady = np.asarray(
        ego.stabilize(np.full((COUNT, *SHAPE), 200, "u1"), motion, border=border, smooth=smooth)
    )
    assert set(np.unique(steady)) <= ({200} if border == "crop" else {0, 200})
    assert steady.mean() > 195
    assert steady[0].size > 0.6 * np.prod(SHAPE)


def test_the_mosaic_is_the_straight_scene(motion, film, scene):
    result = ego.mosaic(film, motion)
    top, left = np.negative(result.origin)
    gaps = np.asarray(result.image)[top : top + 64, left : left + 80] - scene[16:80, 16:96]
    assert gaps[INNER].std() < 0.015 * np.ptp(scene)


def test_a_poster_bends_with_the_scene(motion):
    corners = [(20, 20), (20, 60), (44, 60), (44, 20)]
    clip = ego.augment(np.zeros((COUNT, *SHAPE), "u1"), motion, np.full((8, 8), 255, "u1"), corners)
    steady = np.asarray(ego.stabilize(clip, motion))
    assert np.ptp([ndimage.center_of_mass(frame) for frame in steady], axis=0).max() < 0.06


def test_the_arrows_show_the_field(motion):
    starts, moves = Flow(motion, "deformation").arrows(0).swapaxes(0, 1)
    assert np.allclose(ego.correction(motion).to_source(starts, 0), starts + moves)


def test_a_file_keeps_it_once_and_an_export_warns(motion, tmp_path):
    edited, path = motion.corrected(2, shift_x=5), tmp_path / "m.json"
    edited.save(path)
    assert path.read_text().count('"controls"') == 1
    assert ego.Motion.load(path) == edited == pickle.loads(pickle.dumps(edited))
    assert ego.Motion.load(path).restored() == motion
    with pytest.warns(ego.MotionWarning, match="deformation is left out of m.csv"):
        motion.export(tmp_path / "m.csv")
    assert ego.Motion.load(tmp_path / "m.csv").deformation is None


@pytest.mark.parametrize(
    "change",
    [{"controls": "abcd"}, {"controls": 3}, {"shape": [4, 2, 5, 4]}, {"unit": 1}, {"unit": None}],
)
def test_a_damaged_field_is_refused(motion, tmp_path, change):
    motion.save(path := tmp_path / "m.json")
    content = json.loads(path.read_text())
    content["deformation"] |= change
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged"):
        ego.Motion.load(path)


def test_the_report_tells_of_it(motion, film, tmp_path):
    ego.report(tmp_path / "r.html", film, replace(motion, uncertainty=np.full(COUNT, 0.1)))
    text = (tmp_path / "r.html").read_text()
    assert "deformed by up to" in text
    assert ("odd and even rows" in text) == bool(motion.deformation.line_offset)
