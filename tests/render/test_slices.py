import pickle
from dataclasses import replace

import numpy as np
import pytest
from scenes import picture

import napari_egomotion as ego
from napari_egomotion.render.stabilize import first_pixel

# Eight slices, each another part of a real picture, none of it zero.
VOLUME = picture()[100:228, 100:120].reshape(8, 16, 20) + 1
STEPS = [0, 1, 2, -1]


def drifting(z_shifts, **more):
    return ego.Motion(
        np.tile(np.eye(3), (len(z_shifts), 1, 1)), (16, 20), z_shifts=z_shifts, **more
    )


def film(steps=STEPS):
    """Four slices of the volume, in which the sample rises by each step."""
    frames = np.array([VOLUME[2 - step : 6 - step] for step in steps])
    return replace(ego.open_stack(frames, axes="TZYX"), z_step=2.0, pixel_size=(1, 1), unit="um")


@pytest.mark.parametrize(("border", "first", "count"), [("crop", 1, 1), ("expand", -2, 7)])
def test_pixels_points_and_the_first_slice_agree(border, first, count):
    stack, motion = film(), drifting(STEPS)
    steady = np.asarray(ego.stabilize(stack, motion, border=border))
    applied = pickle.loads(pickle.dumps(ego.correction(motion, border=border)))
    assert (applied.origin, applied.shape, steady.shape[1]) == ((0, 0), (16, 20), count)
    assert first_pixel(stack, motion, applied) == {1: first, 2: 0, 3: 0}
    for t, volume in enumerate(steady):
        shown = volume.any(axis=(1, 2))
        assert shown.sum() == min(count, 4)
        np.testing.assert_array_equal(volume[shown], VOLUME[2 + first :][:count][shown])
        k = int(shown.argmax())
        z = applied.to_source([k, 3, 4], t)[0]
        assert volume[k, 3, 4] == np.asarray(stack)[t, int(z), 3, 4]


def test_a_cropped_volume_is_saved_with_its_calibration(tmp_path):
    stack = film(STEPS[:2])
    steady = ego.stabilize(stack, drifting(STEPS[:2]), border="crop")
    ego.save(tmp_path / "a.ome.tif", steady, like=stack)
    saved = ego.open_stack(tmp_path / "a.ome.tif")
    assert (saved.axes, saved.z_step, saved.unit) == ("TZYX", 2, "um")
    np.testing.assert_array_equal(saved, [VOLUME[2:5]] * 2)


def test_a_tremor_a_guess_or_a_projection_costs_no_slice():
    motion = drifting([0, 0.3, 3, -0.3], status=["ok", "ok", "noise", "ok"])
    steady = np.asarray(ego.stabilize(film([0] * 4), motion, border="crop"))
    assert steady.shape[1] == 4
    assert steady.all()
    assert ego.stabilize(VOLUME[:4], drifting([0, 5, 9, 20]), border="crop").shape == (4, 16, 20)


def test_a_crop_that_leaves_no_slice_is_refused():
    with pytest.raises(ValueError, match="4 slices, and drifts by 4"):
        ego.stabilize(film(), drifting([0, 1, 2, 4]), border="crop")


def test_smoothing_keeps_a_slow_drift_and_removes_the_shake():
    t = np.arange(80)
    shake, cut = 0.8 * np.sin(2 * t), 50
    status = ["noise" if n == 20 else "ok" for n in t]
    z_shifts = 0.2 * t + shake + 30 * (t == 20) - 10 * (t >= cut)
    motion = drifting(z_shifts, status=status, segments=(t >= cut).astype(int))
    removed = ego.correction(motion, smooth=6).z_shifts
    assert np.abs(removed - shake)[motion.usable].max() < 0.2
    assert not ego.correction(drifting(0.25 * t), smooth=6).z_shifts.any()
