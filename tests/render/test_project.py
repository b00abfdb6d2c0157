from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scenes import picture, views

import napari_egomotion as ego
from napari_egomotion.cli import main
from napari_egomotion.geometry import maps

SHAPE = (48, 64)
SCENE = (1000 * picture()[100:160, 100:180]).astype(np.uint16) + 1
FILM = np.stack([SCENE[t : t + 48, 2 * t : 2 * t + 64] for t in range(6)])
MOTION = ego.Motion([maps.shift(-2 * t, -t) for t in range(6)], SHAPE)


@pytest.mark.parametrize("method", ["mean", "median", "max"])
def test_borders_and_flagged_frames_are_left_out(method, monkeypatch):
    monkeypatch.setattr("napari_egomotion.render.project._BATCH", 30_000)
    film = FILM.copy()
    film[3] = 60_000
    result = ego.project(film, MOTION.excluded([3]), method=method)
    np.testing.assert_allclose(result, FILM[0], atol=1e-3)


def test_a_sum_counts_the_frames_that_show_a_pixel():
    counts = ego.project(np.ones_like(FILM), MOTION, method="sum", border="expand")
    assert (counts.sum(), counts[0, 0], counts[20, 30], counts[0, -1]) == (FILM.size, 1, 6, 0)


def test_the_median_is_exact_and_skips_nan():
    film = np.random.default_rng(0).random((6, 2, *SHAPE))
    film[2, :, :9] = np.nan
    still = ego.Motion([np.eye(3)] * 6, SHAPE)
    result = ego.project(np.moveaxis(film, 0, 1), still, method="median", axes="CTYX")
    np.testing.assert_allclose(result, np.nanmedian(film, axis=0), rtol=1e-6)


def test_single_photons_keep_their_mean():
    matrices = [maps.shift(0.37 * t, -0.21 * t) for t in range(60)]
    film = np.random.default_rng(0).poisson(views(picture(), matrices, SHAPE) / 4).astype(np.uint8)
    mean = ego.project(film, ego.Motion(matrices, SHAPE))
    assert mean.mean() == pytest.approx(views(picture(), matrices[:1], SHAPE).mean() / 4, rel=0.02)


def test_slices_from_outside_the_volume_are_left_out():
    film = np.broadcast_to(FILM[:, None], (6, 4, *SHAPE))
    result = ego.project(film, replace(MOTION, z_shifts=np.arange(6) / 2), axes="TZYX")
    np.testing.assert_allclose(result, film[0], atol=1e-3)


def test_frames_beyond_a_cut_are_named():
    with pytest.warns(ego.MotionWarning, match="beyond a cut"):
        result = ego.project(FILM, replace(MOTION, segments=np.arange(6) // 4), method="sum")
    assert result[20, 30] == 4 * FILM[0, 20, 30]


@pytest.mark.parametrize("options", [{"method": "mode"}, {"border": "fill"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ego.project(FILM, MOTION, **options)


def test_the_command_writes_a_calibrated_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stack = ego.open_stack(np.stack([FILM, 2 * FILM], axis=1), axes="TCYX")
    ego.save("a.ome.tif", replace(stack, pixel_size=(0.5, 0.5), unit="um"))
    line = ["project", "a.ome.tif", "--model", "translation", "--method", "median", "--report"]
    assert main(line) == 0
    written = ego.open_stack("a.projected.ome.tif")
    with tifffile.TiffFile(written.path) as file:
        assert (file.series[0].axes, written.pixel_size) == ("CYX", (0.5, 0.5))
    np.testing.assert_allclose(tifffile.imread("a.projected.ome.tif")[1], 2 * FILM[0], rtol=0.01)
