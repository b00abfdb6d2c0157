"""One stack from files whose names vary in several ways."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.pictures.name_axes import Way, meanings
from napari_egomotion.files.pictures.picture_reader import Header, PictureSource, shared_fields
from napari_egomotion.stacks.axes import UNKNOWN, fields_that_hold, resolve_axes
from napari_egomotion.stacks.look import PER_CHANNEL, look_fields
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack


def open_grid(
    paths: list[Path],
    headers: list[Header],
    ways: list[Way],
    axes: str | None,
    folder: Path | None,
    label: str,
) -> Stack:
    """The names' axes come first: as T, Z, C if all are known, and else in the names' order."""
    named, inner = meanings(ways), headers[0].hint
    if UNKNOWN not in named:
        ways = [ways[named.index(letter)] for letter in "TZC" if letter in named]
        named = "".join(sorted(named, key="TZC".index))
    # Pages of a file that is tagged as one time point are slices, as MetaMorph writes them.
    if any(way.letter == "T" for way in ways) and "Z" not in named + inner:
        inner = inner.replace(UNKNOWN, "Z", 1)
    hint = named + inner
    if axes is None and (UNKNOWN in hint or len(set(hint)) < len(hint)):
        raise _unclear(ways, hint, headers[0].hint, label)
    files = _arranged(paths, ways, label)
    shape = (*files.shape, *headers[0].shape)
    letters = resolve_axes(shape, label, axes, hint)
    lead = "T" if "T" in letters else letters[0]
    time_axis = letters.index(lead)
    if time_axis >= len(ways):
        raise ValueError(
            f"The names in {label} vary in {len(ways)} ways, and one of them must be time. Pass "
            "axes= with T for that one, or give a list of the files that differ in one way."
        )
    by_time = np.moveaxis(files, time_axis, 0)
    source = GridSource(PictureSource(paths, headers, folder), by_time)
    firsts = [headers[i] for i in by_time.reshape(len(by_time), -1)[:, 0]]
    # The files are arranged as `letters` say, whatever their names suggested.
    hint = letters[: len(ways)] + inner
    fields = fields_that_hold(shared_fields(firsts), hint, letters, shape)
    if 0 <= (channel := letters.find("C")) < len(ways):
        each = np.moveaxis(files, channel, 0).reshape(files.shape[channel], -1)[:, 0]
        fields |= _channel_fields([headers[i] for i in each], ways[channel])
    data = source.to_dask(time_axis)
    frames = source if lead == "T" else None
    return Stack(data, letters, path=folder, _name=label, _source=frames, **fields)


class GridSource(FrameSource):
    """`files` has time first, and holds the number of each picture in `pictures`."""

    def __init__(self, pictures: PictureSource, files: np.ndarray) -> None:
        self._pictures, self._files = pictures, files
        self.shape, self.dtype = (*files.shape, *pictures.shape[1:]), pictures.dtype

    def read(self, t: int) -> np.ndarray:
        frame = np.empty(self.shape[1:], self.dtype)
        for place, number in np.ndenumerate(self._files[t]):
            frame[place] = self._pictures.read(int(number))
        return frame


def _channel_fields(headers: list[Header], way: Way) -> dict[str, Any]:
    looks = {key: [(h.fields.get(key) or [None])[0] for h in headers] for key in PER_CHANNEL}
    return {**look_fields(**looks), "channel_names": way.labels}


def _arranged(paths: list[Path], ways: Sequence[Way], label: str) -> np.ndarray:
    """The number of the file at each place."""
    places: dict[tuple[int, ...], int] = {}
    for number, place in enumerate(zip(*(way.ranks for way in ways), strict=True)):
        if (other := places.setdefault(place, number)) != number:
            raise ValueError(
                f"{paths[other].name} and {paths[number].name} in {label} name the same picture. "
                "Remove one, or give a list of the files to read."
            )
    shape = [len(way.labels) for way in ways]
    numbers = []
    for place in product(*map(range, shape)):
        if place not in places:
            missing = ", ".join(way.labels[rank] for way, rank in zip(ways, place, strict=True))
            raise ValueError(
                f"There is no file for {missing} in {label}. Restore it, or give a list of files "
                "in which each time point is complete. If each file is one frame, pass axes= with "
                'T and the axes of one file, such as axes="TYX".'
            )
        numbers.append(places[place])
    return np.reshape(numbers, shape)


def _unclear(ways: Sequence[Way], hint: str, inner: str, label: str) -> ValueError:
    known = [a if hint.index(a) == i else UNKNOWN for i, a in enumerate(hint)]
    spare = [letter for letter in "TZC" if letter not in known]
    flat = "T" + inner.replace(UNKNOWN, "Z").replace("T", "Z")
    start = f"The names in {label} vary as {' and '.join(map(str, ways))}"
    end = f'If each file is one frame, pass axes="{flat}". Or give a list of the files to read.'
    if known.count(UNKNOWN) > len(spare):
        return ValueError(f"{start}, which gives more axes than time, depth and channel. {end}")
    example = "".join(spare.pop(0) if letter == UNKNOWN else letter for letter in known)
    return ValueError(
        f"{start}, and their meaning is unclear. Pass axes= with a letter for each, in that order, "
        f'and then those of one file, such as axes="{example}" (T time, Z depth, C channel). {end}'
    )
