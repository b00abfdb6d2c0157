import numpy as np
import pytest
from scipy import ndimage
from skimage import data, transform

from napari_egomotion.choices import INTERPOLATIONS
from napari_egomotion.geometry import maps
from napari_egomotion.render.resampling.resample import resample

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}
GREY = data.camera()[100:160, 200:280]
COLOUR = data.astronaut()[100:160, 200:280]
TILT = np.array([[0.98, -0.1, 4.31], [0.12, 1.03, -6.23], [2e-4, -3e-4, 1]])
DTYPES = ["?", "u1", "i1", "u2", ">u2", "i2", "i4", "u4", "i8", "u8", "f2", "f4", ">f4", "f8"]


def source_positions(matrix, shape):
    row, column = np.indices(shape).reshape(2, -1)
    return maps.project(matrix, np.column_stack([column, row])).T.reshape(2, *shape)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("picture", [GREY / 255, COLOUR], ids=["float grey", "byte colour"])
def test_agrees_with_scikit_image(picture, interpolation):
    rng, shape = np.random.default_rng(0), (71, 93)
    for _ in range(10):
        matrix = np.eye(3) + rng.normal(size=(3, 3)) * [[0.3, 0.3, 9], [0.3, 0.3, 9], [1e-3] * 3]
        result = resample(picture, matrix, shape, interpolation)
        expected = transform.warp(
            picture * 1.0, matrix, output_shape=shape, order=ORDERS[interpolation], mode="edge"
        )
        x, y = source_positions(matrix, shape)
        inside = (x >= 0) & (x <= 79) & (y >= 0) & (y <= 59)
        outside = (x < -0.5) | (x > 79.5) | (y < -0.5) | (y > 59.5)
        tolerance = 0.501 if picture.dtype == np.uint8 else 1e-9
        assert np.abs(result - expected)[inside].max() <= tolerance
        assert not result[outside].any()


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("shape", [(60, 80), (1, 1), (1, 9), (9, 1), (2, 2)])
def test_no_pixel_is_darkened(shape, interpolation):
    white = np.full((*shape, 3), 255, np.uint8)
    matrix = maps.shift(-3, -3) @ TILT @ np.diag([0.4, 0.4, 1]) @ maps.shift(-30, -30)
    assert set(np.unique(resample(white, matrix, (99, 99), interpolation))) == {0, 255}


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_whole_shifts_are_exact(dtype, interpolation):
    picture = GREY.astype(dtype)
    if picture.dtype.kind in "iu":
        picture = (np.iinfo(dtype).max - picture % 100).astype(dtype)
    result = resample(picture, maps.shift(3, -2), GREY.shape, interpolation)
    assert result.dtype == np.dtype(dtype)
    np.testing.assert_array_equal(result[2:, :-3], picture[:-2, 3:])
    assert not result[:2].any()


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_full_range_step_neither_wraps_nor_rings(dtype, interpolation):
    kind = np.dtype(dtype).kind
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if kind in "iu" else (0, 1)
    step = np.array([[low] * 6 + [high] * 6] * 4, dtype)
    result = resample(step, maps.shift(0.3, 0), step.shape, interpolation)
    assert result.dtype == step.dtype
    # A double holds a 64-bit integer only to its last eleven bits.
    assert (np.diff(result.astype(float)) >= -1e-15 * high).all()
    np.testing.assert_allclose(result[0, [0, -1]].astype(float), [float(low), float(high)])


@pytest.mark.parametrize("samples", [1, 2, 4, 5])
def test_bytes_with_any_number_of_samples_match_floats(samples):
    picture = np.dstack([COLOUR, 255 - COLOUR])[..., :samples]
    exact = np.dstack([resample(picture[..., s] * 1.0, TILT, (70, 90)) for s in range(samples)])
    assert np.abs(resample(picture, TILT, (70, 90)) - exact).max() <= 0.501


@pytest.mark.parametrize(("dtype", "sign"), [("u1", 1), ("u2", 1), ("i2", -1), ("i8", -1)])
def test_integers_are_rounded(dtype, sign):
    ramp = np.array([[0, sign, 2 * sign]], dtype)
    assert resample(ramp, maps.shift(0.7, 0), (1, 2)).tolist() == [[sign, 2 * sign]]
    assert resample(ramp, maps.shift(0.3, 0), (1, 2)).tolist() == [[0, sign]]


@pytest.mark.parametrize("missing", [np.nan, np.inf])
@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_missing_values_do_not_spread(interpolation, missing):
    picture = ndimage.gaussian_filter(GREY / 255, 1) + 100
    clean = resample(picture, maps.shift(0.3, 0.4), GREY.shape, interpolation)
    lost = np.random.default_rng(0).random(GREY.shape) < 0.01
    lost[20:30, 30:45] = True
    picture[lost] = missing
    result = resample(picture, maps.shift(0.3, 0.4), GREY.shape, interpolation)
    np.testing.assert_array_equal(result[lost], picture[lost])
    np.testing.assert_allclose(result[~lost], clean[~lost], atol=0.05)
    far = ~ndimage.binary_dilation(lost, np.ones((5, 5)))
    np.testing.assert_allclose(result[far], clean[far], atol=1e-12)


def test_a_picture_of_missing_values_stays_one():
    blank = np.full((8, 9, 3), np.nan, np.float16)
    assert np.isnan(resample(blank, maps.shift(0.3, 0.4), (8, 9), "cubic")).all()


def test_nothing_is_seen_behind_the_camera():
    assert not resample(GREY / 255, -TILT, GREY.shape).any()


def test_a_tile_is_part_of_the_whole():
    tile = resample(GREY / 255, TILT @ maps.shift(20, 10), (30, 40))
    np.testing.assert_allclose(tile, resample(GREY / 255, TILT, GREY.shape)[10:40, 20:60])


def test_the_memory_layout_does_not_matter():
    expected = resample(COLOUR.copy(), TILT, GREY.shape)
    np.testing.assert_array_equal(resample(np.asfortranarray(COLOUR), TILT, GREY.shape), expected)
