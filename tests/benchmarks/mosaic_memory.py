"""Peak memory of a 20,000 × 20,000 colour mosaic that is browsed, then written chunk by chunk.

python tests/benchmarks/mosaic_memory.py [feather|median|nearest]
"""

import resource
import sys
import tempfile
import time

import dask.array as da
import numpy as np
import zarr
from skimage import data

import napari_egomotion as ego
from napari_egomotion.geometry import maps

SIDE, STEP, ROWS = 2000, 1500, 13


def main(blend="feather"):
    ground = np.tile(data.immunohistochemistry(), (5, 5, 1))
    places = [(STEP * row, STEP * column) for row, column in np.ndindex(ROWS, ROWS)]

    def frame(block_id=None):
        row, column = np.remainder(places[block_id[0]], 512)
        return ground[None, row : row + SIDE, column : column + SIDE].copy()

    chunks = ((1,) * len(places), (SIDE,), (SIDE,), (3,))
    frames = da.map_blocks(frame, chunks=chunks, meta=np.empty((0,) * 4, np.uint8))
    motion = ego.Motion(np.array([maps.shift(-x, -y) for y, x in places]), (SIDE, SIDE))
    result = ego.mosaic(frames, motion, blend=blend)
    print(result)
    start = time.process_time()

    def report(step):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{step}: {peak:.2f} GiB at most, {time.process_time() - start:.0f} s of CPU so far")

    for level in reversed(result.levels):
        middle = len(level) // 2
        level[max(middle - 600, 0) : middle + 600, max(middle - 900, 0) : middle + 900].compute()
    report("browsed")
    with tempfile.TemporaryDirectory() as folder:
        image = result.image
        target = zarr.create_array(
            folder, shape=image.shape, chunks=image.chunksize, dtype=image.dtype, compressors=None
        )
        image.store(target, lock=False)
    report("written")


if __name__ == "__main__":
    main(*sys.argv[1:])
