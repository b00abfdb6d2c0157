"""What `estimate_pair` takes, and what it gives."""

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (96, 128)
STEP = moved(SHAPE, 3.3, -2.6, 1.5)
MOTIONS = {
    "translation": moved(SHAPE, 3.3, -2.6),
    "rigid": STEP,
    "similarity": moved(SHAPE, 3.3, -2.6, 1.5, 1.05),
    "affine": STEP @ [[1.04, 0.03, -3], [0.01, 0.97, 1], [0, 0, 1]],
    "homography": STEP @ [[1.04, 0.03, -1], [0.01, 1.02, 0], [5e-4, 4e-4, 1]],
}


def frames(matrix=STEP):
    return views(picture(), [np.eye(3), matrix], SHAPE)


def assert_found(pair, truth=STEP, within=0.03):
    assert pair.status == "ok"
    assert error(pair.matrix, truth, SHAPE) < within


@pytest.mark.parametrize("model", MOTIONS)
def test_each_model_with_both_engines(model):
    f, g = as_bytes(frames(MOTIONS[model]), noise=1)
    fast, plain = (ego.estimate_pair(f, g, model=model, engine=e) for e in ("numba", "skimage"))
    assert_found(fast, MOTIONS[model], 0.04)
    assert_found(plain, fast.matrix, 0.003)
    assert plain.uncertainty == pytest.approx(fast.uncertainty, rel=0.1)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        ("u1", 255, 0),
        ("i1", 255, -128),
        (">u2", 200, 65000),
        (">i4", 1e9, -5e8),
        ("u8", 1000, 1e15),
        ("f2", 6e4, 0),
        (">f4", 1e-9, 0),
        ("f4", 1e12, 0),
        ("f8", 1e-3, 1e9),
        ("f8", -1e200, 0),
        (np.longdouble, 1, 0),
    ],
)
def test_any_dtype_and_range(dtype, gain, offset):
    assert_found(ego.estimate_pair(*(frames() * gain + offset).astype(dtype)))


def test_the_pictures_may_differ_in_dtype_and_range():
    f, g = frames()
    assert_found(ego.estimate_pair(as_bytes(f, 0), g * 1e-7 + 3))


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2", "f8"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_colour(samples, dtype):
    colour = (frames()[..., None] * [250, 200, 120, 255][:samples]).astype(dtype)
    assert_found(ego.estimate_pair(*colour))


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_unknown_pixels_are_left_out(hole):
    f, g = frames()
    f[20:50, 30:70] = g[:, :15] = hole
    g[np.random.default_rng(0).random(SHAPE) < 0.05] = hole
    pair = ego.estimate_pair(f, g)
    assert_found(pair, within=0.05)
    assert not pair.weights[25:45, 35:65].any()


def test_a_mask_chooses_the_smaller_motion():
    f, g = frames()
    g[:, 50:] = f[:, 50:]
    mask = np.zeros(SHAPE, bool)
    mask[:, :48] = True
    assert_found(ego.estimate_pair(f, g), np.eye(3))
    assert_found(ego.estimate_pair(f, g, mask=mask), within=0.1)
    assert_found(ego.estimate_pair(*(np.ma.array(x, mask=~mask) for x in (f, g))), within=0.1)


@pytest.mark.parametrize(("top", "left"), [(0, 0), (100, 20), (60, 170)])
def test_a_small_picture_is_found_in_a_large_one_and_back(top, left):
    whole = picture()[:220, :300]
    part = whole[top : top + 96, left : left + 128]
    assert_found(ego.estimate_pair(part, whole), maps.shift(left, top))
    assert_found(ego.estimate_pair(whole, part), maps.shift(-left, -top), 0.1)


@pytest.mark.parametrize("dtype", ["u1", "f4", "f8"])
def test_inputs_may_be_read_only_views(dtype):
    stored = np.asfortranarray((255 * frames()).astype(dtype)[:, ::-1].repeat(2, axis=2))
    stored.flags.writeable = False
    mask = np.broadcast_to(True, SHAPE)
    assert_found(ego.estimate_pair(*stored[:, ::-1, ::2], mask=mask))


def test_inputs_are_unchanged():
    pictures = frames().astype("f4")
    pictures[:, 5, 5] = np.inf
    before = pictures.copy()
    assert ego.estimate_pair(*pictures, mask=pictures[0] > 0.2).weights.shape == SHAPE
    np.testing.assert_array_equal(pictures, before)


def test_weights_show_what_moved_on_its_own():
    f, g = as_bytes(frames(np.eye(3)))
    g[30:60, 40:80] = 255 - g[30:60, 40:80] // 4
    weights = ego.estimate_pair(f, g).weights
    assert weights[33:57, 43:77].mean() < 0.1
    assert weights[65:90, 5:-5].mean() > 0.8
    assert 0 <= weights.min() <= weights.max() <= 1


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine", "homography"])
def test_a_model_that_underfits_names_a_better_one(model):
    simpler = list(MOTIONS)[list(MOTIONS).index(model) - 1]
    with pytest.warns(ego.MotionWarning, match=f'model="{model}"') as caught:
        ego.estimate_pair(*as_bytes(frames(MOTIONS[model])), model=simpler)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": "elastic"}, "not one of translation"),
        ({"engine": "gpu"}, "not one of numba"),
        ({"max_shift": 0}, "positive number"),
        ({"max_shift": np.nan}, "positive number"),
        ({"max_shift": "3"}, "positive number"),
        ({"mask": np.ones((3, 3))}, "mask has the shape"),
        ({"mask": np.zeros(SHAPE)}, "leaves nothing"),
        ({"mask": np.full(SHAPE, "a")}, "True where to look"),
        ({"f": np.ones((8, 64))}, "too small"),
        ({"f": np.ones((5, 64, 64))}, "use estimate"),
        ({"g": np.ones(SHAPE, complex)}, "real numbers"),
        ({"g": np.ma.masked_all(SHAPE, complex)}, "real numbers"),
        ({"g": "frame.png"}, "real numbers"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises(ValueError, match=words):
        ego.estimate_pair(**{"f": np.ones(SHAPE), "g": np.ones(SHAPE), **change})
