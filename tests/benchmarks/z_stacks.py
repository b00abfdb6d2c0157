"""A drifting z-stack, beside two other plugins: `python tests/benchmarks/z_stacks.py`.

They must be installed: napari-correct-drift and napari-fast4dreg. Only the estimate is timed.
"""

from contextlib import chdir, redirect_stdout
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
from material import seconds
from napari_correct_drift import CorrectDrift
from napari_fast4dreg._fast4Dreg_functions import get_xy_drift, get_z_drift
from scipy import ndimage

import napari_egomotion as ego


def ours(volumes):
    motion = ego.estimate(volumes, model="translation", axes="TZYX")
    return np.column_stack([motion.z_shifts, motion.matrices[:, 1::-1, 2]])


def correct_drift(volumes):
    return CorrectDrift(volumes, "tzyx").estimate_drift(upsample_factor=10, normalization=None)


def fast4dreg(volumes):
    """Its public function also writes the corrected stack, which the others are not timed for."""
    data = da.from_array(volumes[None], (1, 1, -1, -1, -1))
    # It prints every shift, and writes plots where it runs.
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(None):
        return -np.column_stack([get_z_drift(data, 0)[:, 0], get_xy_drift(data, 0)])


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    nuclei = ndimage.gaussian_filter((rng.random((44, 300, 300)) < 2e-4) * 1.0, (1.2, 3, 3))
    truth = rng.normal(0, [0.4, 1.5, 1.5], (20, 3)).cumsum(axis=0)
    truth -= truth[0]
    moved = np.array([ndimage.shift(nuclei, shift)[6:-6, 22:-22, 22:-22] for shift in truth])
    volumes = rng.poisson(5 + 200 * moved.clip(0) / nuclei.max()).astype(np.uint16)
    print("| method | s | mean error, slices | mean error, px |\n|---|---|---|---|")
    for method in (ours, correct_drift, fast4dreg):
        spent, found = seconds(lambda method=method: method(volumes))
        z, y, x = (found - truth)[1:].T
        axial, lateral = np.abs(z).mean(), np.hypot(y, x).mean()
        print(f"| {method.__name__} | {spent:.2f} | {axial:.3f} | {lateral:.3f} |")
