"""Calibration, times, names and look from the tags of a TIFF file, and from its description."""

from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from napari_egomotion.files.tiff.ome_metadata import image_places, ome_fields, ome_root, own_notes
from napari_egomotion.stacks.look import colour_of, display_range, look_fields
from napari_egomotion.stacks.units import calibration, elapsed, origin_field, positive, seconds_per

#: ImageJ holds int16 as uint16 with this added, and its display ranges count in those.
SIGNED_OFFSET = 32768
_CENTIMETRE = 3
_GEO_METRE = 9001
_MIN_IS_WHITE = 0
_MODES = ("composite", "color", "grayscale")
# What ImageJ gives the channels of a composite that has no tables.
_IMAGEJ_COLOURS = (
    (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0), (1.0, 1.0, 1.0),
    (0.0, 1.0, 1.0), (1.0, 0.0, 1.0), (1.0, 1.0, 0.0),
)  # fmt: skip


def tiff_fields(tiff: Any, position: int, frames: int | None) -> dict[str, Any]:
    """Return what the file says, as fields of a Stack.

    `frames` is the length of the file's own time axis, or None if that is not the stack's.
    """
    series = tiff.series[position]
    fields = tag_calibration(series.keyframe, tiff.imagej_metadata or {})
    # tifffile marks every boolean array as MinIsWhite, without meaning it.
    mask = series.dtype == bool and tiff.is_shaped
    if series.keyframe.tags.valueof("PhotometricInterpretation") == _MIN_IS_WHITE and not mask:
        fields["_inverted"] = True
    root = ome_root(tiff.ome_metadata) if series.kind == "ome" else None
    if root is not None:
        images = [
            p for p in root.findall("{*}Image/{*}Pixels") if p.find("{*}TiffData") is not None
        ]
        if len(images) == len(tiff.series):
            own = ome_fields(images[position], own_notes(root), frames)
            fields = _beside_imagej(own, fields, tiff, series, frames)
    elif imagej := tiff.imagej_metadata:
        fields |= _imagej_fields(imagej, series, frames) | _imagej_look(imagej, series)
        fields |= _imagej_origin(imagej, fields.get("pixel_size") or (1.0, 1.0))
    elif tiff.is_metaseries:
        fields |= _metaseries_fields(tiff, frames)
    elif (geo := tiff.geotiff_metadata) and geo.get("ProjLinearUnitsGeoKey") == _GEO_METRE:
        width, height, *_ = geo.get("ModelPixelScale", (None, None))
        fields |= calibration((height, "m"), (width, "m"))
    return fields


def stage_position(tiff: Any, fields: dict[str, Any]) -> tuple[float, float] | None:
    """The stage's (y, x) for the first plane. `fields` are the file's."""
    page = tiff.pages.first
    told: list[Any] = []
    if isinstance(notes := page.tags.valueof("MicroManagerMetadata"), dict):
        told.append([notes.get(f"{a}PositionUm") for a in "YX"])
    told += filter(None, image_places(ome_root(tiff.ome_metadata), fields.get("unit"))[:1])
    if tiff.is_metaseries:
        told.append([_plane_properties(page).get(f"stage-position-{a}") for a in "yx"])
    for y, x in told:
        with suppress(ValueError):
            return float(str(y)), float(str(x))
    # ImageJ leaves out an origin of zero.
    return fields.get("_origin", (0.0, 0.0) if tiff.is_imagej else None)


def _beside_imagej(
    ome: dict[str, Any], tags: dict[str, Any], tiff: Any, series: Any, frames: int | None
) -> dict[str, Any]:
    """Micro-Manager describes a file twice. What its OME metadata leaves out, ImageJ's may give."""
    if not (imagej := tiff.imagej_metadata):
        return tags | ome
    if "spacing" not in imagej or ome.get("unit", tags.get("unit")) != tags.get("unit"):
        tags = tags | {"z_step": None}
    told = tags | _imagej_fields(imagej, series, frames) | _imagej_look(imagej, series)
    return told | {name: value for name, value in ome.items() if value is not None}


def tag_calibration(page: Any, imagej: dict) -> dict[str, Any]:
    steps = []
    for tag in ("YResolution", "XResolution"):
        ratio = page.tags.valueof(tag)
        if not (isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio)):
            return {}
        steps.append(ratio[1] / ratio[0])
    # Dots per inch are a printer's setting, and say nothing of the scene.
    in_centimetres = page.tags.valueof("ResolutionUnit") == _CENTIMETRE
    unit = imagej.get("unit") or ("um" if in_centimetres and steps[1] < 0.01 else None)
    # Micro-Manager gives ImageJ this pair, which is the only one that ImageJ converts.
    if in_centimetres and unit == "um":
        steps = [step * 1e4 for step in steps]
    # ImageJ leaves out a spacing of 1, and ignores the sign of a stack that was taken downwards.
    spacing = str(imagej.get("spacing", 1 if imagej.get("unit") else "")).removeprefix("-")
    return calibration(
        (steps[0], imagej.get("yunit", unit)),
        (steps[1], unit),
        (spacing, imagej.get("zunit", unit)),
        keep_scale=bool(unit),
    )


def _imagej_fields(imagej: dict, series: Any, frames: int | None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    interval, seconds = positive(imagej.get("finterval")), seconds_per(imagej.get("tunit", "s"))
    if frames and interval and seconds:
        fields["times"] = np.arange(frames) * interval * seconds
    # Slice labels name the channels only where they repeat for every slice and frame.
    labels, channels = imagej.get("Labels"), imagej.get("channels", 1)
    if isinstance(labels, list) and "C" in series.axes:
        names = labels[:channels]
        if len(set(names)) == channels and labels == names * (len(labels) // channels):
            fields["channel_names"] = tuple(names)
    if fov := positive(imagej.get("fov")):
        fields["fov"] = fov
    return fields


def _imagej_origin(imagej: dict, pixel_size: tuple[float, float]) -> dict[str, Any]:
    """ImageJ gives the pixel at which its coordinates are zero."""
    pixel = [imagej.get(key, 0) for key in ("yorigin", "xorigin")]
    if not any(pixel) or not all(isinstance(value, int | float) for value in pixel):
        return {}
    y, x = -np.multiply(pixel, pixel_size)
    return origin_field((y, None), (x, None), None)


def _imagej_look(imagej: dict, series: Any) -> dict[str, Any]:
    if series.keyframe.samplesperpixel > 1:
        return {}
    channels, mode = imagej.get("channels", 1), imagej.get("mode")
    tables, limits = imagej.get("LUTs", []), list(imagej.get("Ranges", ()))
    if isinstance(tables, np.ndarray):
        tables = [tables]
    if channels == 1:
        own = [imagej.get("min"), imagej.get("max")]
        limits = own if display_range(*own) else limits
        if not tables and (palette := series.keyframe.colormap) is not None:
            tables = [(palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)]
    tables = [table if table.shape == (3, 256) else None for table in tables]
    colours = [None if table is None else colour_of(table) for table in tables]
    if not tables and channels > 1 and mode in ("composite", "color"):
        colours = [*_IMAGEJ_COLOURS[:channels]]
    ranges = list(map(display_range, limits[::2], limits[1::2]))
    # A negative limit is a plain value, as earlier releases wrote it.
    if series.dtype == np.int16 and all(span is None or span[0] >= 0 for span in ranges):
        ranges = [span and (span[0] - SIGNED_OFFSET, span[1] - SIGNED_OFFSET) for span in ranges]
    fields = look_fields(_colours=colours, _ranges=ranges, _tables=tables)
    return fields | ({"_mode": mode} if tables and mode in _MODES else {})


def _metaseries_fields(tiff: Any, frames: int | None) -> dict[str, Any]:
    """MetaMorph and MetaXpress describe each plane in XML of their own."""
    plane, fields = _plane_properties(tiff.pages.first), {}
    if plane.get("spatial-calibration-state") == "on":
        unit = plane.get("spatial-calibration-units")
        y, x = ((plane.get(f"spatial-calibration-{a}"), unit) for a in "yx")
        fields = calibration(y, x)
    if frames == len(tiff.pages):
        fields["times"] = elapsed([_time_acquired(page.aspage()) for page in tiff.pages])
    return fields


def _time_acquired(page: Any) -> datetime | None:
    """When the plane of a MetaSeries file was taken."""
    text = _plane_properties(page).get("acquisition-time-local", "")
    whole, _, milliseconds = text.partition(".")
    try:
        moment = datetime.strptime(whole, "%Y%m%d %H:%M:%S")
        # They are a count, which is not always padded with zeros.
        return moment.replace(microsecond=1000 * int(milliseconds or 0))
    except ValueError:
        return None


def _plane_properties(page: Any) -> dict[str, str]:
    root = ome_root(page.description)
    found = [] if root is None else root.findall("PlaneInfo/prop")
    return {entry.get("id", ""): entry.get("value", "") for entry in found}
