"""All positions of a file as one stack, along the axis P."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da

from napari_egomotion.files.formats import CZI, format_in
from napari_egomotion.files.paths import open_files
from napari_egomotion.files.vendors.zeiss import open_czi_tiles
from napari_egomotion.stacks.source import SeveralPositionsError
from napari_egomotion.stacks.stack import Stack, as_stored, renamed, stack_label, with_channels
from napari_egomotion.stacks.stage import stage_fields


def count_positions(source: Any, axes: str | None = None) -> int:
    """1 for what has none."""
    try:
        open_files(source, axes, 2**31)
    except SeveralPositionsError as several:
        return several.count
    except ValueError:
        pass
    return 1


def has_tiles(path: Path) -> bool:
    """Whether it is a CZI that opens as one picture, but was taken in tiles."""
    return path.is_file() and format_in(path) is CZI and len(open_czi_tiles(path, None)) > 1


def open_positions(source: Any, axes: str | None) -> Stack:
    """`axes` are those of one position, with or without a P before them."""
    axes = axes and axes.upper().removeprefix("P")
    path = None if isinstance(source, list | tuple) else Path(source).expanduser().absolute()
    if path and path.is_file() and format_in(path) is CZI:
        return _joined(open_czi_tiles(path, axes))
    count = count_positions(source, axes)
    first = as_stored(open_files(source, axes, 0 if count > 1 else None))
    if count < 2:
        raise ValueError(
            f"{stack_label(first)} has no positions to join: leave out position='all'."
        )
    # A reader that takes positions for frames does so with one open file.
    for guess in () if "T" in first.axes else (None, "T" + first.axes):
        with suppress(ValueError):
            scan = open_files(source, guess, None)
            if scan.axes[0] == "T" and scan._stored is None and (guess or axes is None):
                return renamed(scan, "P" + scan.axes[1:])
    return _joined([first, *(open_files(source, axes, k) for k in range(1, count))])


def _joined(positions: list[Stack]) -> Stack:
    first, *_ = stacks = [as_stored(x) for x in positions]
    if len(stacks) < 2:
        raise ValueError(
            f"{stack_label(first)} has no positions to join: leave out position='all'."
        )
    for number, other in enumerate(stacks):
        if (other.axes, other.data.shape) != (first.axes, first.data.shape):
            raise ValueError(
                f"Position {number} of {stack_label(first)} is {other.axes} of the shape "
                f"{other.data.shape}, and position 0 is {first.axes} of {first.data.shape}. Tiles "
                "must be alike: open one position at a time."
            )
    stack = with_channels(first, da.stack([x.data for x in stacks]), "P" + first.axes)
    places = stage_fields([x._origin or (0.0, 0.0) for x in stacks])
    return replace(stack, _places=places.get("_places"), _is_picture=False)
