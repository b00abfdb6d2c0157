"""Choosing the reader for a path or a list of paths, by content."""

import os
import re
from pathlib import Path
from typing import Any

from napari_egomotion.files.channel_files import join_channels
from napari_egomotion.files.pictures.picture_reader import is_still_picture, open_pictures
from napari_egomotion.files.tiff.tiff_reader import open_tiff, spans_files
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.files.video.video_reader import open_video
from napari_egomotion.files.zarr.zarr_metadata import is_zarr
from napari_egomotion.files.zarr.zarr_reader import open_zarr
from napari_egomotion.stacks.axes import single_picture
from napari_egomotion.stacks.source import damaged
from napari_egomotion.stacks.stack import Stack

PICTURE_SUFFIXES = frozenset(
    (".bmp", ".gif", ".jp2", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
)
#: For guesses from a name alone. A file is opened by its content.
VIDEO_SUFFIXES = (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".mts", ".webm", ".wmv")


def open_files(source: Any, axes: str | None, position: int | None) -> Stack:
    names = source if isinstance(source, list | tuple) else [source]
    paths = [_existing(name) for name in names]
    folder = None
    if len(paths) == 1 and is_zarr(paths[0]):
        return open_zarr(paths[0], axes, position)
    if len(paths) == 1 and paths[0].is_dir():
        folder, paths = paths[0], pictures_in(paths[0])
    by_channel = len(paths) > 1 and isinstance(axes, str) and axes.upper().startswith("C")
    if by_channel and not (paths[0].is_file() and is_tiff(paths[0]) and spans_files(paths[0])):
        stacks = [open_files(path, str(axes)[1:], position) for path in paths]
        label = str(folder) if folder else f"{paths[0]} and {len(paths) - 1} more"
        return join_channels(stacks, [path.stem.removesuffix(".ome") for path in paths], label)
    for path in paths:
        if not path.is_file():
            raise ValueError(f"{path} is not a file. Give one folder, or a list of files.")
        if path.stat().st_size == 0:
            raise OSError(f"{path} is empty. Copy or export it again.")
    first = paths[0]
    if is_tiff(first) and (len(paths) == 1 or _is_one_set(paths, folder)):
        return open_tiff(first, axes, position)
    if position is not None:
        raise ValueError(f"{folder or first} has no positions: leave out position={position!r}.")
    if len(paths) > 1:
        return open_pictures(paths, axes, folder)
    if is_still_picture(first):
        raise single_picture(str(folder or first))
    return open_video(first, axes)


def _existing(name: str | os.PathLike[str]) -> Path:
    # Absolute, so that a later change of directory, or a worker elsewhere, reads the same file.
    path = Path(name).expanduser().absolute()
    if not os.fspath(name) or not path.exists():
        raise FileNotFoundError(f"There is no file or folder {os.fspath(name)!r}. Check the path.")
    return path


def pictures_in(folder: Path) -> list[Path]:
    if folder.suffix.lower() == ".zarr":
        raise damaged(folder, "it has no Zarr metadata")
    files = [p for p in folder.iterdir() if not p.name.startswith(".") and not p.is_dir()]
    pictures = [path for path in files if path.suffix.lower() in PICTURE_SUFFIXES] or [
        path for path in files if path.is_file() and (is_tiff(path) or is_still_picture(path))
    ]
    if not pictures:
        raise ValueError(
            f"There are no pictures in the folder {folder}. "
            "Choose the folder that holds the frames, or a video file."
        )
    return sorted(pictures, key=_natural_order)


def _natural_order(path: Path) -> tuple[list, str]:
    """Sort frame2 before frame10, in any letter case."""
    stem = path.stem if path.suffix.lower() in PICTURE_SUFFIXES else path.name
    parts = re.split(r"(\d+)", stem.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], path.name


def _is_one_set(paths: list[Path], folder: Path | None) -> bool:
    """Whether the files are those of one OME-TIFF set, whose metadata then gives the order."""
    members, names = spans_files(paths[0]), {path.name for path in paths}
    if folder and members and names - members:
        raise ValueError(
            f"{folder} holds an OME-TIFF set and other pictures, such as {min(names - members)}. "
            "Open one file of the set."
        )
    return bool(members) and (folder is not None or names == members)
