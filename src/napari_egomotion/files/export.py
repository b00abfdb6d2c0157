"""What is to be written, and the pieces in which it is computed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack

_BATCH_BYTES = 32 * 2**20
_BATCH_FRAMES = 256
#: A plane larger than this is never computed whole.
_PLANE_BYTES = 256 * 2**20
_BAND_ROWS = 1024
TILE = 512


@dataclass(eq=False)
class Export:
    """Pixels on their way to `path`. The calibration is as in a Stack; T may be missing.

    `levels` is the full resolution and any smaller copies. `origin` is in pixels.
    """

    path: Path
    levels: list[Any]
    axes: str
    progress: Callable[[int, int], None] | None = None
    origin: tuple[float, float] | None = None
    #: For a mosaic: (rows, columns), and 0 where it is empty, which is not the same as black.
    coverage: Any = None
    #: For a map: the EPSG code, a pixel's side in metres, and the easting and northing of the first
    #: pixel's centre. It has a `coverage` too.
    georeference: tuple[int, float, tuple[float, float]] | None = None
    #: Whether it is seen from above, placed or not.
    is_map: bool = False
    pixel_size: tuple[float, float] | None = None
    z_step: float | None = None
    unit: str | None = None
    times: np.ndarray | None = None
    channel_names: tuple[str, ...] | None = None
    #: For a video: the stack that gives its timing, and the video file that gives its sound.
    like: Stack | None = None
    clip: Path | None = None
    is_labels: bool = False
    _done: int = 0
    _held: tuple[int, list[range], np.ndarray] | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.levels[0].dtype).newbyteorder("=")

    def sizes(self, level: int = 0) -> dict[str, int]:
        return dict(zip(self.axes, map(int, self.levels[level].shape), strict=True))

    def shape(self, order: str, level: int = 0) -> tuple[int, ...]:
        return tuple(self.sizes(level).get(letter, 1) for letter in order)

    @property
    def tiled(self) -> bool:
        """Whether this is a mosaic, or as large as one."""
        too_large = math.prod(self.shape("YXS")) * self.dtype.itemsize > _PLANE_BYTES
        return self.origin is not None or len(self.levels) > 1 or too_large

    @property
    def interval(self) -> float | None:
        """The mean time between frames, in seconds."""
        if self.times is None or len(self.times) < 2:
            return None
        return float(self.times[-1] - self.times[0]) / (len(self.times) - 1) or None

    @property
    def irregular_times(self) -> list[float] | None:
        if self.times is None or not self.interval:
            return None
        steady = np.allclose(np.diff(self.times), self.interval, rtol=1e-9, atol=0)
        return None if steady else np.asarray(self.times, float).tolist()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"Cannot write {self.path}: {reason}")

    def pieces(self, order: str, level: int = 0) -> Iterator[tuple[tuple, int, np.ndarray]]:
        """Yield (plane, first row, pixels) in the file's order, and report progress.

        `order` begins with T, if there is one. `plane` indexes its letters before Y. The pixels
        are a whole plane, or, if the export is tiled, a band of whole rows of tiles.
        """
        outer, picture = order[: order.index("Y")], order[order.index("Y") :]
        if not self._done:
            self.advance(0)
        if self.tiled:
            row_bytes = math.prod(self.shape("XS", level)) * self.dtype.itemsize
            rows = _BAND_ROWS if row_bytes * _BAND_ROWS <= _PLANE_BYTES else TILE
            for plane in np.ndindex(self.shape(outer)):
                at = {a: slice(i, i + 1) for a, i in zip(outer, plane, strict=True)}
                for top in range(0, self.sizes(level)["Y"], rows):
                    yield plane, top, self._read(level, picture, Y=slice(top, top + rows), **at)
                    self.advance(min(rows, self.sizes(level)["Y"] - top))
            return
        frame_bytes = math.prod(self.shape("ZCYXS")) * self.dtype.itemsize
        step = min(max(1, _BATCH_BYTES // frame_bytes), _BATCH_FRAMES)
        for start in range(0, self.sizes().get("T", 1), step):
            batch = self._read(level, order, T=slice(start, start + step))
            for plane in np.ndindex(batch.shape[: len(outer)]):
                yield (plane[0] + start, *plane[1:]) if start else plane, 0, batch[plane]
                self.advance(self.sizes()["Y"])

    def segments(self, order: str, level: int, dtype: np.dtype) -> Iterator[Any]:
        """TIFF pages or tiles. Each waits until the next exists, so that progress ends whole."""
        held: list[Any] = []
        for _, _, pixels in self.pieces(order, level):
            yield from held
            stored = pixels.astype(dtype, copy=False)
            if dtype.itemsize < pixels.dtype.itemsize and not np.array_equal(stored, pixels):
                raise self.refusal("TIFF cannot hold integers beyond 32 bits. Write a .zarr.")
            if self.tiled:
                rows, columns = (range(0, length, TILE) for length in stored.shape[:2])
                held = [stored[y : y + TILE, x : x + TILE] for y in rows for x in columns]
            else:
                # NumPy's own writing would hide the cause of a failure, such as a full disk.
                held = [stored.tobytes()]
        yield from held

    def _read(self, level: int, order: str, **where: slice) -> np.ndarray:
        """Compute a part. Axes that `order` leaves out must be of length one in it."""
        part = self._computed(level, [where.get(a, slice(None)) for a in self.axes])
        kept = [a for a in self.axes if a in order]
        part = part[tuple(slice(None) if a in order else 0 for a in self.axes)]
        return part.transpose([kept.index(a) for a in order]).astype(self.dtype, copy=False)

    def _computed(self, level: int, index: list[slice]) -> np.ndarray:
        """A chunk that is taller than a band is computed once, and held for the next bands."""
        array, down = self.levels[level], self.axes.index("Y")
        wanted = [range(n)[part] for n, part in zip(array.shape, index, strict=True)]
        if not (
            self.tiled and isinstance(array, da.Array) and max(array.chunks[down]) > _BAND_ROWS
        ):
            return computed(array[tuple(index)])
        if not (self._held and self._held[0] == level and all(map(_covers, self._held[1], wanted))):
            self._held, spans = None, list(map(_whole_chunks, array.chunks, wanted))
            self._held = level, spans, computed(array[tuple(slice(x[0], x.stop) for x in spans)])
        _, spans, block = self._held
        inside = zip(spans, wanted, strict=True)
        return block[tuple(slice(b.start - a.start, b.stop - a.start) for a, b in inside)]

    def advance(self, rows: int) -> None:
        """Count frames, or the rows of a picture."""
        self._done += rows
        total = sum(math.prod(self.shape("TZCY", level)) for level in range(len(self.levels)))
        per_step = total // self.sizes().get("T", total)
        if self.progress:
            self.progress(self._done // per_step, total // per_step)


def _covers(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def _whole_chunks(chunks: tuple[int, ...], span: range) -> range:
    edges = np.cumsum([0, *chunks])
    return range(edges[edges <= span.start][-1], edges[edges >= span.stop][0])
