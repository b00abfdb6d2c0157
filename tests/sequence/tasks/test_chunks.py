"""Frames of a dask array, read inside the task that uses them."""

import dask
import dask.array as da
import numpy as np
import pytest

from napari_egomotion.sequence.tasks.chunks import Chunks
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run

FRAMES = np.arange(8 * 6).reshape(8, 2, 3)


@pytest.mark.parametrize("fuse", [True, False])
def test_a_graph_of_tuples_and_data_is_read_on_demand(fuse):
    reads = []

    def read(t, frames):
        reads.append(t)
        return frames[t : t + 1]

    graph = {"frames": FRAMES} | {("read", t): (read, t, "frames") for t in range(8)}
    graph |= {("film", t, 0, 0): (np.concatenate, [("read", t)]) for t in range(8)}
    data = da.Array(graph, "film", ((1,) * 8, (2,), (3,)), meta=FRAMES[:0]) + 1
    # napari turns fusion off, in all threads, while it slices a layer.
    with dask.config.set({"optimization.fuse.active": fuse}):
        chunks = Chunks(data, 0, np.negative)
    (reader,) = run([chunks.reader(range(8))], Monitor())
    assert not reads
    np.testing.assert_array_equal([reader(5), reader(2)], -(FRAMES[[5, 2]] + 1))
    assert reads == [5, 2]
