"""Real pictures, seen again at another size, turn and contrast."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image
from scenes import moved, picture, views
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.stacks import samples

SHAPE = (200, 240)
POINTS = np.array([(60.0, 70), (140, 80), (130, 170), (70, 160), (100, 120)])


def truly(matrix, points=POINTS):
    return maps.project(matrix, points[:, ::-1])[:, ::-1]


def pair(matrix):
    return views(picture(), [np.eye(3), matrix], SHAPE)


def miss(alignment, matrix):
    assert alignment.usable
    return np.linalg.norm(alignment.to_moving(POINTS) - truly(matrix), axis=1).max()


MIRROR = np.array([[-1, 0, SHAPE[1] - 1], [0, 1, 0], [0, 0, 1]])
CASES = {
    "shifted": (moved(SHAPE, 31.3, -17.6), lambda x: x, 0.05),
    "turned and inverted": (moved(SHAPE, 5, 8, 133), lambda x: 1 - x, 0.1),
    "zoomed, with folded contrast": (moved(SHAPE, -6, 3, -20, 1.2), lambda x: abs(x - 0.6), 0.5),
    "mirrored": (MIRROR @ moved(SHAPE, 4, 2, 70), lambda x: x, 0.1),
}


@pytest.mark.parametrize("case", CASES)
def test_no_option_is_needed(case):
    matrix, look, most = CASES[case]
    fixed, moving = pair(matrix)
    assert miss(ego.align(fixed, look(moving)), matrix) < most


@pytest.mark.parametrize("model", ["translation", "rigid", "similarity", "homography"])
def test_the_matrix_is_of_the_model(model):
    matrix = moved(SHAPE, 9.4, -3.2, 0 if model == "translation" else 12)
    alignment = ego.align(*pair(matrix), model=model)
    assert miss(alignment, matrix) < 0.1
    linear = alignment.matrix[:2, :2]
    if model in ("translation", "rigid"):
        np.testing.assert_allclose(linear @ linear.T, np.eye(2), atol=1e-9)


def test_a_layers_scale_counts():
    fixed = picture()
    moving = fixed[60:330, 30:330].reshape(90, 3, 100, 3).mean(axis=(1, 3))
    alignment = ego.align(Image(fixed), Image(moving, scale=(3, 3)), model="rigid")
    np.testing.assert_allclose(alignment.to_fixed([(10, 20)]), [(91, 91)], atol=0.2)


def test_a_lazy_pyramid_is_aligned_on_its_finest_level():
    big = ndimage.zoom(picture(), 8, order=1).astype(np.float32)
    big += np.tile(picture("camera")[:, :384], (8, 8)) / 4

    def layer(array):
        side = len(array)
        means = [array.reshape(side // n, n, side // n, n).mean(axis=(1, 3)) for n in (1, 4, 16)]
        return Image(
            [da.from_array(x, 512) for x in means], multiscale=True, contrast_limits=(0, 1)
        )

    alignment = ego.align(layer(big[:2880, :2880]), layer(big[101:2981, 150:3030]))
    np.testing.assert_allclose(alignment.to_fixed([(1000, 1000)]), [(1101, 1150)], atol=0.2)


def test_a_field_follows_the_samples_bend_and_does_not_fold():
    y, x = (np.indices((7, 7)).reshape(2, -1) - 3) * 25.0
    places = 1.5 * np.exp(0.6j) * (x + 2 * np.sin(y / 40) + 1j * (y + 2 * np.cos(x / 50)))
    truth = np.column_stack([places.imag + 250, places.real + 262])
    points = np.column_stack([y + 114.5, x + 124.5])
    flat, bent = (ego.align(*samples.two_stains(), nonrigid=flag) for flag in (False, True))
    errors = [np.linalg.norm(a.to_fixed(points) - truth, axis=1).mean() for a in (flat, bent)]
    assert errors[1] < min(0.6, errors[0] / 2)
    np.testing.assert_allclose(bent.to_moving(bent.to_fixed(points)), points, atol=1e-3)
    mapped = bent.to_moving(np.moveaxis(np.mgrid[:512:4, :512:4], 0, -1))
    down, across = np.gradient(mapped, axis=(0, 1))
    assert np.linalg.det(np.stack([down, across], axis=-1)).min() > 0


def test_equal_pictures_are_not_bent():
    alignment = ego.align(picture("camera"), picture("camera"), nonrigid=True)
    points = np.moveaxis(np.mgrid[10:380:10, 10:380:10], 0, -1)
    np.testing.assert_allclose(alignment.to_fixed(points), points, atol=0.1)


def test_loose_landmarks_are_a_start_and_are_else_fitted_as_they_are():
    matrix = moved(SHAPE, 5, 8, 50, 1.1)
    clicks = POINTS[:3], truly(matrix)[:3] + np.array([(3, -2), (-2, -3), (1, 3)])
    assert miss(ego.align(*pair(matrix), landmarks=clicks), matrix) < 0.1
    given = ego.align(*pair(matrix), landmarks=clicks, refine=False)
    assert given.status == "set by user"
    np.testing.assert_allclose(given.to_moving(clicks[0]), clicks[1], atol=1e-6)


def test_a_field_through_landmarks_meets_them():
    clicked = POINTS + np.array([(0, 0), (0, 0), (0, 0), (0, 0), (4, -3)])
    options = {"landmarks": (POINTS, clicked), "refine": False, "nonrigid": True}
    alignment = ego.align(*pair(np.eye(3)), **options)
    np.testing.assert_allclose(alignment.to_moving(POINTS), clicked, atol=0.3)


@pytest.mark.parametrize(("other", "status"), [("camera", "no match"), (None, "blank")])
def test_unrelated_images_are_not_usable(other, status):
    moving = picture(other, 200) if other else np.zeros(SHAPE)
    with pytest.warns(ego.MotionWarning):
        alignment = ego.align(picture(side=200), moving)
    assert (alignment.usable, alignment.status, alignment.uncertainty) == (False, status, np.inf)


def test_padding_is_not_matched():
    first, second = (np.pad(picture(name)[:160, :160], 40) for name in ("moon", "grass"))
    with pytest.warns(ego.MotionWarning):
        assert not ego.align(first, second).usable
    matrix = moved(SHAPE, 9.4, -3.2)
    window = np.hypot(*(np.indices(SHAPE) - np.divide(SHAPE, 2)[:, None, None])) < 95
    assert miss(ego.align(*pair(matrix) * window), matrix) < 0.05


def test_a_lattice_is_ambiguous():
    lattice = np.tile(picture()[:32, :32], (8, 8))
    with pytest.warns(ego.MotionWarning, match="several places"):
        assert not ego.align(lattice, lattice[5:205, 9:209]).usable


def test_a_channel_is_chosen_by_name():
    matrix = moved(SHAPE, 7, -4)
    fixed, moving = pair(matrix)
    stack = ego.open_stack(np.stack([fixed, moving]), axes="CYX")
    stack = replace(stack, channel_names=("DAPI", "GFP"))
    assert miss(ego.align(stack, stack, fixed_channel=0, moving_channel="GFP"), matrix) < 0.05


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"model": "camera"}, "model"),
        ({"nonrigid": "yes"}, "True or False"),
        ({"nonrigid": True, "refine": False}, "landmarks"),
        ({"landmarks": (POINTS[:2], POINTS[:2])}, "landmarks"),
        ({"landmarks": (POINTS, POINTS[:4])}, "landmarks"),
        ({"landmarks": ([(0, 0), (1, 1), (2, 2)],) * 2}, "line"),
        ({"fixed_channel": 3}, "channel"),
    ],
)
def test_bad_options_are_refused(options, said):
    with pytest.raises(ValueError, match=said):
        ego.align(*pair(np.eye(3)), **options)


def test_progress_can_stop_the_search():
    def stop(done, total):
        if done:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        ego.align(*pair(np.eye(3)), progress=stop)
