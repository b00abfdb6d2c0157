"""Choosing the reader for a path or a list of paths, by content."""

import os
from pathlib import Path
from typing import Any

from napari_egomotion.files.channel_files import join_channels
from napari_egomotion.files.formats import FRAME_ENDINGS, ZARR, Format, format_in
from napari_egomotion.files.pictures.names import natural_keys
from napari_egomotion.files.pictures.picture_reader import is_still_picture, open_pictures
from napari_egomotion.files.tiff.tiff_reader import spans_files
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.stacks.axes import single_picture
from napari_egomotion.stacks.source import damaged
from napari_egomotion.stacks.stack import Stack


def open_files(source: Any, axes: str | None, position: int | None) -> Stack:
    names = source if isinstance(source, list | tuple) else [source]
    paths = [_existing(name) for name in names]
    folder = None
    if len(paths) == 1 and paths[0].is_dir():
        if store := format_in(paths[0]):
            return _open_one(store, paths[0], axes, position, str(paths[0]))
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
    first, label = paths[0], str(folder or paths[0])
    if len(paths) == 1 or (is_tiff(first) and _is_one_set(paths, folder)):
        return _open_one(format_in(first), first, axes, position, label)
    _refuse_position(position, label)
    return open_pictures(paths, axes, folder)


def _open_one(
    format: Format | None, path: Path, axes: str | None, position: int | None, label: str
) -> Stack:
    if format and format.read and format.has_positions:
        return format.read(path, axes, position)
    _refuse_position(position, label)
    if format and format.read:
        return format.read(path, axes)
    raise single_picture(label)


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
    keys = natural_keys([_stem(path) for path in pictures])
    return [path for _, path in sorted(zip(keys, pictures, strict=True))]


def _stem(path: Path) -> str:
    return path.stem.removesuffix(".ome") if path.suffix.lower() in FRAME_ENDINGS else path.name


def _is_one_set(paths: list[Path], folder: Path | None) -> bool:
    """Whether the files are those of one OME-TIFF set, whose metadata then gives the order."""
    members, names = spans_files(paths[0]), {path.name for path in paths}
    if folder and members and names - members:
        raise ValueError(
            f"{folder} holds an OME-TIFF set and other pictures, such as {min(names - members)}. "
            "Open one file of the set."
        )
    return bool(members) and (folder is not None or names == members)
