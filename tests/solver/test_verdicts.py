"""What cannot be measured is never "ok"."""

from itertools import permutations

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.search import search

SHAPE = (96, 112)
Y, X = np.indices(SHAPE)


@pytest.fixture(autouse=True)
def without_keypoints(monkeypatch):
    monkeypatch.setattr(search, "by_keypoints", lambda *_: iter(()))


@pytest.mark.parametrize("degrees", [0, 17, 45, 100])
@pytest.mark.parametrize(("noise", "gain"), [(0, 1), (15, 1), (15, 1e-3)])
def test_stripes(degrees, noise, gain):
    across = X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))
    stripes = as_bytes([0.5 + 0.3 * np.sin((across - step) / 3) for step in (0, 2.3)], noise)
    pair = ego.estimate_pair(*stripes * gain, model="translation")
    assert (pair.status, pair.usable, pair.uncertainty) == ("underdetermined", False, np.inf)


def lattice(period, step, landmark=False):
    y, x = np.indices((200, 200)) * 2 * np.pi / period
    source = 0.5 + 0.2 * (np.sin(x) + np.sin(y))
    if landmark:
        source[90:115, 85:110] = picture("camera")[80:105, 150:175]
    return as_bytes(views(source, [np.eye(3), step], SHAPE))


@pytest.mark.parametrize("period", [9.3, 21])
def test_a_lattice_needs_max_shift_or_a_landmark(period):
    near, far = moved(SHAPE, 1.2, -0.8), moved(SHAPE, 17, -13)
    assert ego.estimate_pair(*lattice(period, near)).status == "ambiguous"
    for pair, truth in [
        (ego.estimate_pair(*lattice(period, near), max_shift=3), near),
        (ego.estimate_pair(*lattice(period, far, landmark=True)), far),
    ]:
        assert pair.usable
        assert error(pair.matrix, truth, SHAPE) < 0.05


@pytest.mark.parametrize("sigma", [3, 8, 14])
@pytest.mark.parametrize("noise", [0, 4])
def test_one_round_blob_fixes_a_shift_but_no_turn(sigma, noise):
    blobs = [np.exp(-((X - x) ** 2 + (Y - 44) ** 2) / (2 * sigma**2)) for x in (47, 50.4)]
    f, g = as_bytes(0.1 + 0.8 * np.array(blobs), noise)
    assert ego.estimate_pair(f, g, model="rigid").status == "underdetermined"
    pair = ego.estimate_pair(f, g, model="translation")
    assert pair.usable
    assert error(pair.matrix, moved(SHAPE, 3.4), SHAPE) < 0.25


@pytest.mark.parametrize("shared", ["nothing", "blur", "vignette", "stop"])
def test_unrelated_pictures(shared):
    radius = np.hypot(X - 56, Y - 48)
    shade = {"vignette": np.exp(-((radius / 45) ** 2)), "stop": radius < 44}.get(shared, 1)
    crops = [picture(name)[140:236, 130:242] for name in ("camera", "moon", "gravel")]
    crops = [ndimage.gaussian_filter(crop, 5 * (shared == "blur")) * shade for crop in crops]
    for k, (f, g) in enumerate(permutations(crops, 2)):
        assert not ego.estimate_pair(f, g, model=models.MODELS[k % 5]).usable


@pytest.mark.parametrize(
    ("status", "frame"),
    [
        ("blank", np.zeros(SHAPE)),
        ("blank", np.full(SHAPE, np.nan)),
        ("saturated", np.full(SHAPE, 255, np.uint8)),
        ("noise", np.random.default_rng(0).normal(size=SHAPE)),
    ],
)
def test_a_picture_with_nothing_to_measure(status, frame):
    scene = picture()[:96, :112]
    for pair in (ego.estimate_pair(scene, frame), ego.estimate_pair(frame, scene)):
        assert pair.status == status
        assert np.array_equal(pair.matrix, np.eye(3))
        assert not pair.weights.any()


@pytest.mark.parametrize("model", ["translation", "rigid", "homography"])
@pytest.mark.parametrize(("name", "noise"), [("camera", 4), ("immunohistochemistry", 20)])
def test_the_uncertainty_is_the_scatter(model, name, noise):
    truth = moved(SHAPE, 1.3, -0.6)
    clean, points = views(picture(name), [np.eye(3), truth], SHAPE), maps.grid(SHAPE, 9)
    pairs = [ego.estimate_pair(*as_bytes(clean, noise, seed), model=model) for seed in range(16)]
    gaps = maps.project(np.array([p.matrix for p in pairs]), points) - maps.project(truth, points)
    scatter = np.sqrt((gaps**2).sum(axis=-1).mean())
    assert 0.5 < np.mean([p.uncertainty for p in pairs]) / scatter < 2
