from dataclasses import replace
from functools import cache

import dask.array as da
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

import napari_egomotion as ego
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.stacks.arrays import array_stack

PICTURE = data.camera()[100:260, 180:340] / 255


@cache
def sample(kind):
    """A ZYX sample that is larger than the volume."""
    rng = np.random.default_rng(0)
    z = np.arange(48)[:, None, None]
    if kind == "thin":
        return PICTURE * np.exp(-((z - 24) ** 2) / (2 * 1.2**2))
    if kind == "tilted":
        return PICTURE * np.exp(-((z - 24 - np.linspace(-8, 8, 160)) ** 2) / (2 * 1.5**2))
    sigma = {"beads": (1, 1.5, 1.5), "thick": (4, 4, 4), "fibres": (3, 2, 2)}[kind]
    volume = ndimage.gaussian_filter((rng.random((48, 160, 160)) < 0.002) * 1.0, sigma)
    if kind == "fibres":
        volume = np.stack([np.roll(plane, k, axis=1) for k, plane in enumerate(volume)])
    return volume / volume.max()


def film(volume, slices, drift, *, count=7, noise=0.02, bleach=0.5):
    """TZYX frames, and the (z, y, x) by which their content moved."""
    rng = np.random.default_rng(1)
    moves = np.linspace(0, 1, count)[:, None] * (drift, 4, -6)
    moves[1:] += rng.normal(0, 0.25, (count - 1, 3))
    spline, shape = ndimage.spline_filter(volume), (slices, 80, 80)
    corner = np.array([24 - slices // 2, 40, 40])
    frames = np.stack(
        [
            ndimage.affine_transform(spline, np.ones(3), corner - move, shape, prefilter=False)
            for move in moves
        ]
    )
    frames *= np.linspace(1, bleach, count)[:, None, None, None]
    return frames + 0.1 + rng.normal(0, noise, frames.shape), moves


@pytest.mark.parametrize(
    ("kind", "slices", "drift"),
    [
        ("beads", 5, 1.5),
        ("beads", 16, -6),
        ("thick", 12, 4),
        ("thin", 5, 1),
        ("thin", 12, 5),
        ("tilted", 10, 3),
        ("fibres", 12, 4),
    ],
)
def test_drift_is_measured_to_a_tenth_of_a_slice(kind, slices, drift):
    frames, moves = film(sample(kind), slices, drift)
    motion = ego.estimate(frames, axes="TZYX", model="translation")
    assert np.abs(motion.z_shifts - moves[:, 0]).max() < 0.1
    assert np.abs(motion.matrices[:, 1::-1, 2] - moves[:, 1:]).max() < 0.25


@pytest.mark.parametrize(("noise", "fading"), [(0, 0), (0.03, 0), (0.03, 0.2), (0, 0.2)])
def test_no_structure_along_z_gives_no_shift(noise, fading):
    volume = PICTURE * np.exp(-fading * (np.arange(48) - 20))[:, None, None]
    frames, _ = film(volume, 8, 2, noise=noise, count=4)
    with pytest.warns(UserWarning, match="in 4 of 4 Z could not be measured"):
        motion = ego.estimate(frames, axes="TZYX")
    assert not motion.z_shifts.any()
    assert np.isinf(motion.table().uncertainty_z_slices).all()


def test_a_blank_volume_is_flagged_and_lies_between_its_neighbours():
    frames, moves = film(sample("beads"), 10, 3)
    frames[3] = 0
    with pytest.warns(UserWarning, match="1 of 7 frames were flagged"):
        motion = ego.estimate(frames, axes="TZYX", reference=5)
    expected = moves[:, 0] - moves[5, 0]
    expected[3] = expected[[2, 4]].mean()
    np.testing.assert_allclose(motion.z_shifts, expected, atol=0.1)


def test_any_order_with_channels_reaches_the_table_the_plot_and_the_file(tmp_path):
    frames, moves = film(sample("beads"), 8, 2, count=4)
    both = np.stack([frames[::-1], frames]).transpose(2, 0, 1, 3, 4)
    stack = replace(array_stack(both, "ZCTYX"), pixel_size=(1, 1), z_step=2.5, unit="um")
    seen = []
    motion = ego.estimate(stack, channel=1, progress=lambda done, total: seen.append(done / total))
    assert seen == sorted(seen)
    assert seen[-1] == 1
    np.testing.assert_allclose(motion.table().shift_z_um, 2.5 * moves[:, 0], atol=0.25)
    assert draw_motion(Figure(), motion)[-1].get_ylabel() == "z (slices)"
    motion.save(tmp_path / "m.json")
    assert ego.Motion.load(tmp_path / "m.json") == motion
    assert "shift_z_slices" not in ego.estimate(stack, channel=1, axial=False).table()


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_stabilized_volumes_lie_still(interpolation):
    frames, _ = film(sample("thick"), 12, 3, count=3, noise=0, bleach=1)
    motion = ego.estimate(frames, axes="TZYX")
    steady = ego.stabilize(frames, motion, axes="TZYX", interpolation=interpolation).compute()
    assert np.abs(steady - frames[0])[:, 1:7, 8:-8, 8:-8].max() < 0.02
    assert not steady[-1, -2:].any()


def test_chunks_do_not_matter():
    frames, _ = film(sample("beads"), 6, 1, count=3)
    chunked = da.from_array(frames, chunks=(2, 4, 50, 50))
    assert ego.estimate(chunked, axes="TZYX") == ego.estimate(frames, axes="TZYX")


def test_a_mask_chooses_what_is_followed_along_z():
    frames, moves = film(sample("beads"), 10, 2, count=3)
    frames[..., 40:] = 3 * frames[0, ..., 40:]
    mask = np.indices((80, 80))[1] < 40
    motion = ego.estimate(frames, axes="TZYX", mask=mask, model="translation")
    np.testing.assert_allclose(motion.z_shifts, moves[:, 0], atol=0.1)


@pytest.mark.parametrize("trouble", ["dust", "pattern", "hot pixels", "missing"])
def test_what_stays_with_the_sensor_is_not_followed(trouble):
    frames, moves = film(sample("beads"), 12, 3, count=10)
    chance = np.random.default_rng(0).random((80, 80))
    frames += {
        "dust": 8 * ndimage.gaussian_filter((chance < 0.01) * 1.0, 1),
        "pattern": 0.5 * chance,
        "hot pixels": 5.0 * (chance < 0.005),
        "missing": np.where(chance < 0.01, np.nan, 0),
    }[trouble]
    motion = ego.estimate(frames, axes="TZYX", model="translation")
    assert np.abs(motion.z_shifts - moves[:, 0]).max() < 0.1
    assert np.abs(motion.matrices[:, 1::-1, 2] - moves[:, 1:]).max() < 0.25


@pytest.mark.parametrize("against", ["keyframes", "previous", "reference", "template"])
def test_jumps_are_followed_and_bad_volumes_spoil_no_others(against):
    starts = np.array([2, 3, 18, 17, 5, 6, 20, 21, 8, 9, 10])
    frames = np.array([sample("beads")[z : z + 24, z : z + 80, 40:120] for z in starts])
    frames += np.random.default_rng(0).normal(0, 0.02, frames.shape)
    frames[5:7] = np.random.default_rng(1).normal(0, 0.1, frames[5:7].shape)
    with pytest.warns(UserWarning, match="2 of 11 frames were flagged"):
        motion = ego.estimate(frames, axes="TZYX", against=against)
    good = np.r_[:5, 7:11]
    assert motion.usable[good].all()
    for found in motion.z_shifts, motion.table().shift_y_px.to_numpy():
        np.testing.assert_allclose(found[good], starts[0] - starts[good], atol=0.1)
