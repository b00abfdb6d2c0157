import copy
import dataclasses

import numpy as np
import pytest

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.correction import correction
from napari_egomotion.render.resampling.resample import resample

SHAPE = (24, 32)


def shifted(*shifts, shape=SHAPE):
    return Motion([maps.shift(x, y) for x, y in [(0, 0), *shifts]], shape)


def wobbling(seed, count=12):
    spread = [[0.08, 0.08, 1.5], [0.08, 0.08, 1.5], [1e-3, 1e-3, 0]]
    matrices = np.eye(3) + np.random.default_rng(seed).normal(size=(count, 3, 3)) * spread
    matrices[0] = np.eye(3)
    return Motion(matrices, SHAPE)


def largest_rectangle(filled):
    best = 0
    for top in range(len(filled)):
        for bottom in range(top + 1, len(filled) + 1):
            gaps = np.flatnonzero(~np.pad(filled[top:bottom].all(axis=0), 1))
            best = max(best, (bottom - top) * (np.diff(gaps).max() - 1))
    return best


@pytest.mark.parametrize(
    ("border", "origin", "shape"),
    [("keep", (0, 0), SHAPE), ("crop", (2, 1), (18, 28)), ("expand", (-4, -3), (30, 36))],
)
def test_borders_of_whole_shifts(border, origin, shape):
    applied = correction(shifted((3, -2), (-1, 4)), border=border)
    assert (applied.origin, applied.shape) == (origin, shape)
    np.testing.assert_array_equal(applied.to_source([0, 0], 0), origin)
    np.testing.assert_array_equal(applied.to_source([0, 0], 1), np.add(origin, (-2, 3)))


@pytest.mark.parametrize("seed", range(20))
def test_crop_is_the_largest_filled_rectangle(seed):
    motion = wobbling(seed, count=2 + 2 * seed)
    row, column = np.indices(SHAPE).reshape(2, -1)
    seen = maps.project(motion.matrices, np.column_stack([column, row]))
    filled = ((seen >= 0) & (seen <= (31, 23))).all(axis=(0, 2)).reshape(SHAPE)
    applied = correction(motion, border="crop")
    (top, left), (height, width) = applied.origin, applied.shape
    assert filled[top : top + height, left : left + width].sum() == height * width
    assert height * width == largest_rectangle(filled)


def test_crop_of_a_long_full_turn_is_the_square_in_the_circle():
    angles = np.linspace(0, 2 * np.pi, 100_000)
    turns = np.tile(np.eye(3), (len(angles), 1, 1))
    turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
    turns[:, 0, 1], turns[:, 1, 0] = -np.sin(angles), np.sin(angles)
    motion = Motion(maps.shift(500, 500) @ turns @ maps.shift(-500, -500), (1001, 1001))
    assert np.prod(correction(motion, border="crop").shape) == pytest.approx(708**2, rel=0.003)


@pytest.mark.parametrize("seed", range(5))
def test_expand_loses_no_pixel(seed):
    applied, white = correction(wobbling(seed), border="expand"), np.ones(SHAPE)
    for matrix in applied.matrices:
        roomy = resample(white, matrix @ maps.shift(-5, -5), tuple(np.add(applied.shape, 10)))
        assert resample(white, matrix, applied.shape).sum() == roomy.sum()


@pytest.mark.parametrize("border", ["crop", "expand"])
@pytest.mark.parametrize("factor", [-1, 1e-6, 1e6])
def test_the_scale_of_a_matrix_does_not_matter(border, factor):
    plain = correction(wobbling(0), border=border)
    scaled = correction(Motion(wobbling(0).matrices * factor, SHAPE), border=border)
    assert (scaled.origin, scaled.shape) == (plain.origin, plain.shape)


def test_max_crop():
    assert correction(shifted((8, 0)), border="crop", max_crop=0.25).shape == (24, 24)
    with pytest.raises(ValueError, match=r"25\.0% of the width.*Raise max_crop to 0\.25"):
        correction(shifted((8, 0)), border="crop", max_crop=0.2)


@pytest.mark.parametrize("far", [(40, 0), (0, -30)])
def test_crop_names_the_frame_that_shares_nothing(far):
    with pytest.raises(ValueError, match=r"no pixel in common once frame 2 .*expand"):
        correction(shifted((1, 1), far, (2, 2)), border="crop")


def test_expand_refuses_an_absurd_canvas():
    with pytest.raises(ValueError, match=r"frames 2 to 3\. Use border='keep'"):
        correction(shifted((1, 1), (1e5, 1e5), (2e5, 1e5)), border="expand")


def test_expand_refuses_the_horizon():
    motion = Motion([np.eye(3), [[1, 0, 0], [0, 1, 0], [0.05, 0, 1]]], SHAPE)
    with pytest.raises(ValueError, match=r"horizon.*frame 1\. Use border='keep'"):
        correction(motion, border="expand")
    assert np.isnan(correction(motion).to_stabilized([0, 30], 1)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"border": "wrap"}, "keep, crop, expand"),
        ({"max_crop": 0.1}, "border='crop' only"),
        *[({"border": "crop", "max_crop": bad}, "0 to 1") for bad in (-1, 10, np.nan, "1", True)],
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        correction(shifted(), **options)


def test_points_go_there_and_back_each_in_its_frame():
    rng, applied = np.random.default_rng(0), correction(wobbling(1), border="expand")
    points, frames = rng.uniform(0, 24, (50, 2)), rng.integers(12, size=50)
    there = applied.to_stabilized(points, frames * 1.0)
    np.testing.assert_allclose(there[7], applied.to_stabilized(points[7], frames[7]))
    np.testing.assert_allclose(applied.to_source(there, frames), points)
    assert applied.to_source(np.empty((0, 2)), []).shape == (0, 2)


@pytest.mark.parametrize("frame", [-1, 2, 0.5, np.nan, "0", None, [0, 1, 1]])
def test_bad_frames(frame):
    with pytest.raises(ValueError, match="frame must"):
        correction(shifted((1, 1))).to_source([[0, 0], [1, 1]], frame)


def test_points_with_a_time_column_are_refused():
    with pytest.raises(ValueError, match=r"\(row, column\)"):
        correction(shifted()).to_source([[0, 1, 1, 1]], 0)


def test_a_correction_is_immutable():
    applied = copy.deepcopy(correction(shifted()))
    with pytest.raises(dataclasses.FrozenInstanceError):
        applied.shape = (1, 1)
    with pytest.raises(ValueError, match="read-only"):
        applied.matrices[0, 0, 0] = 2


@pytest.mark.parametrize(("border", "shape"), [("crop", (24, 29)), ("expand", (24, 35))])
def test_a_guess_does_not_size_the_canvas(border, shape):
    motion = Motion(shifted((3, 0), (20, 9)).matrices, SHAPE, status=("ok", "ok", "blank"))
    applied = correction(motion, border=border)
    assert applied.shape == shape
    if border == "crop":
        assert resample(np.ones(SHAPE), applied.matrices[2], shape).all()


@pytest.mark.parametrize(("border", "shape"), [("crop", (24, 22)), ("expand", (24, 42))])
def test_each_segment_has_its_own_place_on_the_canvas(border, shape):
    motion = Motion(shifted((10, 0), (0, 0), (-8, 0)).matrices, SHAPE, segments=[0, 0, 1, 1])
    applied = correction(motion, border=border)
    assert applied.shape == shape
    for matrix in applied.matrices:
        assert resample(np.ones(SHAPE), matrix, shape).sum() == 24 * min(shape[1], 32)
