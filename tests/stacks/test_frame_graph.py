"""A file's frames as a dask array, with dask's internals and without them."""

import dask
import numpy as np
import pytest
from dask.graph_manipulation import bind, clone

from napari_egomotion.stacks import frame_graph
from napari_egomotion.stacks.arrays import wrap_array
from napari_egomotion.stacks.source import FrameSource

FRAMES = np.arange(30 * 6).reshape(30, 2, 3)


class Film(FrameSource):
    shape, dtype, entry_points = FRAMES.shape, FRAMES.dtype, (0,)

    def __init__(self):
        self.reads = []

    def read(self, t):
        self.reads.append(t)
        return FRAMES[t]


@pytest.fixture
def tried_anew():
    frame_graph._ordered_layer.cache_clear()
    yield
    frame_graph._ordered_layer.cache_clear()


@pytest.mark.parametrize("copied", [lambda data: data, clone], ids=["itself", "clone"])
@pytest.mark.parametrize("part", [slice(None), slice(5, 25, 3), slice(17, 18)])
def test_only_the_needed_frames_are_read_and_in_order(copied, part):
    film = Film()
    np.testing.assert_array_equal(copied(film.to_dask())[part], FRAMES[part])
    assert film.reads == list(range(30))[part]


def test_a_clone_shares_no_task():
    data = Film().to_dask(1)
    assert not set(clone(data).dask) & set(data.dask)
    np.testing.assert_array_equal(clone(data + 1) - data, 1)
    np.testing.assert_array_equal(clone(wrap_array(FRAMES, "TYX")), FRAMES)


def test_frames_can_be_bound_to_another_task():
    film = Film()
    first = dask.delayed(lambda: film.reads.append("first"))()
    np.testing.assert_array_equal(bind(film.to_dask(), first), FRAMES)
    assert film.reads[0] == "first"


@pytest.mark.parametrize("change", ["no class", "other arguments", "other result"])
def test_a_dask_with_other_internals_gives_the_same_frames(change, tried_anew, monkeypatch, caplog):
    if change == "no class":
        monkeypatch.delattr(frame_graph, "_OrderedLayer")
    else:
        cull = {"other arguments": lambda self: None, "other result": lambda self, *_: self}
        monkeypatch.setattr(frame_graph._OrderedLayer, "cull", cull[change])
    film = Film()
    data = film.to_dask()
    np.testing.assert_array_equal(data[17], FRAMES[17])
    assert film.reads == [17]
    np.testing.assert_array_equal(data, FRAMES)
    np.testing.assert_array_equal(clone(film.to_dask(1)), FRAMES.swapaxes(0, 1))
    assert caplog.text.count("cannot read frames in order") == 1
