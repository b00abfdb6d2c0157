import numpy as np
import pytest
from flights import ground_of

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.motion.settings import Settings

SIDE = 160
Y, X = np.indices((SIDE, SIDE)) / (SIDE - 1) * 2 - 1
SHADINGS = {
    "none": np.ones_like(X),
    "vignette": 1 / (1 + 0.15 * (X**2 + Y**2)) ** 2,
    "off centre": np.exp(-((X - 0.3) ** 2 + (Y + 0.2) ** 2) / 4),
}


def unevenness(grid, shading, *, flicker=0.0, step=0.9, exposure=True, axis=()):
    """The scatter of the mosaic's ratio to the sample, without the photon noise or `axis`."""
    rng = np.random.default_rng(0)
    ground = 4000 * ground_of(640, rng)
    corners = 5 + round(step * SIDE) * np.array(list(np.ndindex(grid)))
    corners = rng.permutation(corners + rng.integers(-3, 4, corners.shape))
    tiles = np.array([ground[y : y + SIDE, x : x + SIDE] for y, x in corners]) * SHADINGS[shading]
    tiles = rng.poisson(tiles * rng.normal(1, flicker, (len(tiles), 1, 1))).astype("u2")
    matrices = np.array([maps.shift(x, y) for y, x in corners[0] - corners])
    motion = ego.Motion(matrices, (SIDE, SIDE), settings=Settings("translation", against="all"))
    result = ego.mosaic(tiles, motion, exposure=exposure)
    (top, left), (rows, columns) = corners[0] + result.origin, result.coverage.shape
    ratio = np.asarray(result.image) / ground[top : top + rows, left : left + columns]
    blocks = ratio[8:-8, 8:-8][: (rows - 16) // 8 * 8, : (columns - 16) // 8 * 8]
    blocks = blocks.reshape(len(blocks) // 8, 8, -1, 8).mean(axis=(1, 3))
    return blocks.mean(axis=axis).std() / blocks.mean()


@pytest.mark.parametrize("shading", ["vignette", "off centre"])
def test_a_scan_loses_its_shading_on_request(shading):
    assert unevenness((4, 4), shading, exposure=None) > 0.08
    assert unevenness((4, 4), shading) < 0.015


@pytest.mark.parametrize("shading", ["vignette", "off centre"])
def test_a_flickering_lamp_is_evened_out_too(shading):
    assert unevenness((4, 4), shading, flicker=0.1) < 0.06


@pytest.mark.parametrize("step", [0.9, 0.3])
@pytest.mark.parametrize("flicker", [0, 0.1])
def test_no_shading_is_made_up_across_a_single_row(step, flicker):
    scan = {"grid": (1, 4), "shading": "none", "flicker": flicker, "step": step}
    assert unevenness(**scan, axis=1) < 0.02
