"""Writing OME-Zarr 0.4, which most programs read, or 0.5."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.choices import OME_VERSIONS, check_choice
from napari_egomotion.files.carried import Carried, carried
from napari_egomotion.files.export import Export
from napari_egomotion.files.zarr.zarr_metadata import OWN_KEY
from napari_egomotion.stacks.look import colour_as_hex

_CHUNK = 1024
_COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
_UNITS = {"nm": "nanometer", "um": "micrometer", "mm": "millimeter", "m": "meter"}
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "FFFFFF"}
_TINTS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def write_zarr(scratch: Path, export: Export, *, ome_version: str | None) -> None:
    import zarr
    from zarr.codecs import BloscCodec

    version = OME_VERSIONS[0] if ome_version is None else ome_version
    check_choice("ome_version", version, OME_VERSIONS)
    is_old = version == "0.4"
    colour = export.sizes().get("S", 1) > 1
    if colour and "C" in export.axes:
        raise export.refusal("OME-Zarr cannot hold both channels and colour. Write an .ome.tif.")
    stored = "".join(a for a in ("TSZYX" if colour else "TCZYX") if a in export.axes)
    outer = stored[:-2].replace("S", "")
    ranges = np.tile([np.inf, -np.inf], (*export.shape("S" if colour else "C"), 1))
    group = zarr.open_group(scratch, mode="w", zarr_format=2 if is_old else 3)
    layout: dict[str, Any] = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    layout["compressors"] = _COMPRESSOR
    if not is_old:
        layout = {"dimension_names": list(stored.replace("S", "C").lower())}
        layout["compressors"] = BloscCodec(cname="lz4", shuffle="shuffle")
    for level in range(len(export.levels)):
        shape = export.shape(stored, level)
        array = group.create_array(
            str(level),
            shape=shape,
            dtype=np.uint8 if export.dtype == bool else export.dtype,
            chunks=(1,) * (len(stored) - 2) + tuple(min(n, _CHUNK) for n in shape[-2:]),
            fill_value=0,
            # So that a missing chunk is known for damage.
            config={"write_empty_chunks": True},
            **layout,
        )
        for plane, top, pixels in export.pieces(outer + "YX" + "S" * colour, level):
            for sample, picture in enumerate(np.moveaxis(pixels, -1, 0) if colour else [pixels]):
                at = {**dict(zip(outer, plane, strict=True)), "S": sample}
                _store(array, tuple(at[a] for a in stored[:-2]), top, picture)
                _widen(ranges[at.get("C", sample)], picture)
    kept = carried(export)
    notes = {
        "colour": colour,
        "times": export.irregular_times,
        "mosaic": export.tiled and "T" not in stored,
        "fov": kept.fov and float(kept.fov),
        "with_colour": [c for c, known in enumerate(kept.colours) if known],
        "with_range": [c for c, known in enumerate(kept.ranges) if known],
    }
    # Version 0.4 repeats its number in each part, and 0.5 gathers the parts under one key.
    each = {"version": version} if is_old else {}
    ome: dict[str, Any] = {"multiscales": [each | _multiscale(export, stored, kept.origin)]}
    if export.is_labels:
        ome["image-label"] = each
    else:
        ome["omero"] = each | {"channels": _channels(export, ranges, colour, kept)}
    group.attrs.update((ome if is_old else {"ome": {"version": version, **ome}}) | {OWN_KEY: notes})


def _store(array: Any, plane: tuple[int, ...], top: int, picture: np.ndarray) -> None:
    # One chunk a call: after an error, zarr would go on writing the others in the background.
    for y in range(0, picture.shape[0], _CHUNK):
        for x in range(0, picture.shape[1], _CHUNK):
            part = picture[y : y + _CHUNK, x : x + _CHUNK]
            array[(*plane, slice(top + y, top + y + len(part)), slice(x, x + _CHUNK))] = part


def _widen(span: np.ndarray, picture: np.ndarray) -> None:
    values = picture[np.isfinite(picture)] if picture.dtype.kind == "f" else picture
    if values.size:
        span[:] = min(span[0], float(values.min())), max(span[1], float(values.max()))


def _multiscale(export: Export, stored: str, origin: tuple[float, float] | None) -> dict[str, Any]:
    length = _UNITS.get(export.unit or "") if export.pixel_size else None
    units = {"T": export.interval and "second", "Z": export.z_step and length}
    units |= dict.fromkeys("YX", length)
    kinds = {"T": "time", "C": "channel", "S": "channel"}
    axes = [
        {"name": a.replace("S", "C").lower(), "type": kinds.get(a, "space")}
        | ({"unit": units[a]} if units.get(a) else {})
        for a in stored
    ]
    pixel = np.array(export.pixel_size or (1.0, 1.0))
    steps = {"T": export.interval, "Z": export.z_step}
    leading = [float(steps.get(a) or 1) for a in stored[:-2]]
    datasets = []
    for level in range(len(export.levels)):
        factor = np.divide(export.shape("YX"), export.shape("YX", level))
        corner = np.array(origin or (0, 0)) + (factor - 1) / 2 * pixel
        moves = [{"type": "scale", "scale": leading + (pixel * factor).tolist()}]
        if export.tiled or origin:
            shift = [0.0] * len(leading) + corner.tolist()
            moves.append({"type": "translation", "translation": shift})
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    name = export.path.stem.removesuffix(".ome")
    return {"name": name, "axes": axes, "datasets": datasets}


def _channels(
    export: Export, ranges: np.ndarray, colour: bool, kept: Carried
) -> list[dict[str, Any]]:
    names = list(_COLOURS) if colour else export.channel_names
    tints = list(_COLOURS.values()) if colour else _TINTS if len(ranges) > 1 else ["FFFFFF"]
    if colour:
        ranges[:] = min(0, ranges[:, 0].min()), ranges[:3, 1].max()
    channels = []
    for c, (low, high) in enumerate(np.where(np.isfinite(ranges), ranges, 0).tolist()):
        high = high if high > low else low + 1
        tint, span = (None, None) if colour else (kept.colours[c], kept.ranges[c])
        start, end = map(float, span or (low, high))
        channels.append(
            {
                "active": not (colour and c == 3),
                "color": colour_as_hex(tint) if tint else tints[c % len(tints)],
                "inverted": kept.inverted,
                "window": {
                    "min": min(low, start),
                    "max": max(high, end),
                    "start": start,
                    "end": end,
                },
            }
            | ({"label": names[c]} if names else {})
        )
    return channels
