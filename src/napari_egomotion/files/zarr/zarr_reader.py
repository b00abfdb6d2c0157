"""OME-Zarr images, and plain Zarr arrays, in a local folder."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.files.zarr import zarr_metadata
from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import fields_that_hold, refuse_mosaic, resolve_axes
from napari_egomotion.stacks.source import (
    FrameSource,
    check_frame_count,
    check_frame_size,
    choose_position,
    damaged,
)
from napari_egomotion.stacks.stack import Stack

_BLOCK_BYTES = 256 * 2**20
_MAX_CHUNKS = 50_000_000


class ZarrImage(NamedTuple):
    """`levels` are zarr arrays, finest first. `letters` names all their axes."""

    levels: list[Any]
    letters: str
    fields: dict[str, Any]
    is_labels: bool


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from error


def open_image(path: Path, position: int | None) -> ZarrImage:
    import zarr

    with _reading(path):
        images = zarr_metadata.images_in(path)
    if not images:
        raise ValueError(f"There is no image in the Zarr store {path}. Copy or export it again.")
    folder = images[choose_position(path, len(images), position)]
    with _reading(path):
        found = zarr_metadata.attributes(folder)
        folders = [folder]
        if "multiscales" in found:
            datasets = found["multiscales"][0]["datasets"]
            folders = [zarr_metadata.member(folder, dataset["path"]) for dataset in datasets]
        descriptions = [zarr_metadata.array_description(one) for one in folders]
        if not descriptions or None in descriptions:
            raise ValueError("one of its arrays is missing")
    for description in descriptions:
        zarr_metadata.check_codecs(description or {}, str(path))
    with _reading(path):
        # The format is named, so that zarr reads the very description that was checked.
        levels = [
            zarr.open_array(one, mode="r", zarr_format=3 if (one / "zarr.json").exists() else 2)
            for one in folders
        ]
        letters = zarr_metadata.axis_letters(found, levels[0])
    for level in levels:
        _check_counts(level, letters, str(path))
    with _reading(path):
        fields = zarr_metadata.zarr_fields(found, letters, levels[0].shape)
    check_dtype(np.dtype(levels[0].dtype), str(path))
    if math.prod(levels[0].chunks) * levels[0].dtype.itemsize > 2**32:
        raise ValueError(f"The chunks of {path} are past the limit of 4 GiB. Rechunk it first.")
    with _reading(path):
        _check_whole(levels[0], folders[0], found, letters)
    return ZarrImage(levels, letters, fields, "image-label" in found)


def _check_counts(array: Any, letters: str, label: str) -> None:
    """A store of a few bytes can declare any shape."""
    outer = letters.rstrip("S")[:-2]
    check_frame_count(max(array.shape[: len(outer)], default=1), label)
    grid = [-(-n // c) for n, c in zip(array.shape, array.chunks, strict=True)]
    check_frame_count(math.prod(grid), label, "chunks", _MAX_CHUNKS)


def _check_whole(array: Any, folder: Path, found: dict[str, Any], letters: str) -> None:
    """Raise where zarr would give blank frames for chunks that are missing."""
    if not array.size:
        return
    array[(0,) * array.ndim], array[(-1,) * array.ndim]
    grid = [-(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)]

    def stored(place: tuple[int, ...]) -> bool:
        return (folder / array.metadata.encode_chunk_key(place)).exists()

    if zarr_metadata.OWN_KEY in found:
        if not all(map(stored, np.ndindex(*grid))):
            raise ValueError("some of its chunks are missing")
    # Other programs leave out blank chunks. Only labels are likely to end in a blank frame.
    elif "T" in letters and "image-label" not in found:
        axis = letters.index("T")
        last = grid.pop(axis) - 1
        if not any(stored((*at[:axis], last, *at[axis:])) for at in np.ndindex(*grid)):
            raise ValueError("nothing is stored for its last frame")


def open_zarr(path: Path, axes: str | None, position: int | None) -> Stack:
    levels, stored, fields, _ = open_image(path, position)
    lengths = levels[0].shape
    kept = [i for i, n in enumerate(lengths) if n != 1 or stored[i] in "YX"]
    if "S" in stored:
        kept.sort(key=lambda i: stored[i] == "S")
    shape, hint = tuple(lengths[i] for i in kept), "".join(stored[i] for i in kept)
    if axes is None:
        own = zarr_metadata.attributes(path).get(zarr_metadata.OWN_KEY, {})
        refuse_mosaic(str(path), hint, saved_as_one=bool(own.get("mosaic")), levels=len(levels))
    letters = resolve_axes(shape, str(path), axes, hint)
    check_frame_size(shape[letters.index("Y")], shape[letters.index("X")], str(path))
    fields = fields_that_hold(fields, hint, letters, shape)
    time_axis = letters.index("T")
    source = ZarrSource(path, levels[0], [kept.pop(time_axis), *kept])
    return Stack(source.to_dask(time_axis), letters, path=path, _source=source, **fields)


class ZarrSource(FrameSource):
    """`order` lists the array's axes that are kept, time first."""

    def __init__(self, path: Path, array: Any, order: list[int]) -> None:
        self._path, self._array, self._order = path, array, order
        self.shape = tuple(array.shape[axis] for axis in order)
        self.dtype = np.dtype(array.dtype).newbyteorder("=")
        # A chunk that spans several frames is decoded once for all of them.
        room = _BLOCK_BYTES // (math.prod(self.shape[1:]) * self.dtype.itemsize)
        self._span = max(1, min(array.chunks[order[0]], room))
        self._stamp = path.stat().st_ino
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_local": None, "_stamp": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def read(self, t: int) -> np.ndarray:
        t = range(self.shape[0])[t]
        # In a store that is gone, every chunk would read as blank.
        if not self._path.is_dir() or self._stamp not in (None, self._path.stat().st_ino):
            raise OSError(f"{self._path} has changed since it was opened. Open it again.")
        if self._span == 1:
            return self._block(t)[0]
        start = t - t % self._span
        if getattr(self._local, "start", None) != start:
            self._local.block, self._local.start = self._block(start), start
        return self._local.block[t - start].copy()

    def close(self) -> None:
        self._local = threading.local()

    def _block(self, start: int) -> np.ndarray:
        index: list[Any] = [slice(None) if a in self._order else 0 for a in range(self._array.ndim)]
        index[self._order[0]] = slice(start, start + self._span)
        with _reading(self._path):
            block = self._array[tuple(index)]
        ranks = [sorted(self._order).index(axis) for axis in self._order]
        return np.ascontiguousarray(block.transpose(ranks), self.dtype)
