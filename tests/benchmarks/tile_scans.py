"""Tile scans, beside multiview-stitcher: `python tests/benchmarks/tile_scans.py [SIDE]`.

Tiles of 1024² overlap by 10 %, are shaded by 25 %, and miss their planned place by 3 px. Both tools
get the plan. With SIDE, that many tiles a side of 2048² are placed and written by us alone.
"""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from material import ground
from scipy import ndimage

import napari_egomotion as ego


def scan(count, side, rng):
    """The planned (row, column) places, the true ones, and a function that makes each tile."""
    scene = ground("immunohistochemistry", 3000)
    plan = 0.9 * side * np.array(list(np.ndindex(count, count)))
    true = plan + rng.normal(0, 3, plan.shape)
    lamp = 1 - 0.125 * np.add.outer(*[np.linspace(-1, 1, side, dtype="f4") ** 2] * 2)

    def tile(k):
        rows, columns = ((np.arange(side + 2) + int(x // 1)) % 3000 for x in true[k])
        view = ndimage.shift(scene[np.ix_(rows, columns)], -(true[k] % 1), order=1)[:side, :side]
        light = 50 + 500 * lamp * view
        return (light + np.sqrt(light) * rng.standard_normal(light.shape, "f4")).astype("u2")

    return plan, true, tile


def ours(tiles, plan):
    return -ego.estimate(tiles, model="translation", against="all", layout=plan).matrices[
        :, 1::-1, 2
    ]


def multiview_stitcher(tiles, plan):
    from multiview_stitcher import msi_utils, registration, spatial_image_utils

    views = [
        msi_utils.get_msim_from_sim(
            spatial_image_utils.get_sim_from_array(
                x,
                dims=["y", "x"],
                translation=dict(zip("yx", place, strict=True)),
                transform_key="plan",
            ),
            scale_factors=[],
        )
        for x, place in zip(tiles, plan, strict=True)
    ]
    found = registration.register(views, transform_key="plan", reg_channel_index=0)
    return plan + np.array([np.asarray(x)[0, :2, 2] for x in found])


def off(found, true):
    return np.hypot(*(found - true - (found - true).mean(axis=0)).T)


def compare():
    plan, true, tile = scan(5, 1024, np.random.default_rng(0))
    tiles = np.array([*map(tile, range(len(plan)))])
    print("| method | s | mean error, px | worst |\n|---|---|---|---|")
    for tool in (ours, multiview_stitcher):
        tool(tiles[:2], plan[:2])
        start, errors = time.perf_counter(), off(tool(tiles, plan), true)
        print(
            f"| {tool.__name__} | {time.perf_counter() - start:.1f} | {errors.mean():.3f} | "
            f"{errors.max():.3f} |"
        )


def large(count):
    plan, true, tile = scan(count, 2048, np.random.default_rng(0))
    with TemporaryDirectory() as name:
        (folder := Path(name, "tiles")).mkdir()
        for k in range(len(plan)):
            tifffile.imwrite(folder / f"{k}.tif", tile(k))
        start = time.perf_counter()
        motion = ego.estimate(
            folder, model="translation", against="all", layout=ego.Grid(count, count)
        )
        placed = time.perf_counter()
        ego.save(Path(name, "a.ome.tif"), ego.mosaic(folder, motion))
        worst = off(-motion.matrices[:, 1::-1, 2], true).max()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"placed in {placed - start:.0f} s, to {worst:.2f} px; written in "
            f"{time.perf_counter() - placed:.0f} s; {peak:.0f} MiB"
        )


if __name__ == "__main__":
    large(int(sys.argv[1])) if sys.argv[1:] else compare()
