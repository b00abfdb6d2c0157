"""Calibration, times and channel names from OME and ImageJ TIFF files."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_egomotion.stacks.units import calibration, positive, seconds_per

_CENTIMETRE = 3


def ome_root(xml: str | None) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(xml) if xml else None
    except ElementTree.ParseError:
        return None


def tiff_fields(tiff: Any, position: int, frames: int | None) -> dict[str, Any]:
    """Return what the file says, as fields of a Stack.

    `frames` is the length of the file's own time axis, or None if that is not the stack's.
    """
    series = tiff.series[position]
    fields = _tag_calibration(series.keyframe, tiff.imagej_metadata or {})
    root = ome_root(tiff.ome_metadata) if series.kind == "ome" else None
    if root is not None:
        images = [
            p for p in root.findall("{*}Image/{*}Pixels") if p.find("{*}TiffData") is not None
        ]
        if len(images) == len(tiff.series):
            fields |= _ome_fields(images[position], frames)
    elif tiff.imagej_metadata:
        fields |= _imagej_fields(tiff.imagej_metadata, series, frames)
    return fields


def _tag_calibration(page: Any, imagej: dict) -> dict[str, Any]:
    steps = []
    for tag in ("YResolution", "XResolution"):
        ratio = page.tags.valueof(tag)
        if not (isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio)):
            return {}
        steps.append(ratio[1] / ratio[0])
    # Dots per inch are a printer's setting, and say nothing of the scene.
    metric = page.tags.valueof("ResolutionUnit") == _CENTIMETRE and steps[1] < 0.01
    unit = imagej.get("unit") or ("cm" if metric else None)
    return calibration(
        (steps[0], imagej.get("yunit", unit)),
        (steps[1], unit),
        # ImageJ leaves out a spacing of 1.
        (imagej.get("spacing", 1 if imagej.get("unit") else None), imagej.get("zunit", unit)),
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
    return fields


def _ome_fields(pixels: ElementTree.Element, frames: int | None) -> dict[str, Any]:
    y, x, z = (
        (pixels.get(f"PhysicalSize{letter}"), pixels.get(f"PhysicalSize{letter}Unit", "um"))
        for letter in "YXZ"
    )
    fields = calibration(y, x, z)
    names = [channel.get("Name") for channel in pixels.findall("{*}Channel")]
    if names and all(names):
        fields["channel_names"] = tuple(names)
    if frames:
        fields["times"] = _ome_times(pixels, frames)
    return fields


def _ome_times(pixels: ElementTree.Element, frames: int) -> np.ndarray | None:
    """The recorded time of each frame's first plane, or else the nominal interval."""
    times = np.full(frames, np.nan)
    for plane in pixels.findall("{*}Plane"):
        try:
            t, delta = int(plane.attrib["TheT"]), float(plane.attrib["DeltaT"])
            delta *= seconds_per(plane.get("DeltaTUnit", "s")) or np.nan
            times[t] = np.fmin(times[t], delta)
        except (KeyError, ValueError, IndexError):
            continue
    if np.isfinite(times).all() and (np.diff(times) >= 0).all() and times[-1] > times[0]:
        return times - times[0]
    interval = positive(pixels.get("TimeIncrement"))
    seconds = seconds_per(pixels.get("TimeIncrementUnit", "s"))
    return np.arange(frames) * interval * seconds if interval and seconds else None
