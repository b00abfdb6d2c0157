"""Writing OME-TIFF, tiled and with a pyramid for a mosaic, and ImageJ hyperstacks."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.carried import Carried, carried
from napari_egomotion.files.export import TILE, Export
from napari_egomotion.files.tiff.geotiff_writer import write_geotiff
from napari_egomotion.files.tiff.ome_metadata import OWN_KEY, as_name
from napari_egomotion.files.tiff.tiff_metadata import SIGNED_OFFSET
from napari_egomotion.stacks.look import colour_as_hex, colour_of, table_of

_CLASSIC_TIFF_BYTES = 2**32 - 2**25
_PAGE_OVERHEAD_BYTES = 1024
# Neither format has such pixel types. Labels must stay integers.
_STORED_AS = {"bool": "uint8", "float16": "float32", "int64": "int32", "uint64": "uint32"}
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def write_tiff(scratch: Path, export: Export) -> None:
    """Unless the name asks for OME-TIFF: a map as GeoTIFF, and what ImageJ can hold in its way."""
    import tifffile

    sizes = export.sizes()
    dtype = np.dtype(_STORED_AS.get(export.dtype.name, export.dtype.name))
    colour = sizes.get("S", 1) > 1
    fits = (dtype, sizes["S"]) == (np.uint8, 3) if colour else dtype.name in _IMAGEJ_TYPES
    wants_ome = export.path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if (export.georeference or (export.is_map and export.shape("ZC") == (1, 1))) and not wants_ome:
        write_geotiff(scratch, export, dtype)
        return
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
    kept = carried(export)
    grey = "miniswhite" if kept.inverted else "minisblack"
    options: dict[str, Any] = {"dtype": dtype, "photometric": "rgb" if colour else grey}
    if export.tiled:
        options |= {"tile": (TILE, TILE), "compression": "zlib", "compressionargs": {"level": 1}}
        options["buffersize"] = 32 * 2**20
    height, width = export.pixel_size or (1.0, 1.0)
    if imagej:
        # Past 4 GiB, ImageJ describes only the first page, and the others simply follow it.
        first = {"metadata": _imagej_metadata(export, order, kept), "truncate": large}
        first["resolution"] = (1 / width, 1 / height)
        # ImageJ looks for the table of a lone channel in the palette.
        if len(tables := _tables(kept)) == 1 and not kept.inverted and dtype != np.int16:
            first["colormap"] = tables[0].astype(np.uint16) * 257
            if dtype == np.uint8:
                options["photometric"] = "palette"
    else:
        first = {"metadata": _ome_metadata(export, order, kept)}
        first["resolution"] = (height / width, 1.0)
        first["subifds"] = len(export.levels) - 1 or None
    kind: dict[str, Any] = {"imagej": True} if imagej else {"ome": True, "bigtiff": large}
    with tifffile.TiffWriter(scratch, **kind) as writer:
        for level in range(len(export.levels)):
            writer.write(
                export.segments(order, level, dtype),
                shape=export.shape(order, level),
                resolutionunit="NONE",
                **options,
                **({"subfiletype": 1, "metadata": None} if level else first),
            )


def _imagej_metadata(export: Export, order: str, kept: Carried) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": order}
    if export.pixel_size:
        metadata["unit"] = export.unit or "pixel"
        if "Z" in order:
            # Without a unit of its own, an unknown spacing would read as 1 of the pixels' unit.
            metadata |= {"spacing": export.z_step} if export.z_step else {"zunit": "pixel"}
    if kept.origin:
        pixel = -np.divide(kept.origin, export.pixel_size or 1.0)
        metadata["yorigin"], metadata["xorigin"] = pixel.tolist()
    if export.interval:
        metadata["finterval"] = export.interval
    if kept.fov:
        metadata["fov"] = float(kept.fov)
    if export.channel_names and "C" in order:
        metadata["Labels"] = list(export.channel_names) * math.prod(export.shape("TZ"))
    if "C" in order:
        # tifffile's own default differs between its releases.
        metadata["mode"] = "grayscale"
    if tables := _tables(kept):
        metadata["LUTs"] = tables
        if len(tables) > 1:
            metadata["mode"] = kept.mode or "composite"
    offset = SIGNED_OFFSET * (export.dtype == np.int16)
    ranges = [span and (span[0] + offset, span[1] + offset) for span in kept.ranges]
    if first := ranges[0]:
        metadata["min"], metadata["max"] = map(float, first)
    if any(kept.ranges) and len(kept.ranges) > 1:
        # ImageJ finds a range for itself where it is given (0, 0).
        metadata["Ranges"] = tuple(float(v) for span in ranges for v in span or (0, 0))
    return metadata


def _tables(kept: Carried) -> list[np.ndarray]:
    """The file's own look-up tables, except where a channel has another colour by now."""
    if not any(kept.colours) and all(table is None for table in kept.tables):
        return []
    return [
        table
        if table is not None and colour in (None, colour_of(table))
        else table_of(colour or (1.0, 1.0, 1.0))
        for colour, table in zip(kept.colours, kept.tables, strict=True)
    ]


def _ome_metadata(export: Export, order: str, kept: Carried) -> dict[str, Any]:
    metadata: dict[str, Any] = {"axes": order}
    planes: dict[str, list] = {}
    unit = export.unit.replace("um", "µm") if export.unit and export.pixel_size else "pixel"
    if export.pixel_size:
        for letter, step in zip("YXZ", (*export.pixel_size, export.z_step), strict=True):
            if step:
                metadata[f"PhysicalSize{letter}"] = float(step)
                metadata[f"PhysicalSize{letter}Unit"] = unit
    count = math.prod(export.shape("TZC"))
    for letter, start in zip("YX", kept.origin or (), strict=False):
        planes[f"Position{letter}"] = [float(start)] * count
        planes[f"Position{letter}Unit"] = [unit] * count
    if export.interval:
        metadata |= {"TimeIncrement": export.interval, "TimeIncrementUnit": "s"}
    if times := export.irregular_times:
        planes["DeltaT"] = np.repeat(times, math.prod(export.shape("ZC"))).tolist()
    if planes:
        metadata["Plane"] = planes
    names = list(export.channel_names or ()) if "C" in order else []
    channels: list[dict[str, Any]] = [{} for _ in kept.colours]
    for channel, name in zip(channels, names, strict=False):
        channel["Name"] = as_name(name)
    for channel, colour in zip(channels, kept.colours, strict=True):
        if colour:
            rgba = bytes.fromhex(colour_as_hex(colour) + "FF")
            channel["Color"] = int.from_bytes(rgba, "big", signed=True)
    if any(channels):
        metadata["Channel"] = channels
    notes = {
        "mosaic": export.tiled and "T" not in order,
        "names": not all(n.isprintable() and as_name(n) == n for n in names) and names,
        "ranges": any(kept.ranges) and [span and [*map(float, span)] for span in kept.ranges],
        "fov": kept.fov and float(kept.fov),
    }
    if notes := {key: value for key, value in notes.items() if value}:
        # tifffile takes text that holds an entity for escaped already.
        metadata["MapAnnotation"] = {OWN_KEY: json.dumps(notes).replace("&", r"\u0026")}
    return metadata
