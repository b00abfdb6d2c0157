import pickle

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import data

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (60, 80)
BOX = np.array([(9.5, 19.5), (9.5, 49.5), (29.5, 49.5), (29.5, 19.5)])
INSIDE = np.s_[10:30, 20:50]
WHITE = np.ones((7, 5))
PICTURE = data.astronaut()[100:120, 200:230]


def moving(*shifts, **options):
    return ego.Motion([maps.shift(*shift) for shift in shifts], SHAPE, **options)


STILL = moving((0, 0), (0, 0))


def on_black(motion, poster, corners, **options):
    return np.asarray(
        ego.augment(np.zeros((len(motion), *SHAPE)), motion, poster, corners, **options)
    )


def area(corners):
    y, x = np.transpose(corners)
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_at_its_own_size_a_poster_is_copied_and_the_rest_is_untouched():
    frames = np.random.default_rng(0).integers(0, 256, (2, *SHAPE, 3), np.uint8)
    before, expected = frames.copy(), frames.copy()
    expected[1, 10:30, 20:50] = expected[0, 13:33, 15:45] = PICTURE
    result = ego.augment(frames, moving((0, 0), (5, -3)), PICTURE, BOX, frame=1)
    assert result.chunksize == (1, *SHAPE, 3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)), expected)
    np.testing.assert_array_equal(frames, before)


@pytest.mark.parametrize("size", [0.02, 0.2, 1])
def test_edges_cover_their_exact_area(size):
    rng = np.random.default_rng(1)
    for _ in range(5):
        corners = 20 + size * (BOX - 20 + rng.uniform(-4, 4, (4, 2)))
        assert on_black(STILL, WHITE, corners)[0].sum() == pytest.approx(area(corners), rel=1e-5)


def test_it_leaves_and_returns_but_does_not_cross_a_cut():
    shifts = (0, 0), (40, 0), (500, 0), (0.25, -1.5), (0, 0)
    result = on_black(moving(*shifts, segments=[0, 0, 0, 0, 1]), WHITE, BOX)
    assert result.sum(axis=(1, 2)) == pytest.approx([600, 400, 0, 600, 0])
    assert ndimage.center_of_mass(result[3]) == pytest.approx((18, 34.75))


def test_a_camera_that_turned_away_sees_none_and_a_negated_matrix_sees_all():
    lens = maps.shift(*maps.centre(SHAPE)) @ np.diag([20.0, 20, 1])
    turns = Rotation.from_euler("y", [[0], [180], [70]], degrees=True).as_matrix()
    motion = ego.Motion([*(lens @ turns @ np.linalg.inv(lens)), -np.eye(3)], SHAPE)
    result = on_black(motion, WHITE, BOX)
    assert not result[1].any()
    assert result[2].any()
    assert result[2].max() <= 1 + 1e-6
    np.testing.assert_allclose(result[3], result[0], atol=1e-6)


@pytest.mark.parametrize("period", [2, 5, 9])
def test_a_small_or_oblique_poster_does_not_shimmer(period):
    stripes = np.tile(0.5 + 0.5 * np.cos(2 * np.pi * np.arange(390) / period), (20, 1))
    # Thirteen times reduced across, and not at all down, where it must stay sharp.
    stripes[10:] = 0
    result = on_black(moving(*((x, 0) for x in np.linspace(0, 1, 6))), stripes, BOX)
    assert np.abs(result[:, 10:20, 24:47] - 0.5).max() < 0.01
    assert result[:, 20:].max() < 1e-4


def test_transparent_pixels_lend_no_colour_and_opacity_multiplies():
    poster = np.zeros((200, 300, 4), np.uint8)
    poster[:, ::2], poster[:, 1::2] = (200, 0, 0, 255), (0, 255, 0, 0)
    result = ego.augment(np.full((2, *SHAPE, 3), 40, np.uint8), STILL, poster, BOX, opacity=0.5)
    np.testing.assert_allclose(result[0, 20, 35], (80, 30, 30), atol=1)


@pytest.mark.parametrize(
    ("dtype", "scene", "poster", "expected"),
    [
        ("u1", (10, 90), np.array([0, 1.0]), (0, 255)),
        ("u1", (10, 90), np.array([0, 65535], "u2"), (0, 255)),
        ("u1", (10, 90), np.array([0, 200]), (0, 200)),
        ("u1", (10, 90), np.array([False, True]), (0, 255)),
        ("u2", (100, 3000), np.array([0, 255], "u1"), (100, 3000)),
        (">u2", (100, 3000), np.array([7, 5000], "u2"), (7, 5000)),
        ("i2", (-500, 900), np.array([0, 255], "u1"), (-500, 900)),
        ("f4", (0.2, 0.7), np.array([0, 255], "u1"), (0, 1)),
        ("f4", (50, 4000), np.array([0, 1.0]), (50, 4000)),
        ("f8", (50, 4000), np.array([-3, 700.0]), (-3, 700)),
    ],
)
def test_black_and_white_suit_the_stack(dtype, scene, poster, expected):
    frames = np.resize(np.array(scene, dtype), (2, *SHAPE)).astype(dtype)
    result = ego.augment(frames, STILL, poster[None], BOX)
    assert result.dtype == frames.dtype
    assert result.compute()[0, 20, [20, 49]] == pytest.approx(expected, abs=1e-3)


def test_grey_and_colour_mix_in_any_axis_order():
    frames = np.zeros((2, 3, *SHAPE, 2), np.uint16)
    result = ego.augment(frames, STILL, PICTURE, BOX, axes="CZYXT", limits=(0, 2550)).compute()
    brightness = PICTURE @ [2.99, 5.87, 1.14]
    np.testing.assert_allclose(result[1, 2, ..., 1][INSIDE], brightness, atol=4)
    colour = ego.augment(np.zeros((2, *SHAPE, 4), np.uint8), STILL, PICTURE[..., 0], BOX)[0]
    np.testing.assert_array_equal(colour[INSIDE][..., :3], PICTURE[..., [0, 0, 0]])
    assert colour[..., 3].sum() == 255 * 600


def test_missing_pixels_are_covered_and_cover_nothing():
    frames, poster = np.full((2, *SHAPE), np.nan), np.full((20, 30), 0.5)
    frames[:, :, 35:], poster[:, 20:] = 0.25, np.nan
    result = ego.augment(frames, STILL, poster, BOX)[0, 20, [5, 25, 45]]
    np.testing.assert_allclose(result, [np.nan, 0.5, 0.25])


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
def test_a_file_keeps_its_transparency(tmp_path, mode):
    pixels = np.full((20, 30, 4), 255, np.uint8)
    pixels[:10, :, 3] = 0
    Image.fromarray(pixels).convert(mode).save(tmp_path / "poster.png")
    assert on_black(STILL, tmp_path / "poster.png", BOX)[0].sum() == pytest.approx(300, rel=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"corners": BOX[::-1]}, "counter-clockwise"),
        ({"corners": BOX[[0, 1, 3, 2]]}, "cross"),
        ({"corners": BOX[[0, 1, 2, 2]]}, "coincide"),
        ({"corners": [(0, 0), (0, 9), (2, 2), (9, 0)]}, "inwards"),
        ({"corners": BOX[:3]}, "four"),
        ({"corners": BOX * np.nan}, "finite"),
        ({"frame": 2}, "0 to 1"),
        ({"motion": moving((0, 0), (0, 0), status=("no match", "ok"))}, "another frame"),
        ({"motion": moving((0, 0))}, "does not fit"),
        ({"motion": None}, "motion must"),
        ({"poster": np.zeros((5, 20, 30))}, "one picture"),
        ({"opacity": 50}, "0 to 1"),
        ({"follow": "wall"}, "scene, plane"),
        ({"follow": "plane"}, "more texture"),
        ({"occlusion": True}, "too few"),
        ({"limits": 3}, "black and white"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    arguments = {"motion": STILL, "poster": WHITE, "corners": BOX} | change
    with pytest.raises(ValueError, match=message):
        ego.augment(np.zeros((2, *SHAPE)), **arguments)
