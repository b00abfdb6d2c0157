"""Choosing the reader for a path or a list of paths, by content."""

import os
import re
from pathlib import Path
from typing import Any

from napari_egomotion.files.channel_files import join_channels
from napari_egomotion.files.formats import FRAME_ENDINGS, ZARR, Format, format_in
from napari_egomotion.files.pictures.file_grid import open_grid
from napari_egomotion.files.pictures.name_axes import (
    is_grid,
    meanings,
    positions_in,
    stray_name,
    ways_in,
)
from napari_egomotion.files.pictures.names import natural_keys
from napari_egomotion.files.pictures.odd_pictures import check_alike, fitted, warn_of_strays
from napari_egomotion.files.pictures.parts import are_parts, open_parts
from napari_egomotion.files.pictures.picture_reader import (
    is_still_picture,
    open_pictures,
    read_headers,
)
from napari_egomotion.files.tiff.tiff_reader import spans_files
from napari_egomotion.files.tiff.tiff_series import is_tiff
from napari_egomotion.stacks.axes import UNKNOWN, single_picture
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
    return _open_several(paths, axes, position, folder, label)


def _open_several(
    paths: list[Path], axes: str | None, position: int | None, folder: Path | None, label: str
) -> Stack:
    (first,) = read_headers(paths[:1])
    are_stacks = first.hint[0] in ("T", "Z", UNKNOWN)
    names = [_stem(path) for path in paths]
    # Names that repeat, as in a list from several folders, tell nothing.
    telling = len(set(names)) == len(names)
    ways = ways_in(names) if telling else []
    given = axes.upper() if isinstance(axes, str) else ""
    # How many axes the user expects from the names.
    wanted = len(given) - len(first.shape) if given else None
    groups = positions_in(names) if telling else []
    # Positions that are one picture each are frames, as for a mosaic.
    chooses = len(groups) > 1 and (are_stacks or len(groups) < len(paths))
    if chooses and (position is not None or not ways or wanted != len(ways)):
        detail = f", from {names[groups[0][0]]} to {names[groups[-1][0]]}"
        chosen = choose_position(folder or paths[0].parent, len(groups), position, detail)
        paths = [paths[i] for i in groups[chosen]]
        if len(paths) == 1:
            return _open_one(format_in(paths[0]), paths[0], axes, None, str(paths[0]))
        return _open_several(paths, axes, None, folder, label)
    tag = ways[0].letter if ways and len(ways) == 1 else None
    if given.startswith("C") and not (ways and is_grid(ways) and wanted == len(ways)):
        return _open_channels(paths, axes, position, label)
    if axes is None and tag == "C" and are_stacks and "C" not in first.hint:
        return _open_channels(paths, None, position, label)
    _refuse_position(position, label)
    if axes is None and ways is None and (stray := stray_name(names)):
        raise ValueError(
            f"The names in {label} tell of several axes, but {stray} is named in another way. "
            "Move it away, or give a list of the files to read. If each file is one frame, pass "
            f'axes="T{first.hint}".'
        )
    found = fitted([first, *read_headers(paths[1:])])
    headers = [header for header in found if header]
    if strays := [path for path, header in zip(paths, found, strict=True) if not header]:
        warn_of_strays(strays)
        return _open_several([x for x in paths if x not in strays], axes, None, folder, label)
    gridded = ways and (is_grid(ways) if wanted is None else wanted == len(ways) > 1)
    if ways and axes is None and UNKNOWN in meanings(ways):
        # A list states its own order, and files that each have a place of their own are tiles.
        is_scan = len({header.stage or header.fix for header in headers} - {None}) == len(paths)
        gridded = gridded and folder is not None and not is_scan
    volumes = axes is None and tag == "T" and are_stacks and "T" not in first.hint
    if not (gridded or volumes) and are_parts(names, headers, axes):
        return open_parts(paths, headers, axes, folder, label)
    check_alike(paths, headers)
    if ways and gridded:
        return open_grid(paths, headers, ways, axes, folder, label)
    if volumes and (hint := first.hint.replace(UNKNOWN, "Z")).count("Z") == 1:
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
    pictures = [path for path in pictures if not _THUMBNAIL.search(path.stem)] or pictures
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
