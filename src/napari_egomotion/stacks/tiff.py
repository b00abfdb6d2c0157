"""TIFF stacks: plain, ImageJ and OME, in one file or several."""

import logging
import math
import struct
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.stacks.arrays import check_dtype
from napari_egomotion.stacks.axes import LETTERS, UNKNOWN, resolve_axes
from napari_egomotion.stacks.source import FrameSource, check_frame_size, choose_position, damaged
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.tiff_metadata import ome_root, tiff_fields

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the many exceptions that a damaged file draws from tifffile into one."""

    # tifffile logs each oddity of each page, and what matters among them is raised here.
    def from_other_threads(record: logging.LogRecord, own: int = threading.get_ident()) -> bool:
        return record.thread != own

    logger = logging.getLogger("tifffile")
    logger.addFilter(from_other_threads)
    try:
        yield
    except (MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, str(error) or type(error).__name__) from error
    finally:
        logger.removeFilter(from_other_threads)


def spans_files(path: Path) -> set[str]:
    """Return the names of the files in the OME-TIFF set that `path` belongs to, if any."""
    with _reading(path), _open(path) as tiff:
        return _set_members(tiff)


def open_tiff(path: Path, axes: str | None, position: int | None) -> Stack:
    with _reading(path):
        tiff = _open(path)
    with tiff:
        with _reading(path):
            choices = _choices(tiff)
        chosen = _choose(choices, tiff, path, position)
        with _reading(path):
            series = [tiff.series[i] for i in chosen]
            _check_whole(tiff, series)
            shape, hint = _layout(series)
        page = series[0].keyframe
        check_frame_size(page.imagelength, page.imagewidth, str(path))
        check_dtype(series[0].dtype, str(path))
        letters = resolve_axes(shape, str(path), axes, hint)
        time_axis = letters.index("T")
        # ImageJ keeps a frame interval also for frames that are saved as slices.
        timed = hint[time_axis] == "T" or ("T" not in hint and series[0].kind == "imagej")
        with _reading(path):
            fields = tiff_fields(tiff, chosen[0], shape[time_axis] if timed else None)
        source = TiffSource(path, chosen, shape, letters, series[0].dtype)
        source.companions = _companions(path, tiff)
    for field, letter in (("z_step", "Z"), ("channel_names", "C")):
        if letter not in letters or hint.find(letter) != letters.find(letter):
            fields.pop(field, None)
    if "channel_names" in fields and len(fields["channel_names"]) != shape[letters.index("C")]:
        del fields["channel_names"]
    data = source.to_dask(source.axes.index("T"))
    return Stack(data, source.axes, path=path, _source=source, **fields)


def open_pyramid(path: Path) -> tuple[list[Any], str, dict[str, Any]] | None:
    """Return the levels of a tiled picture as zarr arrays, with its axes and calibration."""
    import zarr

    with _reading(path), _open(path) as tiff:
        series = tiff.series[0]
        if not series.keyframe.is_tiled or series.axes not in ("YX", "YXS"):
            return None
        levels = [series.aszarr(level=level) for level in range(len(series.levels))]
        arrays = [zarr.open_array(store, mode="r") for store in levels]
        # zarr opens the file again when it reads, and leaves it open.
        weakref.finalize(arrays[0], tiff.filehandle.close)
        return arrays, series.axes, tiff_fields(tiff, 0, None)


def describe_whole(path: Path) -> tuple[tuple[int, ...], np.dtype, str, object, dict[str, Any]]:
    """Return the shape, type, axes, orientation code and calibration of a one-frame file."""
    with _reading(path), _open_alone(path) as tiff:
        series = [tiff.series[i] for i in _choices(tiff)[0]]
        _check_whole(tiff, series)
        shape, hint = _layout(series)
        page, fields = series[0].keyframe, tiff_fields(tiff, 0, None)
        orientation = page.tags.valueof("Orientation")
    check_frame_size(page.imagelength, page.imagewidth, str(path))
    if hint == "SYX":
        shape, hint = (*shape[1:], shape[0]), "YXS"
    return shape, series[0].dtype.newbyteorder("="), hint, orientation, fields


def read_whole(path: Path) -> np.ndarray:
    """Read the file that `describe_whole` describes."""
    with _reading(path), _open_alone(path) as tiff:
        series = [tiff.series[i] for i in _choices(tiff)[0]]
        shape, hint = _layout(series)
        picture = np.stack([one.asarray() for one in series]).reshape(shape)
    return np.moveaxis(picture, 0, -1) if hint == "SYX" else picture


class TiffSource(FrameSource):
    """Reads only the pages of one time point. Colour comes last, however it is stored."""

    #: The other files of an OME set, which must not be written over either.
    companions: tuple[Path, ...] = ()

    def __init__(
        self, path: Path, series: list[int], shape: tuple[int, ...], axes: str, dtype: np.dtype
    ) -> None:
        self._path, self._series, self._stored_shape, self._stored_axes = path, series, shape, axes
        self.axes = axes.replace("S", "") + "S" * ("S" in axes)
        self.shape = tuple(shape[axes.index(a)] for a in "T" + self.axes.replace("T", ""))
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self._stamp = _stamp(path)
        self._lock = threading.Lock()
        self._tiff: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_tiff": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def read(self, t: int) -> np.ndarray:
        t = range(self.shape[0])[t]
        if _stamp(self._path) != self._stamp:
            raise OSError(f"{self._path} has changed since it was opened. Open it again.")
        with self._lock, _reading(self._path):
            if self._tiff is None:
                self._tiff = _open(self._path)
                weakref.finalize(self, self._tiff.close)
            frame = self._time_point(t)
        if "S" in self.axes:
            frame = np.moveaxis(frame, self._stored_axes.replace("T", "").index("S"), -1)
        return np.ascontiguousarray(frame, self.dtype)

    def close(self) -> None:
        with self._lock:
            if self._tiff is not None:
                self._tiff.close()
                self._tiff = None

    def _time_point(self, t: int) -> np.ndarray:
        shape, time_axis = self._stored_shape, self._stored_axes.index("T")
        page_size = self._tiff.series[self._series[0]].keyframe.size
        outer = next(k for k in range(len(shape)) if math.prod(shape[k:]) <= page_size)
        pages = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])
        if time_axis >= outer:
            return self._pages(pages, shape[outer:]).take(t, time_axis)
        return self._pages(pages.take(t, time_axis), shape[outer:])

    def _pages(self, numbers: ArrayLike, page_shape: tuple[int, ...]) -> np.ndarray:
        pages = [self._page(int(number)) for number in np.ravel(numbers)]
        joined = pages[0] if len(pages) == 1 else np.stack(pages)
        return joined.reshape(np.shape(numbers) + page_shape)

    def _page(self, number: int) -> np.ndarray:
        tiff = self._tiff
        if len(self._series) > 1:
            return tiff.series[self._series[number]].asarray()
        series = tiff.series[self._series[0]]
        page = series.keyframe
        # Large ImageJ files describe only their first page; the others simply follow it.
        if series.dataoffset is not None and not series.is_multifile:
            tiff.filehandle.seek(series.dataoffset + number * page.nbytes)
            return tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, page.size)
        return _read_page(series[number])


def _read_page(page: Any) -> np.ndarray:
    """Decode a page, opening its file only for that long if it is one of a set."""
    handle = page.parent.filehandle
    if not handle.closed:
        return page.asarray()
    handle.open()
    try:
        return page.asarray()
    finally:
        handle.close()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _open(path: Path) -> Any:
    """Open `path`, or the file that holds the metadata of its OME set."""
    import tifffile

    # Micro-Manager's own index has no calibration, while its OME metadata has.
    tiff = tifffile.TiffFile(path, is_mmstack=False)
    root = ome_root(tiff.ome_metadata)
    link = None if root is None else root.find("{*}BinaryOnly")
    if link is None:
        return tiff
    master = path.with_name(Path(link.get("MetadataFile", "")).name)
    if not master.is_file():
        return tiff
    tiff.close()
    if is_tiff(master):
        return tifffile.TiffFile(master, is_mmstack=False)
    return tifffile.TiffFile(path, is_mmstack=False, omexml=master.read_text(encoding="utf-8"))


def _open_alone(path: Path) -> Any:
    """Open `path` without the other files of its OME set."""
    import tifffile

    tiff = tifffile.TiffFile(path, is_mmstack=False)
    if not _set_members(tiff):
        return tiff
    tiff.close()
    return tifffile.TiffFile(path, is_mmstack=False, is_ome=False)


def _companions(path: Path, tiff: Any) -> tuple[Path, ...]:
    return tuple(path.parent / name for name in {tiff.filename, *_set_members(tiff)} if name)


def _set_members(tiff: Any) -> set[str]:
    root = ome_root(tiff.ome_metadata)
    parts = [] if root is None else root.findall(".//{*}TiffData/{*}UUID")
    names = {part.get("FileName", "") for part in parts}
    return names if len(names) > 1 else set()


def _choices(tiff: Any) -> list[list[int]]:
    """Group the file's series into stacks."""
    found = [(i, s) for i, s in enumerate(tiff.series) if i == 0 or not s.keyframe.is_reduced]
    if not found:
        raise ValueError("it has no pictures")
    # A file that was written one frame at a time has a series for each.
    appended = len({(s.shape, s.dtype) for _, s in found}) == 1 and all(
        s.kind != "ome" and s.size == s.keyframe.size for _, s in found
    )
    return [[i for i, _ in found]] if appended else [[i] for i, _ in found]


def _choose(choices: list[list[int]], tiff: Any, path: Path, position: int | None) -> list[int]:
    shapes = ", ".join(dict.fromkeys(str(tiff.series[c[0]].shape) for c in choices[:8]))
    return choices[choose_position(path, len(choices), position, f", of shape {shapes}")]


def _layout(series: list) -> tuple[tuple[int, ...], str]:
    """Return the shape without axes of length one, and the letters that the file gives it."""
    first = series[0]
    sizes = [(a, n) for a, n in zip(first.axes, first.shape, strict=True) if n > 1 or a in "YX"]
    if len(series) > 1:
        sizes.insert(0, (UNKNOWN, len(series)))
    hint = "".join(a if a in LETTERS else UNKNOWN for a, _ in sizes)
    shape = tuple(n for _, n in sizes)
    # tifffile by default saves an array of three or four grey frames as planes of colour.
    if "S" in hint and ((hint == "SYX" and first.kind == "shaped") or shape[hint.index("S")] > 4):
        hint = hint.replace("S", UNKNOWN if hint == "SYX" else "C")
    return shape, hint


def _check_whole(tiff: Any, chosen: list) -> None:
    """Raise if data are missing, where tifffile would give fewer frames or zeros."""
    handle, layout = tiff.filehandle, tiff.tiff
    page_count = len(tiff.pages)
    handle.seek(tiff.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    if len(link) < layout.offsetsize or (
        struct.unpack(layout.offsetformat, link)[0] and not tiff.is_scanimage
    ):
        raise ValueError(f"it breaks off after page {page_count}")
    planes = sum(s.size // s.keyframe.size for s in tiff.series)
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    if not tiff.is_ome and chosen[0].keyframe.samplesperpixel == 1 and planes < promised:
        raise ValueError(f"it holds {planes} of {promised} pictures")
    for series in chosen:
        if series.dataoffset is not None and not series.is_multifile:
            if series.dataoffset + series.nbytes > handle.size:
                raise ValueError("it ends before its last frame")
            continue
        if len(series) * series.keyframe.size != series.size:
            raise ValueError("it has fewer pages than its description says")
        for number, page in enumerate(series):
            if page is None:
                raise ValueError(f"plane {number} is missing, or the file of the set that holds it")
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > page.parent.filehandle.size:
                raise ValueError(f"{page.parent.filename} ends inside plane {number}")
