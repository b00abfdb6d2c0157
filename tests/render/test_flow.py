from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_egomotion import CameraMotion, Motion
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.render.flow_arrows import Flow

SHAPE, FOCAL = (120, 200), 100
STEP = CameraMotion(0.7, 0.002, 0.003, 0.004, -0.002, 0.003)


@pytest.fixture
def motion():
    lens = intrinsics(SHAPE, 90)
    matrices = [np.eye(3), lens @ STEP.psi @ np.linalg.inv(lens)]
    return Motion(matrices, SHAPE, fov=90)


def test_arrows_are_the_step_from_the_previous_frame_in_rows_and_columns():
    flow = Flow(Motion([maps.shift(3 * t, -t) for t in range(3)], SHAPE))
    starts, moves = flow.arrows(2).swapaxes(0, 1)
    assert_allclose(moves, [(-1, 3)] * 160)
    assert_allclose(starts.mean(axis=0), (59.5, 99.5))
    assert flow.gain() == 2


def test_steps_that_were_not_measured_have_no_arrows():
    status = ("ok", "ok", "blank", "ok", "ok", "ok")
    motion = Motion([np.eye(3)] * 6, SHAPE, status=status, segments=[0, 0, 0, 0, 0, 1])
    assert [t for t in range(-1, 8) if len(Flow(motion).arrows(t))] == [1, 4]
    assert Flow(motion).gain() == 100


@pytest.mark.parametrize(
    "parts",
    [
        ("translation", "rotation"),
        ("projective part", "similarity"),
        ("projective part", "roll", "shift", "zoom"),
    ],
)
def test_the_parts_add_up_to_the_whole(motion, parts):
    total = sum(Flow(motion, part).arrows(1)[:, 1] for part in parts)
    assert_allclose(total, Flow(motion).arrows(1)[:, 1], atol=0.01)


def test_each_part_moves_the_picture_in_its_own_way(motion):
    starts, moves = Flow(motion, "zoom").arrows(1).swapaxes(0, 1)
    radii = starts - (59.5, 99.5)
    assert_allclose(moves, radii / (1 + STEP.C) - radii, atol=1e-9)
    assert_allclose(Flow(motion, "shift").arrows(1)[0, 1], (FOCAL * STEP.B, FOCAL * STEP.A))
    turned = radii[:, ::-1] * (-STEP.beta, STEP.beta)
    assert_allclose(Flow(motion, "roll").arrows(1)[:, 1], turned, atol=1e-3)


def test_a_part_needs_its_name_and_a_field_of_view(motion):
    with pytest.raises(ValueError, match="not one of whole"):
        Flow(motion, "spin")
    with pytest.raises(ValueError, match="field of view"):
        Flow(replace(motion, fov=None), "zoom")
