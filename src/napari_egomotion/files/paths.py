"""Choosing the reader for a path or a list of paths, by content."""

import os
import re
from pathlib import Path
from typing import Any

from napari_egomotion.files.channel_files import join_channels
from napari_egomotion.files.formats import FRAME_ENDINGS, ZARR, Format, format_in
from napari_egomotion.files.pictures.file_grid import open_grid
from napari_egomotion.files.pictures.name_axes import (
    Way,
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
    Header,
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


class _Naming:
    """What the names of several files, the first one's header and the user's `axes` say."""

    def __init__(self, paths: list[Path], axes: str | None) -> None:
        self.names, (self.first,) = [_stem(path) for path in paths], read_headers(paths[:1])
        # Names that repeat, as in a list from several folders, tell nothing.
        self._are_telling = len(set(self.names)) == len(paths)
        self._ways = ways = ways_in(self.names) if self._are_telling else []
        self._is_asked = axes is not None
        self._are_stacks = self.first.hint[0] in ("T", "Z", UNKNOWN)
        #: Whether `axes` has one letter for each way in which the names vary.
        self._fits = bool(ways) and len(str(axes or "")) == len(self.first.shape) + len(ways or ())
        is_open = axes is None and self._are_stacks
        tag = ways[0].letter if ways and len(ways) == 1 and is_open else UNKNOWN
        self.are_volumes = tag == "T" and "T" not in self.first.hint
        self.are_channels = tag == "C" and "C" not in self.first.hint
        if str(axes).upper().startswith("C"):
            self.are_channels = not (self._fits and is_grid(ways or []))

    def positions(self, *, is_chosen: bool) -> list[list[int]]:
        """The files of each position, if one of them has to be chosen."""
        groups = positions_in(self.names) if self._are_telling else []
        # Positions that are one picture each are frames, as for a mosaic.
        are_films = len(groups) > 1 and (self._are_stacks or len(groups) < len(self.names))
        return groups if are_films and (is_chosen or not self._fits) else []

    def check(self, label: str) -> None:
        if not self._is_asked and self._ways is None and (stray := stray_name(self.names)):
            raise ValueError(
                f"The names in {label} tell of several axes, but {stray} is named in another way. "
                "Move it away, or give a list of the files to read. If each file is one frame, "
                f'pass axes="T{self.first.hint}".'
            )

    def grid(self, headers: list[Header], *, is_folder: bool) -> list[Way]:
        """The ways in which the names vary, if they are several axes."""
        ways = self._ways or []
        if self._is_asked:
            return ways if self._fits and len(ways) > 1 else []
        # A list states its own order, and files that each have a place of their own are tiles.
        is_scan = len({header.stage or header.fix for header in headers} - {None}) == len(headers)
        is_meant = UNKNOWN not in meanings(ways) or (is_folder and not is_scan)
        return ways if is_grid(ways) and is_meant else []


def _open_several(
    paths: list[Path], axes: str | None, position: int | None, folder: Path | None, label: str
) -> Stack:
    """The names tell which files belong to the position, and whether each is a channel."""
    naming = _Naming(paths, axes)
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
