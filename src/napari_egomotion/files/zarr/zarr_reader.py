"""OME-Zarr images, and plain Zarr arrays, in a local folder."""

import math
import os
import threading
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.files.zarr import zarr_metadata
from napari_egomotion.stacks.arrays import by_chunks, check_dtype
from napari_egomotion.stacks.axes import fields_that_hold, is_one_picture, resolve_axes
from napari_egomotion.stacks.source import (
    FrameSource,
    check_frame_count,
    choose_position,
    gone,
    is_too_large,
    reading,
)
from napari_egomotion.stacks.stack import Stack, stack_of

_BLOCK_BYTES = 256 * 2**20
_MAX_CHUNKS = 50_000_000
#: In bytes. The last four give the length of the whole chunk.
_BLOSC_HEADER = 16


class ZarrImage(NamedTuple):
    """`levels` are arrays, finest first. `letters` names all their axes."""

    levels: list["StoredArray"]
    letters: str
    fields: dict[str, Any]
    attributes: dict[str, Any]


class StoredArray:
    """A zarr array whose reads fail where zarr would give blank or arbitrary pixels."""

    def __init__(self, path: Path, folder: Path, array: Any, *, is_blosc: bool) -> None:
        self._path, self._folder, self._array, self._is_blosc = path, folder, array, is_blosc
        self.shape, self.ndim, self.chunks = array.shape, array.ndim, array.chunks
        self.dtype = np.dtype(array.dtype).newbyteorder("=")
        self._stamp: int | None = path.stat().st_ino

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_stamp": None}

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        if not self._path.is_dir():
            raise gone(self._path)
        if self._stamp not in (None, self._path.stat().st_ino):
            raise OSError(f"{self._path} has changed since it was opened. Open it again.")
        with reading(self._path):
            self._check_lengths(index)
            return np.asarray(self._array[index], self.dtype)

    def _check_lengths(self, index: tuple[int | slice, ...]) -> None:
        """Blosc reads on past the end of a cut chunk, and zarr takes an empty shard for blank."""
        spans, sizes = [], self._array.shards or self.chunks
        for part, length, size in zip(index, self.shape, sizes, strict=True):
            along = range(length)[part if isinstance(part, slice) else slice(part, part + 1)]
            spans.append(range(along[0] // size, along[-1] // size + 1) if along else along)
        for key in map(self._array.metadata.encode_chunk_key, product(*spans)):
            with suppress(FileNotFoundError), (self._folder / key).open("rb") as chunk:
                header = chunk.read(_BLOSC_HEADER)
                promised = max(int.from_bytes(header[-4:], "little"), _BLOSC_HEADER)
                if chunk.seek(0, os.SEEK_END) < (promised if self._is_blosc else 1):
                    raise ValueError(f"its chunk {key} is incomplete")


def _open_image(path: Path, position: int | None) -> ZarrImage:
    import zarr

    with reading(path):
        images = zarr_metadata.images_in(path)
    if not images:
        raise ValueError(f"There is no image in the Zarr store {path}. Copy or export it again.")
    folder = images[choose_position(path, len(images), position)]
    with reading(path):
        found = zarr_metadata.attributes(folder)
        zarr_metadata.check_version(folder, found)
        folders = [folder]
        if "multiscales" in found:
            datasets = found["multiscales"][0]["datasets"]
            folders = [zarr_metadata.member(folder, dataset["path"]) for dataset in datasets]
        descriptions = [zarr_metadata.array_description(one) for one in folders]
        if not descriptions or None in descriptions:
            raise ValueError("one of its arrays is missing")
    for description in descriptions:
        zarr_metadata.check_codecs(description or {}, str(path))
    with reading(path):
        # The format is named, so that zarr reads the very description that was checked.
        levels = [
            zarr.open_array(one, mode="r", zarr_format=3 if (one / "zarr.json").exists() else 2)
            for one in folders
        ]
        letters = zarr_metadata.axis_letters(found, levels[0])
    for level in levels:
        _check_counts(level, letters, str(path))
    with reading(path):
        fields = zarr_metadata.zarr_fields(found, letters, levels[0].shape)
    check_dtype(np.dtype(levels[0].dtype), str(path))
    if math.prod(levels[0].chunks) * levels[0].dtype.itemsize > 2**32:
        raise ValueError(f"The chunks of {path} are past the limit of 4 GiB. Rechunk it first.")
    arrays = [
        StoredArray(path, one, level, is_blosc=zarr_metadata.ends_in_blosc(description or {}))
        for one, level, description in zip(folders, levels, descriptions, strict=True)
    ]
    if levels[0].size:
        arrays[0][(0,) * len(letters)], arrays[0][tuple(n - 1 for n in levels[0].shape)]
        with reading(path):
            _check_whole(levels[0], folders[0], found, letters)
    return ZarrImage(arrays, letters, fields, found)


def _check_counts(array: Any, letters: str, label: str) -> None:
    """A store of a few bytes can declare any shape."""
    outer = letters.rstrip("S")[:-2]
    check_frame_count(max(array.shape[: len(outer)], default=1), label)
    grid = [-(-n // c) for n, c in zip(array.shape, array.chunks, strict=True)]
    check_frame_count(math.prod(grid), label, "chunks", _MAX_CHUNKS)


def _check_whole(array: Any, folder: Path, found: dict[str, Any], letters: str) -> None:
    """Raise where zarr would give blank frames for chunks that are missing."""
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
    levels, stored, fields, found = _open_image(path, position)
    lengths = levels[0].shape
    kept = [i for i, n in enumerate(lengths) if n != 1 or stored[i] in "YX"]
    if "S" in stored:
        kept.sort(key=lambda i: stored[i] == "S")
    shape, hint = tuple(lengths[i] for i in kept), "".join(stored[i] for i in kept)
    is_mosaic = bool(found.get(zarr_metadata.OWN_KEY, {}).get("mosaic"))
    is_picture = axes is None and is_one_picture(hint, saved_as_one=is_mosaic, levels=len(levels))
    letters = hint if is_picture else resolve_axes(shape, str(path), axes, hint)
    fields = fields_that_hold(fields, hint, letters, shape)
    fields |= {"path": path, "_is_labels": "image-label" in found, "_is_picture": is_picture}
    by_tiles = "T" not in letters or is_too_large(*(shape[letters.index(a)] for a in "YX"))
    if by_tiles or fields.get("_stored"):
        index = tuple(slice(None) if i in kept else 0 for i in range(len(lengths)))
        order = [sorted(kept).index(i) for i in kept]
        data, *smaller = (by_chunks(level)[index].transpose(order) for level in levels)
        fields["_levels"] = tuple(smaller)
        if by_tiles:
            return Stack(data, letters, **fields)
    time_axis = letters.index("T")
    return stack_of(ZarrSource(levels[0], [kept.pop(time_axis), *kept]), letters, **fields)


def unnamed_array(path: Path) -> Any:
    """The finest level as it is stored, whatever its axes mean."""
    return by_chunks(_open_image(path, None).levels[0])


class ZarrSource(FrameSource):
    """`order` lists the array's axes that are kept, time first."""

    def __init__(self, array: StoredArray, order: list[int]) -> None:
        self._array, self._order = array, order
        self.shape = tuple(array.shape[axis] for axis in order)
        self.dtype = array.dtype
        # A chunk that spans several frames is decoded once for all of them.
        room = _BLOCK_BYTES // (math.prod(self.shape[1:]) * self.dtype.itemsize)
        self._span = max(1, min(array.chunks[order[0]], room))
        self._local = threading.local()
        # A chunk of several slices would be decoded for each of them.
        self.reads_slices = (
            self._span == 1 and math.prod(array.chunks[axis] for axis in order[:-2]) == 1
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def read(self, t: int) -> np.ndarray:
        t = range(self.shape[0])[t]
        if self._span == 1:
            return self._block(t)[0]
        start = t - t % self._span
        if getattr(self._local, "start", None) != start:
            self._local.block, self._local.start = self._block(start), start
        return self._local.block[t - start].copy()

    def read_slices(self, t: int, axis: int, part: slice) -> np.ndarray:
        return self._block(t, {self._order[axis + 1]: part})[0]

    def close(self) -> None:
        self._local = threading.local()

    def _block(self, start: int, parts: dict[int, slice] | None = None) -> np.ndarray:
        index: list[Any] = [slice(None) if a in self._order else 0 for a in range(self._array.ndim)]
        index[self._order[0]] = slice(start, start + self._span)
        block = self._array[tuple((parts or {}).get(k, x) for k, x in enumerate(index))]
        ranks = [sorted(self._order).index(axis) for axis in self._order]
        return np.ascontiguousarray(block.transpose(ranks), self.dtype)
