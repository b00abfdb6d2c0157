"""What the XML of an OME-TIFF file says."""

import json
import re
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_egomotion.stacks.look import colour_from_hex, display_range, look_fields
from napari_egomotion.stacks.stage import Place, stage_fields
from napari_egomotion.stacks.units import calibration, origin_field, positive, seconds_per

#: The key of the annotation, in JSON, for what OME has no place for.
OWN_KEY = "napari-egomotion"
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ENTITY = re.compile(r"&(?=\w+;)")
_REFERENCE = re.compile(r"&#(?:x0*([0-9a-fA-F]{1,4})|0*([0-9]{1,5}));")


def as_text(text: str) -> str:
    """Spell out the characters that XML cannot hold, as Python does."""
    return _NOT_XML.sub(lambda found: ascii(found[0])[1:-1], text)


def as_name(name: str) -> str:
    """A channel's name without what older releases of tifffile fail to escape in an attribute."""
    return _ENTITY.sub("& ", as_text(name)).replace('"', "'")


def legal_xml(xml: str) -> str:
    """Some programs put a name's control characters into the XML, which then does not parse."""

    def spelled(found: re.Match[str]) -> str:
        character = chr(int(found[1], 16) if found[1] else int(found[2]))
        return as_text(character) if _NOT_XML.match(character) else found[0]

    return as_text(_REFERENCE.sub(spelled, xml))


def ome_root(xml: str | None) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(xml) if xml else None
    except ElementTree.ParseError:
        return None


def own_notes(root: ElementTree.Element | None) -> dict[str, Any]:
    """The annotation that `save` wrote, if any."""
    text = None if root is None else root.findtext(f".//{{*}}M[@K='{OWN_KEY}']")
    try:
        notes = json.loads(text or "{}")
    except ValueError:
        return {}
    return notes if isinstance(notes, dict) else {}


def ome_fields(
    pixels: ElementTree.Element, notes: dict[str, Any], frames: int | None
) -> dict[str, Any]:
    y, x, z = (
        (pixels.get(f"PhysicalSize{letter}"), pixels.get(f"PhysicalSize{letter}Unit", "um"))
        for letter in "YXZ"
    )
    fields = calibration(y, x, z, keep_scale=True)
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name") for channel in channels]
    # The exact names hold only as long as no other program has renamed the channels.
    exact = [str(name) for name in notes.get("names", ())]
    if [as_name(name).split() for name in exact] == [(name or "").split() for name in names]:
        names = [*exact]
    if names and all(names):
        fields["channel_names"] = tuple(names)
    fields |= look_fields(
        _colours=[_colour(channel.get("Color", "")) for channel in channels],
        _ranges=[span and display_range(*span) for span in notes.get("ranges", ())],
    )
    if fov := positive(notes.get("fov")):
        fields["fov"] = fov
    if (plane := pixels.find("{*}Plane")) is not None:
        top, left = ((plane.get(f"Position{a}"), plane.get(f"Position{a}Unit")) for a in "YX")
        if fields.get("unit") or left[1] == "pixel":
            fields |= origin_field(top, left, fields.get("unit"))
    if frames:
        fields["times"] = _times(pixels, frames)
        firsts = {plane.get("TheT"): plane for plane in reversed(pixels.findall("{*}Plane"))}
        planes = (firsts.get(str(t)) for t in range(frames if firsts else 0))
        fields |= stage_fields([_place(x, "Position", fields.get("unit")) for x in planes])
    return fields


def image_places(root: ElementTree.Element | None, unit: str | None) -> list[Place | None]:
    """Where the stage stood for each image that has pixels in TIFF."""
    images = [] if root is None else root.findall("{*}Image")
    return [
        _place(image.find("{*}Pixels/{*}Plane"), "Position", unit)
        or _place(image.find("{*}StageLabel"), "", unit)
        for image in images
        if image.find("{*}Pixels/{*}TiffData") is not None
    ]


def _place(holder: ElementTree.Element | None, prefix: str, unit: str | None) -> Place | None:
    """(y, x), in `unit` if the file says which its own is."""
    if holder is None:
        return None
    y, x = ((holder.get(f"{prefix}{a}"), holder.get(f"{prefix}{a}Unit")) for a in "YX")
    with suppress(ValueError):
        return origin_field(y, x, unit).get("_origin") or (float(str(y[0])), float(str(x[0])))
    return None


def _colour(text: str) -> tuple[float, float, float] | None:
    """OME packs red, green, blue and alpha into a signed integer. Black stands for none."""
    if not re.fullmatch(r"-?[0-9]{1,10}", text):
        return None
    rgb = int(text) % 2**32 >> 8
    return colour_from_hex(f"{rgb:06x}") if rgb else None


def _times(pixels: ElementTree.Element, frames: int) -> np.ndarray | None:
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
