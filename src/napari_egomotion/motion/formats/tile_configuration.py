"""Fiji's TileConfiguration.txt: a line `name; series; (x, y[, z])` for each tile, in pixels."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from napari_egomotion.motion.formats.spreadsheet import decoded
from napari_egomotion.motion.value import MotionValue

NAME = "TileConfiguration.txt"
_MOST_BYTES = 2**24
_TILE = re.compile(r"([^;]+);([^;]*);\s*\(([^()]*)\)")


def read_tile_configuration(path: Path, names: tuple[str, ...] | None, count: int) -> np.ndarray:
    """Each tile's first pixel in array order. Without `names`, tiles are in the file's order."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check layout.")
    with path.open("rb") as file:
        lines = [line.strip() for line in decoded(file.read(_MOST_BYTES)).splitlines()]
    tiles, size = [], None
    for number, line in enumerate(lines, 1):
        if not line or line[0] == "#" or re.fullmatch(r"(dim|multiseries)\s*=\s*\w+", line):
            continue
        try:
            match = _TILE.fullmatch(line)
            place = [float(x) for x in match[3].split(",")][::-1] if match else []
        except ValueError:
            place = []
        size = size or len(place)
        if not (match and len(place) == size in (2, 3) and np.isfinite(place).all()):
            raise ValueError(
                f"Line {number} of {path} is not a tile: {line[:60]!r}. Write it like 1.tif; ; "
                "(0.0, 0.0)."
            )
        tiles.append((PureWindowsPath(match[1].strip()).name, place))
    places = dict(tiles)
    if names is not None and len(places) == len(tiles):
        if missing := [name for name in names if name not in places]:
            raise ValueError(
                f"{path} has no line for {missing[0]}. Add one, or pass another layout."
            )
        return np.array([places[name] for name in names])
    if names is not None or len(tiles) != count:
        what = (
            "names a file twice"
            if len(tiles) == count
            else f"lists {len(tiles)} tiles, and the stack has {count}"
        )
        raise ValueError(f"{path} {what}. Correct it, or pass another layout.")
    return np.array([place for _, place in tiles])


def write_tile_configuration(motion: MotionValue, path: Path) -> None:
    """Of the usable tiles."""
    if motion.settings.model != "translation" or motion.file_names is None:
        raise ValueError(
            "A TileConfiguration holds the shifts of tiles that are files of their own. Estimate a "
            "folder with model='translation' and against='all', or export the table."
        )
    size = 2 if np.isnan(motion.z_uncertainty).all() and not motion.z_shifts.any() else 3
    places = 0.0 - np.column_stack([motion.matrices[:, :2, 2], motion.z_shifts])[:, :size]
    lines = [
        f"{name}; ; ({', '.join(f'{x:z.3f}' for x in place)})"
        for name, place, is_usable in zip(motion.file_names, places, motion.usable, strict=True)
        if is_usable
    ]
    path.write_text("\n".join([f"dim = {size}", "", *lines, ""]), encoding="utf-8")
