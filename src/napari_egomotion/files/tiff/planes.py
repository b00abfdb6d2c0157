"""Uncompressed planes at known places in several files, as ScanImage and NDTiff store them."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from napari_egomotion.stacks.recording import Planes, Recording


def recording_of(
    paths: Sequence[Path], places: np.ndarray, axes: str, shape: tuple[int, ...], dtype: np.dtype
) -> Recording:
    """`places` has the `axes`, and then each plane's file number and offset.

    No file is kept open, since a run may have more of them than a process can hold.
    """
    sizes = {a: n for a, n in zip(axes, places.shape, strict=False) if n > 1}
    outer = tuple(sizes.values())
    plane = partial(_plane, tuple(paths), places.reshape(*outer, 2), shape, dtype)
    return Recording(
        shape=(*outer, *shape),
        hint="".join(sizes) + "YXS"[: len(shape)],
        dtype=dtype,
        open=nullcontext,
        take=Planes(plane, outer),
        companions=tuple(paths),
    )


def _plane(
    paths: tuple[Path, ...],
    places: np.ndarray,
    shape: tuple[int, ...],
    dtype: np.dtype,
    _: object,
    at: tuple[int, ...],
) -> np.ndarray:
    number, offset = places[at].tolist()
    plane = np.empty(shape, dtype)
    with paths[number].open("rb") as file:
        file.seek(offset)
        if file.readinto(plane.data) < plane.nbytes:
            raise ValueError(f"{paths[number].name} ends inside a picture")
    return plane
