from contextlib import nullcontext

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (160, 240)
BOX = np.array([(49.5, 79.5), (49.5, 159.5), (109.5, 159.5), (109.5, 79.5)])


def film(picture, shifts):
    """The content moves right by each shift."""
    return np.stack([picture[100:, 220 - x :][: SHAPE[0], : SHAPE[1]] for x in shifts]).astype(
        float
    )


def panning(shifts):
    return ego.Motion([maps.shift(x, 0) for x in shifts], SHAPE)


def opacity(frames, motion, **options):
    poster = np.ones((4, 4))
    shown = ego.augment(frames, motion, poster, BOX, limits=(0, 1e6), **options)
    return np.asarray(shown - frames) / (1e6 - frames)


def test_the_plane_is_followed_out_of_view_and_back():
    scene = np.r_[0:220:20, 220:-1:-20]
    # A board that is nearer than the scene gains on it.
    board = scene + np.minimum(np.arange(len(scene)), 12) // 2
    frames = film(data.grass(), scene)
    for frame, x in zip(frames, board, strict=True):
        part = frame[35:125, 65 + x : 175 + x]
        part[:] = data.camera()[100:190, 180 : 180 + part.shape[1]]
    shown = opacity(frames, panning(scene), follow="plane", frame=0)
    left_edge = (shown[:, 80].cumsum(axis=1).clip(0, 1) == 1).argmax(axis=1)
    for t in np.flatnonzero(board <= 80):
        assert ndimage.center_of_mass(shown[t]) == pytest.approx((79.5, 119.5 + board[t]), abs=0.1)
    partly = (board > 80) & (board < 155)
    assert np.abs(left_edge - 80 - board)[partly].max() <= 2
    assert shown[board > 165].max() == 0


@pytest.mark.parametrize("gain", [0, 1])
def test_a_hidden_surface_warns_only_if_it_moves_against_the_scene(gain):
    scene = np.zeros(20, int)
    frames = film(data.grass(), scene)
    for t, frame in enumerate(frames[:10]):
        frame[35:125, 65 + gain * t : 175 + gain * t] = data.camera()[100:190, 180:290]
    with pytest.warns(ego.MotionWarning, match="frames 11 to 19") if gain else nullcontext():
        shown = opacity(frames, panning(scene), follow="plane")
    assert ndimage.center_of_mass(shown[9]) == pytest.approx((79.5, 119.5 + 9 * gain), abs=0.1)


@pytest.mark.parametrize("follow", ["scene", "plane"])
@pytest.mark.parametrize("colour", [False, True])
def test_what_passes_stays_in_front(colour, follow):
    rng, shifts = np.random.default_rng(0), np.arange(24) % 5
    frames = film(data.immunohistochemistry(), shifts)
    hidden = np.zeros(frames.shape[:3], bool)
    for t in range(24):
        # It hides each pixel for more than half of the time.
        where = np.s_[t, 65:150, max(10 * t - 70, 0) : 10 * t + 60]
        hidden[where] = True
        frames[where] = data.chelsea()[80:165, 120:250][:, -hidden[t, 70].sum() :] * 0.6
    frames *= rng.uniform(0.8, 1.25, (24, 1, 1, 1))
    frames = (frames + rng.normal(0, 3, frames.shape)).clip(0, 255)
    frames = frames if colour else frames.mean(axis=3)
    plain = opacity(frames, panning(shifts))
    shown = opacity(frames, panning(shifts), occlusion=True, follow=follow)
    if colour:
        plain, shown = plain[..., 0], shown[..., 0]
    assert shown[hidden & (plain > 0.5)].mean() < 0.03
    assert shown[~hidden & (plain > 0.5)].mean() > 0.97


def test_noise_and_exposure_hide_nothing():
    rng, shifts = np.random.default_rng(1), np.arange(12)
    frames = film(data.camera(), shifts) * rng.uniform(0.7, 1.5, (12, 1, 1))
    frames = (frames + rng.normal(0, 8, frames.shape)).clip(0, 255)
    motion = panning(shifts)
    np.testing.assert_array_equal(opacity(frames, motion, occlusion=True), opacity(frames, motion))
