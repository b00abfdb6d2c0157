"""Large steps, foregrounds, low signal and surrounds."""

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.solver.search import search

SHAPE = (160, 192)
STEP = moved(SHAPE, 5.3, -3.6, 1)
PICTURES = ["immunohistochemistry", "camera", "gravel"]


def frames(name, matrix=STEP):
    return views(picture(name), [np.eye(3), matrix], SHAPE).clip(0, 1)


def spots(places, sigma):
    y, x = np.indices(SHAPE)
    return sum(np.exp(-((x - u) ** 2 + (y - v) ** 2) / (2 * sigma**2)) for u, v in places)


def assert_found(pictures, truth=STEP, within=0.1, **options):
    pair = ego.estimate_pair(*pictures, **options)
    assert pair.status == "ok"
    assert error(pair.matrix, truth, SHAPE) < within


@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize(
    ("model", "step"),
    [
        ("translation", (-64, 53)),
        ("rigid", (96, 5, 12)),
        ("rigid", (10, -20, 77)),
        ("rigid", (-15, 8, 180)),
        ("similarity", (6, 9, -130, 2)),
        ("similarity", (6, 9, 25, 0.5)),
        ("homography", (30, 9, 50, 1.2)),
    ],
)
def test_large_steps_need_no_keypoints(name, model, step, monkeypatch):
    monkeypatch.delattr(search, "by_keypoints")
    truth = moved(SHAPE, *step)
    assert_found(as_bytes(frames(name, truth)), truth, 0.2, model=model)


def test_keypoints_find_what_correlation_cannot(monkeypatch):
    monkeypatch.setattr("napari_egomotion.solver.search.search.by_turning", lambda *_: iter(()))
    truth = moved(SHAPE, 20, 9, 100, 1.3)
    assert_found(as_bytes(frames("camera", truth)), truth, model="similarity")


def test_max_shift():
    truth = moved(SHAPE, 30, 40)
    pictures = as_bytes(frames("camera", truth))
    assert ego.estimate_pair(*pictures, max_shift=45).status == "beyond max_shift"
    assert_found(pictures, truth, max_shift=55)


@pytest.mark.parametrize("name", ["immunohistochemistry", "camera", "moon"])
@pytest.mark.parametrize("model", ["rigid", "homography"])
@pytest.mark.parametrize(("rows", "columns", "step"), [(80, 96, 0), (160, 62, -12)])
def test_the_largest_area_wins(name, model, rows, columns, step):
    f, g = frames(name)
    passer = picture("gravel")[:rows, :columns] > 0.5
    f[:rows, 60 : 60 + columns] = g[:rows, 60 + step : 60 + step + columns] = passer
    assert_found(as_bytes([f, g], 1), within=0.3, model=model)


def test_migrating_cells():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 190, (25, 2))
    cells = [spots(places, 3.5), spots(places + rng.normal([8, 0], 3, places.shape), 3.5)]
    assert_found(as_bytes(frames("immunohistochemistry") / 3 + np.array(cells) / 2, 1))


@pytest.mark.parametrize("name", PICTURES)
def test_two_photons_a_pixel(name):
    light = frames(name)
    assert_found(np.random.default_rng(0).poisson(2 * light / light.mean()), within=0.8)


@pytest.mark.parametrize("background", [0, 3])
def test_a_few_cells_in_darkness(background):
    # Two pairs of them lie alike, so that the picture half repeats.
    places = np.array([[50, 30], [100, 42], [62, 100], [112, 112]])
    light = np.array([spots(places, 3), spots(places + np.array([-9.4, 6.2]), 3)])
    counts = np.random.default_rng(0).poisson(background + 200 * light)
    assert_found(counts, moved(SHAPE, -9.4, 6.2), 0.2)


@pytest.mark.parametrize("share", [50, 92])
def test_binary_masks(share):
    smooth = views(ndimage.gaussian_filter(picture(), 2), [np.eye(3), STEP], SHAPE)
    assert_found(smooth > np.percentile(smooth, share), within=0.2)


@pytest.mark.parametrize("name", PICTURES)
def test_impulses_on_a_fifth_of_the_pixels(name):
    rng, pictures = np.random.default_rng(0), as_bytes(frames(name))
    hit = rng.random(pictures.shape) < 0.2
    pictures[hit] = rng.integers(0, 256, hit.sum())
    assert_found(pictures)


@pytest.mark.parametrize("name", ["camera", "moon"])
@pytest.mark.parametrize("surround", ["stop", "soft stop", "padding", "white padding"])
def test_a_surround_that_stays_with_the_sensor(name, surround):
    y, x = np.indices(SHAPE) - np.array(SHAPE)[:, None, None] / 2
    field = np.hypot(x, y) < 75 if "stop" in surround else (abs(x) < 70) & (abs(y) < 55)
    field = ndimage.gaussian_filter(1.0 * field, 2 * ("soft" in surround))
    pictures = frames(name) * field + (1 - field) * ("white" in surround)
    assert_found(as_bytes(pictures, 1), within=0.15)


def test_an_object_in_darkness_is_no_field_stop():
    y, x = np.indices(picture().shape) - 192
    outline = ndimage.gaussian_filter(1.0 * (np.hypot(x, 1.4 * y) < 60), 1)
    for source in (outline, outline * picture()):
        assert_found(as_bytes(views(source, [np.eye(3), STEP], SHAPE)))
