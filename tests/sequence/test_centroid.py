import numpy as np
import pytest
from scipy import ndimage

import napari_egomotion as ego

TIMES = np.arange(24)
TRACK = np.column_stack([8 + 0.3 * TIMES, 40 + 8 * np.sin(TIMES / 5), 20 + 3.0 * TIMES])


def cell(t, centre, seed=0):
    """An ellipsoid that turns and stretches, with a new texture in every frame."""
    rng = np.random.default_rng([seed, t])
    z, y, x = np.indices((24, 80, 120)) - np.reshape(centre, (3, 1, 1, 1))
    flat, long = (x + 1j * y) * np.exp(1j * rng.uniform(0, 3)), rng.uniform(1, 1.5)
    body = (flat.real / 7 / long) ** 2 + (flat.imag / 7 * long) ** 2 + (z / 3) ** 2 < 1
    return ndimage.gaussian_filter(
        body * (1 + 1.5 * ndimage.gaussian_filter(rng.normal(size=z.shape), 1)), 0.7
    )


@pytest.fixture(scope="module")
def volumes():
    """Another cell passes close by."""
    frames = [cell(t, TRACK[t]) + 1.5 * cell(t, (12, 66, 110 - 4 * t), 1) for t in TIMES]
    return np.random.default_rng(0).poisson(10 + 100 * np.clip(frames, 0, None)).astype(float)


def around(t, radius):
    return np.hypot(*(np.indices((80, 120)) - TRACK[t, 1:, None, None])) < radius


@pytest.mark.parametrize(("radius", "sign", "reference"), [(8, 1, 0), (16, 1, 10), (12, -1, 0)])
def test_a_cell_that_changes_its_shape_is_followed(volumes, radius, sign, reference):
    motion = ego.estimate(
        sign * volumes.sum(axis=1),
        model="translation",
        mask=around(reference, radius),
        mask_follows="sample",
        reference=reference,
    )
    assert np.abs(motion.matrices[:, 1::-1, 2] - (TRACK - TRACK[reference])[:, 1:]).max() < 2


def test_it_is_followed_through_a_volume(volumes):
    with pytest.warns(ego.MotionWarning, match="only the shift of its centroid"):
        motion = ego.estimate(volumes, axes="TZYX", mask=around(0, 12), mask_follows="sample")
    found = np.column_stack([motion.z_shifts, motion.matrices[:, 1::-1, 2]])
    assert (np.abs(found - (TRACK - TRACK[0])).max(axis=0) < (0.5, 2, 2)).all()


def test_a_cell_that_vanishes_is_flagged(volumes):
    film = volumes.sum(axis=1)
    for t in range(14, 24):
        film[t][around(t, 14)] = np.random.default_rng(t).poisson(240, around(t, 14).sum())
    with pytest.warns(ego.MotionWarning, match="10 of 24 frames were flagged"):
        motion = ego.estimate(film, model="translation", mask=around(0, 12), mask_follows="sample")
    assert motion.usable[:14].all()
