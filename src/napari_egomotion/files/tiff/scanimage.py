"""ScanImage's TIFF files.

Pages run through the channels, the repeats of a slice, the slices, and the frames in which the
focus flies back. The header tells what was asked for, and only the pages tell what was recorded.
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.files.tiff.planes import recording_of
from napari_egomotion.files.tiff.tiff_metadata import tag_calibration
from napari_egomotion.files.tiff.tiff_series import open_alone, reading_tiff
from napari_egomotion.files.vendors.series import since_first, to_stack
from napari_egomotion.stacks.source import UnreadableError, damaged, unknown_version
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import positive

_MAGIC, _NEWEST = b"\x01\x03\x03\x07", 4
#: The name of the run with its acquisition's number, and the file's number within that.
_PART = re.compile(r"(.*_\d+)_(\d+)")
#: The settings that are parsed. Others hold whole matrices and classes.
_USED = re.compile(
    r"(?i)channels?(Save|Name)|slice|stackManager\.(zs|enable)|frames|averag|Z\.?enable"
)
#: Bytes that hold a page's own figures, which come first in its description.
_FIGURES = 512


class _Layout(NamedTuple):
    channels: int
    repeats: int
    slices: int
    flyback: int
    #: So many scanned frames were averaged into each stored one.
    averaged: int

    @property
    def pages(self) -> int:
        """Of one volume."""
        return self.channels * (self.repeats * self.slices + self.flyback)


class _File(NamedTuple):
    path: Path
    settings: dict[str, Any]
    layout: _Layout
    shape: tuple[int, ...]
    dtype: np.dtype
    #: Of each page's pixels, and how far from those its description lies.
    offsets: np.ndarray
    to_description: int
    calibration: dict[str, Any]

    def figure(self, page: int, *names: str) -> float:
        """The first of these that the page's description gives, or NaN."""
        with self.path.open("rb") as file:
            file.seek(int(self.offsets[page]) + self.to_description)
            text = file.read(_FIGURES).decode("latin-1")
        found = (re.search(rf"(?m)^{name} *= *(-?\d+\.?\d*)", text) for name in names)
        return next((float(match[1]) for match in found if match), np.nan)


def is_scanimage(tiff: Any) -> bool:
    """Other programs keep the tags of a file that they have rearranged or compressed."""
    if not (tiff.pages and tiff.is_scanimage) or tiff.is_imagej or tiff.is_ome or tiff.is_shaped:
        return False
    return bool(tiff.pages.first.is_contiguous and tiff.pages.first.samplesperpixel == 1)


def is_split_run(paths: Sequence[Path]) -> bool:
    """Whether these are numbered files of one acquisition."""
    names = [_PART.fullmatch(path.stem) for path in paths]
    if not all(names) or len({name and name[1] for name in names}) > 1:
        return False
    with reading_tiff(paths[0]), open_alone(paths[0]) as tiff:
        if not is_scanimage(tiff):
            return False
    numbers = [int(name[2]) for name in names if name]
    for path, number, expected in zip(paths, numbers, range(numbers[0], 2**31), strict=False):
        if number != expected:
            raise UnreadableError(
                f"Part {expected} of the run should come before {path}. Restore it, or give a "
                "list of the parts up to there."
            )
    return True


def open_scanimage(paths: Sequence[Path], axes: str | None) -> Stack:
    files = list(map(_read, paths))
    first, layout = files[0], files[0].layout
    for file in files:
        if file[2:5] != first[2:5]:
            raise ValueError(
                f"{file.path} has other channels, slices or pixels than {first.path.name}. "
                "Open them one at a time."
            )
    owners = np.repeat(np.arange(len(files)), [len(file.offsets) for file in files])
    pages = np.concatenate([np.arange(len(file.offsets)) for file in files])
    order = _arranged(len(pages), layout, first)
    places = np.column_stack([owners, np.concatenate([file.offsets for file in files])])
    recording = recording_of(paths, places[order], "TZC", first.shape, first.dtype)
    starts = [(files[owners[k]], pages[k]) for k in order[:, 0, 0].tolist()]
    return to_stack(first.path, recording, axes, partial(_fields, first, starts))


def _read(path: Path) -> _File:
    import tifffile

    with reading_tiff(path), tifffile.TiffFile(path) as tiff:
        page, handle = tiff.pages.first, tiff.filehandle
        handle.seek(16)
        magic, version = handle.read(4), int.from_bytes(handle.read(4), "little")
        if magic == _MAGIC and version > _NEWEST:
            raise unknown_version(path, "ScanImage's TIFF", version, f"up to {_NEWEST}")
        settings = _settings(page.software if page.software.startswith("SI.") else page.description)
        offsets = _offsets(tiff)
        if offsets[-1] + page.nbytes > handle.size:
            raise ValueError("it ends inside its last picture")
        description = page.tags["ImageDescription"].valueoffset - page.dataoffsets[0]
        dtype = np.dtype(page.dtype).newbyteorder(tiff.byteorder)
        sizes = _layout(settings), page.shape, dtype
        return _File(path, settings, *sizes, offsets, description, tag_calibration(page, {}))


def _offsets(tiff: Any) -> np.ndarray:
    """Pages are usually of one length, so that few have to be parsed."""
    count, size = len(tiff.pages), tiff.filehandle.size
    first, second, last = (tiff.pages[k].dataoffsets[0] for k in (0, min(1, count - 1), count - 1))
    # Up to ScanImage 2015, the links between pages overflow in a large file.
    if tiff.is_bigtiff:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        link = tiff.filehandle.read(8)
        # The last page links to where the next would have come.
        if len(link) < 8 or int.from_bytes(link, "little") not in (0, size):
            raise ValueError(f"it breaks off after page {count}")
    if last == first + (second - first) * (count - 1):
        return np.asarray(first + (second - first) * np.arange(count))
    return np.array([page.dataoffsets[0] for page in tiff.pages])


def _settings(text: str) -> dict[str, Any]:
    """Without the prefix, which changed from release to release."""
    from tifffile import matlabstr2py

    lines = re.findall(
        r"(?m)^(?:(?:scanimage\.)?SI\d?|state)\.(\S+?) *= *(.*)$", text.replace("\r", "\n")
    )
    return {name: matlabstr2py(value) for name, value in lines if _USED.search(name)}


def _layout(settings: dict[str, Any]) -> _Layout:
    def count(*names: str, default: int = 1) -> int:
        values = (positive(settings.get(name)) for name in names)
        return next((int(value) for value in values if value), default)

    saved = settings.get("hChannels.channelSave", settings.get("channelsSave"))
    channels = count("acq.numberOfChannelsSave") if saved is None else max(np.size(saved), 1)
    averaged = count("hScan2D.logAverageFactor", "loggingAverageFactor")
    slices = count(
        "hStackManager.actualNumSlices",
        "hStackManager.numSlices",
        "stackNumSlices",
        "acq.numberOfZSlices",
    )
    if slices == 1 or not settings.get("hStackManager.enable", True):
        return _Layout(channels, 1, 1, 0, averaged)
    asked = count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    if "hStackManager.enable" in settings:
        flyback = count("hStackManager.numFramesPerVolumeWithFlyback", default=0)
        flyback -= count("hStackManager.numFramesPerVolume", default=flyback)
    elif settings.get("hFastZ.enable", settings.get("fastZEnable")):
        discards = settings.get(
            "hFastZ.discardFlybackFrames", settings.get("fastZDiscardFlybackFrames")
        )
        asked, flyback = 1, 0
        if discards:
            flyback = count("hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0)
    else:
        asked, flyback = 1 if settings.get("acq.averaging") else asked, 0
    return _Layout(channels, max(asked // averaged, 1), slices, max(flyback, 0), averaged)


def _arranged(count: int, layout: _Layout, first: _File) -> np.ndarray:
    """(times, slices, channels): the numbers of the pages, of complete time points alone."""
    channels, repeats, slices, flyback, averaged = layout
    # A later part of a run may begin within a volume.
    scanned = np.nan_to_num(first.figure(0, "frameNumberAcquisition", "frameNumbers"), nan=1)
    start = -(max(int(scanned) - 1, 0) // averaged) * channels % layout.pages
    volumes = (count - start + flyback * channels) // layout.pages
    if not volumes and not start and (slices := count // (repeats * channels)):
        volumes = 1  # A single stack, which was stopped on its way.
    if volumes < 1:
        raise damaged(first.path, "it holds no complete time point")
    within = np.arange(slices * repeats * channels).reshape(slices, repeats, -1).swapaxes(0, 1)
    firsts = start + layout.pages * np.arange(volumes)
    return np.add.outer(firsts, within).reshape(-1, slices, channels)


def _fields(first: _File, starts: list[tuple[_File, int]]) -> dict[str, Any]:
    settings, fields = first.settings, dict(first.calibration)
    depths = np.ravel(settings.get("hStackManager.zs", []))[:: first.layout.repeats]
    steps: Any = np.abs(np.diff(depths[: first.layout.slices])) if depths.dtype.kind in "if" else []
    if fields.get("unit") == "um" and len(steps) and np.allclose(steps, steps[0], rtol=0.01):
        fields["z_step"] = positive(np.mean(steps))
    names, saved = settings.get("hChannels.channelName"), settings.get("hChannels.channelSave")
    if isinstance(names, list) and saved and np.max(saved) <= len(names):
        fields["channel_names"] = tuple(str(names[k - 1]) for k in np.ravel(saved))
    return fields | {"times": _times(starts)}


def _times(starts: list[tuple[_File, int]]) -> np.ndarray | None:
    """If the stamps of a few frames show a steady rate, the others are not read."""

    def stamps(frames: np.ndarray) -> np.ndarray:
        chosen = (starts[t] for t in frames.tolist())
        return np.array([file.figure(page, "frameTimestamps_sec") for file, page in chosen])

    every = np.arange(len(starts))
    some = np.unique([*every[:3], *np.linspace(0, every[-1], 16).astype(int)])
    if (times := since_first(stamps(some))) is None:
        return None
    interval = times[-1] / every[-1]
    is_steady = np.abs(times - interval * some).max() < 0.05 * interval
    return every * interval if is_steady else since_first(stamps(every))
