import copy
import dataclasses
import pickle

import numpy as np
import pytest

from napari_egomotion.motion.motion import Motion

STILL = np.tile(np.eye(3), (3, 1, 1))


@pytest.mark.parametrize(
    "duplicate", [lambda motion: motion, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_motion_and_its_copies_are_immutable(duplicate):
    motion = duplicate(Motion(STILL, (8, 9), times=[0, 1, 2]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        motion.reference = 1
    for name in ("matrices", "usable", "segments", "z_shifts", "uncertainty", "times"):
        with pytest.raises(ValueError, match="read-only"):
            getattr(motion, name)[0] = 1


def test_the_given_arrays_stay_the_callers():
    matrices, times = STILL.copy(), np.arange(3.0)
    motion = Motion(matrices, (8, 9), times=times)
    matrices[1], times[1] = 7, 7
    assert motion == Motion(STILL, (8, 9), times=[0, 1, 2])
    assert motion != Motion(STILL, (8, 9))


def test_flags_are_summed_up():
    motion = Motion(STILL, (8, 9), status=["ok", "blank", "ok"], segments=[0, 0, 1])
    assert motion.usable.tolist() == [True, False, True]
    assert "1 of 3 frames were flagged (1 blank), in 2 segments" in repr(motion)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrices": np.eye(3)}, "shape"),
        ({"matrices": STILL[:0]}, "shape"),
        ({"matrices": STILL * np.reshape([1, 0, 1], (3, 1, 1))}, "frame 1"),
        ({"matrices": STILL * np.reshape([1, 1, np.nan], (3, 1, 1))}, "frame 2"),
        ({"frame_shape": (8, 9, 3)}, "frame_shape"),
        ({"frame_shape": (8, 0)}, "frame_shape"),
        ({"frame_shape": (8, 9.5)}, "frame_shape"),
        ({"frame_shape": ("8", "9")}, "frame_shape"),
        ({"status": ["ok", "fine", "ok"]}, "status"),
        ({"segments": [0, 2, 2]}, "segments"),
        ({"segments": [0, 0.5, 1]}, "segments"),
        ({"z_shifts": [0, np.inf, 0]}, "z_shifts"),
        ({"times": [0, 1]}, "times"),
        ({"reference": 3}, "reference"),
        ({"pixel_size": (1, -1)}, "pixel_size"),
        ({"unit": 3}, "unit"),
        ({"settings": "rigid"}, "settings"),
    ],
)
def test_bad_fields_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        Motion(**{"matrices": STILL, "frame_shape": (8, 9), **change})
