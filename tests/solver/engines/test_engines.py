"""Each compiled step gives what its plain definition gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import as_bytes, moved, picture, views
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.engines import compiled, plain
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Density, Template

SHAPE = (61, 75)
STEP = moved(SHAPE, 0.7, -0.4, 0.5)


@pytest.fixture(scope="module")
def pixels():
    return as_bytes(views(picture(), [np.eye(3), STEP], SHAPE)).astype(np.float32)


@pytest.fixture(scope="module", params=["whole", "with a hole"])
def pictures(request, pixels):
    mask = np.ones(SHAPE, bool)
    mask[20:30, 25:45] = request.param == "whole"
    return [Picture(plane, compiled, mask) for plane in pixels]


def both(step, *arguments):
    return [getattr(engine, step)(*arguments) for engine in (compiled, plain)]


def assert_alike(results, share=1e-3):
    for fast, slow in zip(*results, strict=True):
        assert_allclose(fast, slow, rtol=0, atol=share * np.nanmax(np.abs(slow)))


def test_noise_and_roughness(pictures):
    for step in ("noise_level", "roughness"):
        assert_allclose(*both(step, pictures[0].levels[0]), rtol=1e-4)


def test_despeckle(pixels):
    speckled = pixels[0].copy()
    speckled[5:-1:9, 4:-1:7] = 2000
    results = both("despeckle", speckled, 10.0)
    assert results[0][0].max() < 256
    assert_alike(results, 1e-6)


def test_pyramid(pixels):
    assert_alike(both("pyramid", pixels[0], 3), 1e-5)


def test_prepare(pixels):
    speckled = pixels[0].copy()
    speckled[5:-1:19, 4:-1:17] = 2000
    results = (engine.prepare(speckled.copy(), 2.5, 3) for engine in (compiled, plain))
    assert_alike([(*levels, *figures) for levels, *figures in results], 1e-4)


@pytest.mark.parametrize(("step", "keep", "steep"), [(1, 1.0, np.inf), (3, 0.4, 1e-3)])
def test_strongest(pictures, step, keep, steep):
    edges = np.array([3, 30, 58]), np.array([3, 20, 50, 72])
    fast, slow = both("strongest", pictures[0].levels[0], *edges, step, keep, steep)
    assert_array_equal(fast[1], slow[1])
    assert_allclose(*(table[:, np.lexsort(table[:2])] for table, _ in (fast, slow)), atol=1e-5)


def test_sample(pictures):
    x, y = np.random.default_rng(0).uniform(-5, 80, (2, 500)).astype(np.float32)
    tilt = STEP @ [[1, 0, 0], [0, 1, 0], [1e-3, 0, 1]]
    assert_allclose(*both("sample", pictures[0].levels[0], tilt, x, y), atol=2e-3)


def test_track_patches(pictures):
    centres = np.random.default_rng(0).uniform(0, 60, (30, 2))
    levels = (p.levels[0] for p in pictures)
    assert_alike(both("track_patches", *levels, np.eye(3), centres, 0 * centres, 5, 6), 0.02)


@pytest.mark.parametrize("model", models.MODELS)
def test_fit_and_evidence(pictures, model):
    template = Template(pictures[0], model)
    trust = np.arange(template.cell_count) % 5 > 0
    given = template.points(0, Density.FITTING), trust, pictures[1].levels[0], np.eye(3)
    start = template.from_unit, np.array([np.nan, 0, 0, 0])
    fits = both("fit_level", *given, *start, template.basis, 3, 0.0)
    assert_alike(fits)
    found = both("evidence", *given, *fits[0])
    assert_alike(found, 0.01)

    (hessian, gradients, cells, *_), light = found[0], fits[0][1]
    votes = both("vote", cells, given[0].starts, light[0], 1 / template.radius, 1e-8)
    assert_alike([[np.asarray(field, float) for field in vote] for vote in votes], 1e-5)
    assert_alike(both("newton", hessian, gradients, trust, 40, light, template.basis), 1e-6)


@pytest.fixture(scope="module")
def bands():
    noise = np.random.default_rng(0).normal(size=(2, 4, 34, 48))
    frames, templates = ndimage.gaussian_filter(noise, (0, 0, 1, 1)).astype(np.float32)
    frames[1, 5:9, :7] = templates[2, 11, 13] = np.nan
    return frames, templates


@pytest.mark.parametrize(("block", "halo"), [(4, 0), (4, 1), (8, 0), (16, 1)])
def test_moments(bands, block, halo):
    frames, templates = (x[:, : 32 + 2 * halo].copy() for x in bands)
    assert_allclose(*both("moments", frames, templates, block, halo), atol=1e-4)


@pytest.mark.parametrize("block", [4, 8, 16])
def test_energies_and_modulate(bands, block):
    frames = bands[0][:, :32].copy()
    assert_allclose(*(sums := both("energies", frames, block)), atol=1e-4)
    fast, slow = np.empty((2, *frames.shape), np.float32)
    compiled.modulate(frames, sums[0][1], fast)
    plain.modulate(frames, sums[0][1], slow)
    assert_allclose(fast, slow, rtol=1e-3, atol=1e-4)


def test_high_pass(bands):
    image, (fast, slow) = bands[0][0, :, :43].copy(), np.zeros((2, 40, 48), np.float32)
    compiled.high_pass(image, fast, 2, 3)
    plain.high_pass(image, slow, 2, 3)
    assert_allclose(fast, slow, atol=1e-6)


@pytest.mark.parametrize(
    ("degrees", "zoom"), [(0, 1), (0.5, 1), (3, 1.02), (20, 0.8), (90, 1), (170, 3)]
)
def test_warp(bands, degrees, zoom):
    turn = maps.turned(zoom * np.exp(1j * np.radians(degrees)), np.array([20.3, 15.6]), 1.0)
    matrices = np.array([maps.shift(7.3 * k - 9, 3.1 * k - 4) @ turn for k in range(4)])
    matrices[3, 2, :2] = 2e-3, -1e-3
    fast, slow = both("warp", np.nan_to_num(bands[0]), matrices, 40, 56)
    assert np.mean(np.isnan(fast) != np.isnan(slow)) < 0.002
    assert np.nanmax(np.abs(fast - slow)) < 0.01


def test_warp_reads_a_canvas_of_one_vector(bands):
    narrow = np.nan_to_num(bands[0][:, :, :8])
    assert_allclose(*both("warp", narrow, np.array([maps.shift(0.3, 0.4)] * 4), 16, 16), atol=1e-5)


def test_blur_is_a_warp_that_moves_nothing(bands):
    images = np.nan_to_num(bands[0])
    still = compiled.warp(images, np.tile(np.eye(3), (len(images), 1, 1)), *images.shape[1:])
    assert_allclose(compiled.blur(images), still, atol=1e-6)
    assert_allclose(*both("blur", bands[0]), atol=1e-6)


@pytest.mark.parametrize(("weights", "decay"), [([1, 2, 0.5, 1], 0.6), ([1, 1, 1, 1], 1.0)])
def test_blend(bands, weights, decay):
    least = np.array([0.1, 0.1, 0.1, 2.5 * decay])
    assert_allclose(*both("blend", bands[0], np.float32(weights), decay, 0.1, least), atol=1e-5)
