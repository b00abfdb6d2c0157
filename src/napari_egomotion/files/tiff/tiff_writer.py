"""Writing OME-TIFF, tiled and with a pyramid for a mosaic, and ImageJ hyperstacks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.export import TILE, Export

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_PAGE_OVERHEAD_BYTES = 1024
# Neither format has such pixel types. Labels must stay integers.
_STORED_AS = {"bool": "uint8", "float16": "float32", "int64": "int32", "uint64": "uint32"}
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def write_tiff(scratch: Path, export: Export) -> None:
    """Write an ImageJ hyperstack if it can hold the data and the name does not ask for OME-TIFF."""
    import tifffile

    sizes = export.sizes()
    dtype = np.dtype(_STORED_AS.get(export.dtype.name, export.dtype.name))
    colour = sizes.get("S", 1) > 1
    fits = (dtype, sizes["S"]) == (np.uint8, 3) if colour else dtype.name in _IMAGEJ_TYPES
    wants_ome = export.path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    imagej = fits and not (wants_ome or export.tiled or export.irregular_times)
    planes = "ZC" if imagej else "".join(a for a in export.axes if a in "ZC")
    order = "".join(a for a in f"T{planes}YX{'S' * colour}" if a in sizes)
    large = (
        sum(
            math.prod(export.shape(order, level)) * dtype.itemsize
            + math.prod(export.shape("TZC")) * _PAGE_OVERHEAD_BYTES
            for level in range(len(export.levels))
        )
        > _CLASSIC_TIFF_BYTES
    )
    options: dict[str, Any] = {"dtype": dtype, "photometric": "rgb" if colour else "minisblack"}
    if export.tiled:
        options |= {"tile": (TILE, TILE), "compression": "zlib", "compressionargs": {"level": 1}}
        options["buffersize"] = 32 * 2**20
    height, width = export.pixel_size or (1.0, 1.0)
    if imagej:
        # Past 4 GiB, ImageJ describes only the first page, and the others simply follow it.
        first = {"metadata": _imagej_metadata(export, order), "truncate": large}
        first["resolution"] = (1 / width, 1 / height)
    else:
        # OME has no place for a pixel aspect without a unit.
        first = {"metadata": _ome_metadata(export, order), "resolution": (height / width, 1.0)}
        first["subifds"] = len(export.levels) - 1 or None
    kind: dict[str, Any] = {"imagej": True} if imagej else {"ome": True, "bigtiff": large}
    with tifffile.TiffWriter(scratch, **kind) as writer:
        for level in range(len(export.levels)):
            writer.write(
                _segments(export, order, level, dtype),
                shape=export.shape(order, level),
                resolutionunit="NONE",
                **options,
                **({"subfiletype": 1, "metadata": None} if level else first),
            )


def _segments(export: Export, order: str, level: int, dtype: np.dtype) -> Iterator[Any]:
    """Pages or tiles, each handed over only once the next exists, so that progress ends whole."""
    held: list[Any] = []
    for _, _, pixels in export.pieces(order, level):
        yield from held
        stored = pixels.astype(dtype, copy=False)
        if dtype.itemsize < pixels.dtype.itemsize and not np.array_equal(stored, pixels):
            raise export.refusal("TIFF cannot hold integers beyond 32 bits. Write a .zarr.")
        if export.tiled:
            rows, columns = (range(0, length, TILE) for length in stored.shape[:2])
            held = [stored[y : y + TILE, x : x + TILE] for y in rows for x in columns]
        else:
            # NumPy's own writing would hide the cause of a failure, such as a full disk.
            held = [stored.tobytes()]
    yield from held


def _imagej_metadata(export: Export, order: str) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": order}
    if export.unit and export.pixel_size:
        metadata["unit"] = export.unit
        if "Z" in order:
            # Left out, it would read as 1.
            metadata["spacing"] = export.z_step or 0
    if export.interval:
        metadata["finterval"] = export.interval
    if export.channel_names and "C" in order:
        metadata["Labels"] = list(export.channel_names) * math.prod(export.shape("TZ"))
    return metadata


def _ome_metadata(export: Export, order: str) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": order}
    planes: dict[str, list] = {}
    if export.unit and export.pixel_size:
        unit = export.unit.replace("um", "µm")
        for letter, step in zip("YXZ", (*export.pixel_size, export.z_step), strict=True):
            if step:
                metadata[f"PhysicalSize{letter}"] = float(step)
                metadata[f"PhysicalSize{letter}Unit"] = unit
        count = math.prod(export.shape("TZC"))
        for letter, start, step in zip("YX", export.origin or (), export.pixel_size, strict=False):
            planes[f"Position{letter}"] = [float(start * step)] * count
            planes[f"Position{letter}Unit"] = [unit] * count
    if export.interval:
        metadata |= {"TimeIncrement": export.interval, "TimeIncrementUnit": "s"}
    if times := export.irregular_times:
        planes["DeltaT"] = np.repeat(times, math.prod(export.shape("ZC"))).tolist()
    if planes:
        metadata["Plane"] = planes
    if export.channel_names and "C" in order:
        metadata["Channel"] = {"Name": list(export.channel_names)}
    return metadata
