"""Writing a stack as OME-TIFF."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.stacks.atomic import atomic_path
from napari_egomotion.stacks.stack import Stack

_BATCH_BYTES = 32 * 2**20
_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_PAGE_OVERHEAD_BYTES = 1024
# OME has no such pixel types.
_WIDENED = {"bool": "uint8", "float16": "float32", "int64": "float64", "uint64": "float64"}


def write_tiff(path: str | os.PathLike[str], stack: Stack) -> None:
    """Write `stack` as OME-TIFF with its calibration, a few frames at a time.

    The file has time first and rows, columns and colour last; Z and C keep their order.
    """
    import tifffile

    path = Path(path)
    if stack.path and path.exists() and stack.path.exists() and path.samefile(stack.path):
        raise ValueError(f"Cannot write {path}: the stack is read from it. Choose another name.")
    sizes = dict(zip(stack.axes, stack.data.shape, strict=True))
    colour = sizes.get("S") in (3, 4)
    letters = stack.axes
    if "S" in sizes and not colour:
        if "C" in sizes:
            raise ValueError(f"Cannot write {path}: colour needs 3 or 4 samples, not {sizes['S']}.")
        letters = letters.replace("S", "C")
    axes = "T" + "".join(a for a in letters if a in "ZC") + "YX" + "S" * colour
    data = stack.data.transpose([letters.index(letter) for letter in axes])
    dtype = np.dtype(_WIDENED.get(data.dtype.name, data.dtype.name))
    page_shape = data.shape[axes.index("Y") :]
    page_count = int(np.prod(data.shape[: axes.index("Y")]))
    file_bytes = data.size * dtype.itemsize + page_count * _PAGE_OVERHEAD_BYTES

    def pages() -> Iterator[np.ndarray]:
        step = max(1, _BATCH_BYTES * len(stack) // data.nbytes)
        for start in range(0, len(stack), step):
            batch = np.asarray(data[start : start + step])
            yield from _converted(batch, dtype, path).reshape(-1, *page_shape)

    with (
        atomic_path(path) as scratch,
        tifffile.TiffWriter(scratch, bigtiff=file_bytes > _CLASSIC_TIFF_BYTES, ome=True) as writer,
    ):
        writer.write(
            pages(),
            shape=data.shape,
            dtype=dtype,
            photometric="rgb" if colour else "minisblack",
            metadata=_ome_metadata(stack, axes, page_count // len(stack)),
            resolution=_aspect_resolution(stack),
            resolutionunit="NONE",
        )


def _converted(batch: np.ndarray, dtype: np.dtype, path: Path) -> np.ndarray:
    wide_integers = batch.dtype.kind in "iu" and dtype.kind == "f"
    if wide_integers and max(int(batch.max()), -int(batch.min())) > 2**53:
        raise ValueError(f"Cannot write {path}: OME-TIFF cannot hold integers beyond 2**53.")
    return batch.astype(dtype, copy=False)


def _aspect_resolution(stack: Stack) -> tuple[float, float]:
    """The pixel aspect, as TIFF's (x, y) resolution: OME has no place for one without a unit."""
    height, width = stack.pixel_size or (1.0, 1.0)
    return height / width, 1.0


def _ome_metadata(stack: Stack, axes: str, pages_per_frame: int) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": axes}
    if stack.unit:
        height, width = stack.pixel_size or (None, None)
        for letter, step in (("X", width), ("Y", height), ("Z", stack.z_step)):
            if step:
                metadata[f"PhysicalSize{letter}"] = float(step)
                metadata[f"PhysicalSize{letter}Unit"] = stack.unit.replace("um", "µm")
    if stack.times is not None and len(stack) > 1:
        intervals = np.diff(stack.times)
        if np.allclose(intervals, intervals[0], rtol=1e-9, atol=0):
            metadata["TimeIncrement"] = float(intervals[0])
            metadata["TimeIncrementUnit"] = "s"
        else:
            metadata["Plane"] = {"DeltaT": np.repeat(stack.times, pages_per_frame).tolist()}
    if stack.channel_names and "C" in axes:
        metadata["Channel"] = {"Name": list(stack.channel_names)}
    return metadata
