"""Choosing the reader for a path or a list of paths, by content."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_egomotion.files.channel_files import join_channels
from napari_egomotion.files.formats import FRAME_ENDINGS, ZARR, Format, format_in
from napari_egomotion.files.pictures.file_grid import open_grid
from napari_egomotion.files.pictures.names import natural_keys
from napari_egomotion.files.pictures.naming import Naming
from napari_egomotion.files.pictures.odd_pictures import check_alike, fitted, warn_of_strays
from napari_egomotion.files.pictures.parts import are_parts, open_parts
from napari_egomotion.files.pictures.picture_reader import (
    is_still_picture,
    open_pictures,
    read_headers,
)
from napari_egomotion.files.tiff.ndtiff import ndtiff_members
from napari_egomotion.files.tiff.scanimage import is_split_run, open_scanimage
from napari_egomotion.files.tiff.tiff_reader import spans_files
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.stacks.axes import UNKNOWN
from napari_egomotion.stacks.source import choose_position, damaged
from napari_egomotion.stacks.stack import Stack

# MetaMorph writes a small copy beside each picture.
_THUMBNAIL = re.compile(r"_thumb(?:_|$|[0-9a-f]{8})", re.IGNORECASE)


def open_files(source: Any, axes: str | None, position: int | None) -> Stack:
    names = source if isinstance(source, list | tuple) else [source]
    paths = [_existing(name) for name in names]
    folder = None
    if len(paths) == 1 and paths[0].is_dir():
        if store := format_in(paths[0]):
            return _open_one(store, paths[0], axes, position, str(paths[0]))
        folder, paths = paths[0], pictures_in(paths[0])
    label = str(folder) if folder else f"{paths[0]} and {len(paths) - 1} more"
    by_channel = len(paths) > 1 and isinstance(axes, str) and axes.upper().startswith("C")
    if by_channel and not all(path.is_file() and _is_frame(path) for path in paths):
        return _open_channels(paths, axes, position, label)
    for path in paths:
        if not path.is_file():
            raise ValueError(f"{path} is not a file. Give one folder, or a list of files.")
        if path.stat().st_size == 0:
            raise OSError(f"{path} is empty. Copy or export it again.")
    first = paths[0]
    if len(paths) == 1 or (is_tiff(first) and _is_one_set(paths, folder)):
        return _open_one(format_in(first), first, axes, position, str(folder or first))
    if is_tiff(first) and is_split_run(paths):
        _refuse_position(position, label)
        return replace(open_scanimage(paths, axes), path=folder, _name=label)
    return _open_several(paths, axes, position, folder, label)


def _open_several(
    paths: list[Path], axes: str | None, position: int | None, folder: Path | None, label: str
) -> Stack:
    """The names tell which files belong to the position, and whether each is a channel."""
    naming = Naming([_stem(path) for path in paths], read_headers(paths[:1])[0], axes)
    if groups := naming.positions(is_chosen=position is not None):
        detail = f", from {naming.names[groups[0][0]]} to {naming.names[groups[-1][0]]}"
        chosen = choose_position(folder or paths[0].parent, len(groups), position, detail)
        paths = [paths[i] for i in groups[chosen]]
        if len(paths) == 1:
            return _open_one(format_in(paths[0]), paths[0], axes, None, str(paths[0]))
        return _open_several(paths, axes, None, folder, label)
    if naming.are_channels:
        return _open_channels(paths, axes, position, label)
    _refuse_position(position, label)
    naming.check(label)
    found = fitted([naming.first, *read_headers(paths[1:])])
    if strays := [path for path, header in zip(paths, found, strict=True) if not header]:
        warn_of_strays(strays)
        return _open_several([x for x in paths if x not in strays], axes, None, folder, label)
    headers = [header for header in found if header]
    ways = naming.grid(headers, is_folder=folder is not None)
    if not (ways or naming.are_volumes) and are_parts(naming.names, headers, axes):
        return open_parts(paths, headers, axes, folder, label)
    check_alike(paths, headers)
    if ways:
        return open_grid(paths, headers, ways, axes, folder, label)
    if naming.are_volumes and (hint := naming.first.hint.replace(UNKNOWN, "Z")).count("Z") == 1:
        axes = "T" + hint
    return open_pictures(paths, headers, axes, folder, label)


def _is_frame(path: Path) -> bool:
    return is_tiff(path) or is_still_picture(path)


def _open_channels(paths: list[Path], axes: str | None, position: int | None, label: str) -> Stack:
    stacks = [open_files(path, axes and axes[1:], position) for path in paths]
    return join_channels(stacks, [path.stem.removesuffix(".ome") for path in paths], label)


def _open_one(
    format: Format | None, path: Path, axes: str | None, position: int | None, label: str
) -> Stack:
    assert format is not None, "Any file is tried as a video."
    if format.has_positions:
        return format.read(path, axes, position)
    _refuse_position(position, label)
    return format.read(path, axes)


def _refuse_position(position: int | None, label: str) -> None:
    if position is not None:
        raise ValueError(f"{label} has no positions: leave out position={position!r}.")


def _existing(name: str | os.PathLike[str]) -> Path:
    # Absolute, so that a later change of directory, or a worker elsewhere, reads the same file.
    path = Path(name).expanduser().absolute()
    if not os.fspath(name) or not path.exists():
        raise FileNotFoundError(f"There is no file or folder {os.fspath(name)!r}. Check the path.")
    return path


def pictures_in(folder: Path) -> list[Path]:
    if folder.suffix.lower() in ZARR.endings:
        raise damaged(folder, "it has no Zarr metadata")
    files = [p for p in folder.iterdir() if not p.name.startswith(".") and not p.is_dir()]
    pictures = [path for path in files if path.suffix.lower() in FRAME_ENDINGS] or [
        path for path in files if path.is_file() and (is_tiff(path) or is_still_picture(path))
    ]
    if not pictures:
        raise ValueError(
            f"There are no pictures in the folder {folder}. "
            "Choose the folder that holds the frames, or a video file."
        )
    pictures = [path for path in pictures if not _THUMBNAIL.search(path.stem)] or pictures
    keys = natural_keys([_stem(path) for path in pictures])
    return [path for _, path in sorted(zip(keys, pictures, strict=True))]


def _stem(path: Path) -> str:
    return path.stem.removesuffix(".ome") if path.suffix.lower() in FRAME_ENDINGS else path.name


def _is_one_set(paths: list[Path], folder: Path | None) -> bool:
    """Whether the files are those of one set, whose metadata then gives the order."""
    names = {path.name for path in paths}
    if members := ndtiff_members(paths[0]):
        if names != members:
            raise ValueError(
                f"{paths[0]} belongs to an NDTiff set, which is read as a whole. Open its folder."
            )
        return True
    members = spans_files(paths[0])
    if folder and members and names - members:
        raise ValueError(
            f"{folder} holds an OME-TIFF set and other pictures, such as {min(names - members)}. "
            "Open one file of the set."
        )
    return bool(members) and (folder is not None or names == members)
