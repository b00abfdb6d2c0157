"""A recording that was split over several TIFF files."""

import re
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from napari_egomotion.files.pictures.picture_reader import Header, PictureSource
from napari_egomotion.files.tiff.tiff_reader import open_tiff
from napari_egomotion.stacks.axes import UNKNOWN, resolve_axes
from napari_egomotion.stacks.look import PER_CHANNEL
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack

_OPEN_PARTS = 8
_SHARED = ("pixel_size", "z_step", "unit", "channel_names", "_origin", "_inverted")


def are_parts(names: list[str], headers: list[Header], axes: str | None) -> bool:
    """Whether `axes` says so, or else the files are numbered and only the last is shorter."""
    first = headers[0]
    if first.hint[0] not in ("T", "Z", UNKNOWN):
        return False
    if axes is not None:
        return str(axes).upper().startswith("T") and len(axes) == len(first.shape)
    lengths = [_length(header, first) for header in headers]
    even = len(set(lengths[:-1])) == 1 and 0 < lengths[-1] < lengths[0]
    return first.hint[0] != "Z" and even and _are_numbered(names)


def open_parts(
    paths: list[Path], headers: list[Header], axes: str | None, folder: Path | None, label: str
) -> Stack:
    first = headers[0]
    stacks: list[Stack] = []
    sources: list[FrameSource] = []
    lengths = [_length(header, first) for header in headers]
    letters = resolve_axes(first.shape, str(paths[0]), axes, "T" + first.hint[1:])
    for path, header, length in zip(paths, headers, lengths, strict=True):
        if not length:
            raise ValueError(
                f"{path} has shape {header.shape} and type {header.dtype}, but {paths[0].name} has "
                f"{first.shape} and {first.dtype}. Parts may differ only in length: remove it."
            )
        if length == 1:
            sources.append(PictureSource([path], [header]))
            continue
        stacks.append(open_tiff(path, letters, None))
        source = stacks[-1]._source
        if source is None or source.shape != header.shape:
            raise ValueError(f"{path} belongs to a set of files. Open it alone.")
        sources.append(source)
    joined = PartsSource(sources, folder)
    fields = {name: getattr(stacks[0], name) for name in (*_SHARED, *PER_CHANNEL)}
    fields["times"] = _times(stacks, sum(lengths))
    return Stack(joined.to_dask(), letters, path=folder, _name=label, _source=joined, **fields)


class PartsSource(FrameSource):
    def __init__(self, parts: list[FrameSource], folder: Path | None) -> None:
        self._parts, self.folder = parts, folder
        *self._starts, count = accumulate((part.shape[0] for part in parts), initial=0)
        self.shape, self.dtype = (count, *parts[0].shape[1:]), parts[0].dtype
        self._recent: list[int] = []

    def read(self, t: int) -> np.ndarray:
        t = range(self.shape[0])[t]
        number = bisect_right(self._starts, t) - 1
        # There may be more parts than a process can keep open.
        recent = [other for other in self._recent if other != number] + [number]
        self._recent = recent[-_OPEN_PARTS:]
        for other in recent[:-_OPEN_PARTS]:
            self._parts[other].close()
        return self._parts[number].read(t - self._starts[number])

    def close(self) -> None:
        for part in self._parts:
            part.close()


def _length(header: Header, first: Header) -> int:
    """The frames in a file, or 0 if they are not like those of the first."""
    if header.dtype != first.dtype:
        return 0
    if header.shape == first.shape[1:]:
        return 1
    return header.shape[0] if header.shape[1:] == first.shape[1:] else 0


def _are_numbered(names: list[str]) -> bool:
    """As rec_1, rec_2, rec_3. The first may have no number."""
    for at in re.finditer(r"\d+", names[1]):
        start, end, second = names[1][: at.start()], names[1][at.end() :], int(at[0])
        numbered = [
            re.fullmatch(f"{re.escape(start)}0*{second - 1 + k}{re.escape(end)}", name)
            for k, name in enumerate(names)
        ]
        plain = second <= 2 and names[0] == re.sub(r"([ _@-]+(file|part|X)?)$", "", start) + end
        if all(numbered[1:]) and (numbered[0] or plain):
            return True
    return False


def _times(stacks: list[Stack], count: int) -> np.ndarray | None:
    """Each part counts from its own start, so only a steady rate can be carried through."""
    if any(stack.times is None for stack in stacks):
        return None
    steps = np.concatenate([np.diff(stack.times) for stack in stacks if stack.times is not None])
    return np.arange(count) * steps[0] if np.allclose(steps, steps[0], 1e-6, 0) else None
