"""Where a result is saved: the file types that can hold it, and its name."""

import os
import re
from itertools import count
from pathlib import Path
from typing import NamedTuple

from napari_egomotion.files.formats import PICTURE, VIDEO, WRITTEN_ENDINGS, format_to_write
from napari_egomotion.files.video.video_writer import QUALITIES
from napari_egomotion.stacks.stack import Stack, axis_sizes

MOTION_ENDING, REPORT_ENDING = ".motion.json", ".report.html"
_USUAL_QUALITY = "high"


class FileType(NamedTuple):
    title: str
    ending: str
    #: The options of `save` that it stands for.
    quality: str | None = None
    ome_version: str | None = None

    @property
    def filter(self) -> str:
        return f"{self.title} (*{self.ending})"


def file_types(stack: Stack, channels: int, *, is_map: bool = False) -> list[FileType]:
    """The types that hold `channels` layers like `stack`. The first loses nothing."""
    types = [FileType("OME-TIFF, exact", ".ome.tif")]
    sizes = axis_sizes(stack)
    if channels * sizes.get("C", 1) * sizes.get("Z", 1) == 1:
        if "T" in sizes:
            filmed = stack.path is not None and stack.path.suffix.lower() in VIDEO.endings
            video = "MP4 with the source's sound" if filmed else "MP4 video"
            qualities = sorted(QUALITIES, key=lambda x: (x != _USUAL_QUALITY, QUALITIES[x]))
            types += [FileType(f"{video}, {x} quality", ".mp4", x) for x in qualities]
        else:
            types.append(FileType("PNG picture", ".png"))
    zarrs = FileType("OME-Zarr", ".zarr"), FileType("OME-Zarr 0.5", ".zarr", ome_version="0.5")
    if is_map:
        return [FileType("GeoTIFF map", ".tif"), *types, *zarrs]
    return [*types, FileType("ImageJ TIFF", ".tif"), *zarrs]


def proposed_path(source: Path | None, name: str, ending: str) -> Path:
    """A free name beside `source`: never in its folder of pictures, where it would be a frame."""
    folder = Path.cwd() if source is None else source.absolute().parent
    if not os.access(folder, os.W_OK):
        folder = Path.home()
    stem = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name).strip(". ")
    stems = (stem if number == 1 else f"{stem} {number}" for number in count(1))
    endings = (ending, MOTION_ENDING, REPORT_ENDING)
    free = next(x for x in stems if not any(os.path.lexists(folder / (x + e)) for e in endings))
    return folder / (free + ending)


def completed(answer: Path, chosen: FileType, proposed: Path) -> Path:
    """The path that a dialog's answer means. An ending that was typed outranks the chosen type."""
    if answer.suffix.lower() not in WRITTEN_ENDINGS:
        return answer.with_name(answer.name.rstrip(".") + chosen.ending)
    # When another type is chosen, some dialogs leave the name, and others change its last suffix.
    changed = Path(proposed.name).with_suffix(chosen.ending.removeprefix(".ome")).name
    if answer.name in (proposed.name, changed):
        return beside(answer, chosen.ending)
    if format_to_write(answer) in (VIDEO, PICTURE):
        return beside(answer, answer.suffix)
    return answer


def beside(path: Path, ending: str) -> Path:
    """The same name with another ending."""
    return path.with_name(re.sub(r"(?i)\.ome$", "", path.stem) + ending)
