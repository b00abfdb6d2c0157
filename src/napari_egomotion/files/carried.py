"""What a written file takes over from the stack behind it, beside its calibration."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.files.export import Export
from napari_egomotion.stacks.look import Colour


class Carried(NamedTuple):
    """As in a Stack. The lists have an entry for each channel, which is None if unknown."""

    colours: list[Colour | None]
    ranges: list[tuple[float, float] | None]
    tables: list[np.ndarray | None]
    mode: str | None
    inverted: bool
    origin: tuple[float, float] | None
    fov: float | None


def carried(export: Export) -> Carried:
    """What still holds, for the pixels of `export`, of the stack that they are like."""
    like, (channels, samples) = export.like, export.shape("CS")
    origin = None if like is None else like._origin
    # A stack without time is the mosaic itself, and its origin is already that of the mosaic.
    if export.origin is not None and (like is None or "T" in like.axes):
        y, x = np.multiply(export.origin, export.pixel_size or 1.0) + (origin or 0.0)
        origin = float(y), float(x)
    elif like is not None and like.frame_shape != export.shape("YX"):
        origin = None  # It was cropped or padded, by an unknown amount on each side.
    if like is None:
        return Carried(
            [None] * channels, [None] * channels, [None] * channels, None, False, origin, None
        )

    def each(values: tuple | None, holds: bool = True) -> list:
        fits = values is not None and holds and samples == 1 and len(values) == channels
        return list(values or ()) if fits else [None] * channels

    # A mask or a set of labels has other values than the picture that it is like.
    same_values = export.dtype == like.data.dtype.newbyteorder("=") or export.dtype.kind == "f"
    return Carried(
        each(like._colours),
        each(like._ranges, same_values),
        each(like._tables),
        like._mode,
        like._inverted and same_values and samples == 1,
        origin,
        like.fov if export.levels[0] is like.data else None,
    )
