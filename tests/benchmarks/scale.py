"""CPU time a frame and peak memory, at a usual size and at ten times that.

python tests/benchmarks/scale.py [case ...]

Each case runs in a process of its own, after a small run that loads the kernels. `mosaic` runs
only if named: a colour mosaic of 6,500 and of 20,000 pixels a side, browsed and then written.
"""

import io
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from scipy import ndimage
from skimage import data

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SHAPE = (128, 128)


def lazy_views(ground, corners, shape=SHAPE):
    """Views of the ground at whole (row, column) places, and their motion."""

    def frame(block_id=None):
        row, column = corners[block_id[0]]
        return ground[None, row : row + shape[0], column : column + shape[1]].copy()

    chunks = ((1,) * len(corners), *shape, *ground.shape[2:])
    matrices = np.array([maps.shift(-x, -y) for y, x in corners - corners[0]])
    return da.map_blocks(frame, chunks=chunks, meta=ground[None][:0]), matrices


def swaying(count):
    corners = 190 + 12 * np.sin(np.arange(count)[:, None] * [0.11, 0.07])
    return lazy_views(data.immunohistochemistry()[..., 2], corners.astype(int))


def estimating(stack, truth):
    def work():
        found = ego.estimate(stack).matrices
        return f"worst error {maps.distance(found, truth, SHAPE).max():.2f} px"

    return work


def lazy(count, folder):
    return estimating(*swaying(count))


def nonrigid(count, folder):
    ground, grid = data.immunohistochemistry()[..., 2], np.indices(SHAPE)

    def frame(block_id=None):
        breath = 1.5 * np.sin(0.9 * block_id[0]) * np.sin(grid[::-1] / 25)
        return ndimage.map_coordinates(ground, grid + 190 + breath, order=1)[None]

    stack = da.map_blocks(frame, chunks=((1,) * count, *SHAPE), meta=ground[None][:0])
    return lambda: f"{ego.estimate(stack, nonrigid=True).table().deformation_px.mean():.2f} px"


def video(count, folder):
    stack, truth = swaying(count)
    ego.save(folder / "in.mp4", stack)
    return estimating(folder / "in.mp4", truth)


def survey(count, folder):
    """Back and forth in strips that overlap by half, over ground that grows with the count."""
    length = round(np.sqrt(4 * count))
    strip, along = np.divmod(np.arange(count), length)
    corners = np.column_stack([64 * strip, 16 * np.where(strip % 2, length - 1 - along, along)])
    noise = np.random.default_rng(0).standard_normal(corners.max(axis=0) + SHAPE, np.float32)
    ground = 200 * ndimage.gaussian_filter(noise, 2) + 500 * ndimage.gaussian_filter(noise, 8)
    return estimating(*lazy_views((128 + ground).clip(0, 255).astype(np.uint8), corners))


def writer(name, count, folder):
    stack, truth = swaying(count)
    return lambda: ego.save(folder / name, ego.stabilize(stack, ego.Motion(truth, SHAPE)))


def shaky_motion(count):
    matrices = np.tile(np.eye(3), (count, 1, 1))
    matrices[1:, :2, 2] = np.random.default_rng(0).normal(size=(count - 1, 2)).cumsum(axis=0)
    return ego.Motion(matrices, SHAPE)


def table(count, folder):
    motion = shaky_motion(count)
    return lambda: f"{len(motion.table().columns)} columns"


def plot(count, folder):
    from matplotlib.figure import Figure

    from napari_egomotion.motion.plot import draw_motion

    def work():
        figure = Figure()
        draw_motion(figure, motion)
        figure.savefig(io.BytesIO(), format="png")

    motion = shaky_motion(count)
    return work


def mosaic(count, folder):
    rows = round(np.sqrt(count))
    places = 1500 * np.array(list(np.ndindex(rows, rows)))
    ground = np.tile(data.immunohistochemistry(), (5, 5, 1))
    frames, _ = lazy_views(ground, places % 512, (2000, 2000))
    motion = ego.Motion(np.array([maps.shift(-x, -y) for y, x in places]), (2000, 2000))

    def work():
        result = ego.mosaic(frames, motion)
        for level in reversed(result.levels):
            half = len(level) // 2
            level[max(half - 600, 0) : half + 600, max(half - 900, 0) : half + 900].compute()
        image = result.image
        target = zarr.create_array(
            folder, shape=image.shape, chunks=image.chunksize, dtype=image.dtype, compressors=None
        )
        image.store(target, lock=False)
        return f"{len(image):,} pixels a side"

    return work


#: For each case, what prepares its work, and its usual number of frames.
CASES = {
    "lazy": (lazy, 1000),
    "video": (video, 1000),
    "nonrigid": (nonrigid, 1000),
    "survey": (survey, 100),
    "ome-tiff": (partial(writer, "out.ome.tif"), 500),
    "ome-zarr": (partial(writer, "out.zarr"), 500),
    "mp4": (partial(writer, "out.mp4"), 500),
    "table": (table, 10_000),
    "plot": (plot, 10_000),
    "mosaic": (mosaic, 17),
}


def watched(work):
    """The CPU seconds, the most resident bytes while it ran, and its result."""
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.02):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    result = work()
    finished.set()
    return time.process_time() - start, max(*sizes, process.memory_info().rss), result


def measure(name):
    prepare, usual = CASES[name]
    for count in (max(usual // 10, 4), usual, 10 * usual):
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak, remark = watched(prepare(count, Path(folder)))
        if count >= usual:
            figures = f"{count:8,} {1000 * seconds / count:15.4f} {peak / 2**20:9.0f}"
            print(f"{name:9}{figures}  {remark or ''}", flush=True)


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {', '.join(unknown)}. Choose from {', '.join(CASES)}.")
    print("case       frames  CPU ms a frame  peak MiB", flush=True)
    runs = [subprocess.run([sys.executable, __file__, "--here", name]) for name in names]
    sys.exit(any(run.returncode for run in runs))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        warnings.simplefilter("ignore", ego.MotionWarning)
        measure(sys.argv[2])
    else:
        main(sys.argv[1:] or [name for name in CASES if name != "mosaic"])
