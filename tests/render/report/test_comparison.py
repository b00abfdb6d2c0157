import numpy as np
import pytest
from scenes import moved, picture, views

import napari_egomotion as ego
from napari_egomotion.render.report.comparison import compare, overlay, same_place, smoothed_path
from napari_egomotion.render.report.sections import close_up, worst_frames

SHAPE = (64, 80)


@pytest.fixture(scope="module")
def film():
    matrices = np.array([moved(SHAPE, 2 * t, -t) for t in range(8)])
    frames = views(picture(), matrices, SHAPE).astype(np.float32)
    return ego.open_stack(frames, axes="TYX"), ego.Motion(matrices, SHAPE), frames[0]


@pytest.mark.parametrize("border", ["keep", "crop", "expand"])
def test_the_mean_after_is_the_scene_up_to_its_borders_and_the_kymographs_stand_still(film, border):
    stack, motion, scene = film
    applied = ego.correction(motion, border=border)
    found = compare(stack, ego.stabilize(stack, motion, border=border), motion, applied=applied)
    top, left = applied.origin
    mean = found.after.mean[max(-top, 0) :, max(-left, 0) :, 0][: SHAPE[0], : SHAPE[1]]
    part = scene[max(top, 0) :, max(left, 0) :][: len(mean), : mean.shape[1]]
    np.testing.assert_allclose(mean, part, atol=1e-4)
    assert np.abs(found.before.mean[..., 0] - scene).mean() > 0.02
    for before, after in zip(found.before[2:4], found.after[2:4], strict=True):
        assert np.nanmax(np.abs(after - after[0])) < 1e-4 < 0.02 < before.std(axis=0).mean()


def test_large_frames_are_reduced_but_their_detail_is_not(film):
    stack, motion, scene = film
    stabilized, applied = ego.stabilize(stack, motion), ego.correction(motion)
    after = compare(stack, stabilized, motion, applied=applied, side=20).after
    small = scene.reshape(16, 4, 20, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(after.mean[..., 0], small, atol=1e-4)
    windows = np.lib.stride_tricks.sliding_window_view(scene, (20, 20))
    assert np.abs(windows - after.detail[..., 0]).max(axis=(2, 3)).min() < 1e-4


def test_an_overlay_is_grey_where_they_agree_whatever_the_brightness(film):
    scene = film[2]
    assert np.ptp(overlay(scene / 3 + 5, scene), axis=-1).max() <= 1
    spot = np.eye(4)
    assert overlay(spot, spot[::-1])[0, [0, 3]].tolist() == [[255, 0, 255], [0, 255, 0]]


def test_a_close_up_is_coloured_before_and_grey_after(film):
    stack, motion, _ = film
    found = close_up(stack, motion, 7, same_place(motion))
    assert found.partner == 0
    assert np.ptp(found.before, axis=-1).mean() > 20 > 2 > np.ptp(found.after, axis=-1).mean()


def test_frames_far_away_flagged_or_past_a_cut_are_not_averaged():
    matrices = [moved(SHAPE, x) for x in (0, 10, 20, 70, 0)]
    status = ["ok", "blank", "ok", "ok", "ok"]
    motion = ego.Motion(matrices, SHAPE, status=status, segments=[0, 0, 0, 0, 1])
    assert same_place(motion).tolist() == [0, 2]


def test_the_worst_frames_are_the_flagged_and_then_lie_apart():
    status = ["ok"] * 50 + ["noise"] + ["ok"] * 39
    motion = ego.Motion([np.eye(3)] * 90, SHAPE, status=status, uncertainty=np.arange(90) / 90)
    assert worst_frames(motion, 3) == [50, 89, 78]


def test_the_smoothed_path_is_the_pan_without_its_shake():
    pan = np.arange(60.0)
    motion = ego.Motion([moved(SHAPE, x + 2 * (-1) ** t) for t, x in enumerate(pan)], SHAPE)
    path = smoothed_path(motion, ego.correction(motion, smooth=6, border="crop"))
    np.testing.assert_allclose(path[10:-10, 0, 2], pan[10:-10], atol=0.1)
