"""The kinds of footage, each with the model that suits it."""

from pathlib import Path
from typing import Any

from napari.layers import Image

from napari_egomotion.files.formats import TIFF, VIDEO
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.stack import Stack

MICROSCOPE = "Microscope drift"
HANDHELD = "Hand-held video"
DRONE = "Drone survey"
CAMERA = "Camera motion"
MODEL_OF_PRESET = {
    MICROSCOPE: "rigid",
    HANDHELD: "homography",
    DRONE: "homography",
    CAMERA: "camera",
}
#: The options of `correction` with which each kind is stabilized at first.
CORRECTION_OF_PRESET: dict[str, dict[str, Any]] = {
    MICROSCOPE: {},
    HANDHELD: {"smooth": 8.0, "border": "crop", "max_crop": 0.2},
    # A drone soon leaves the ground that the reference frame shows.
    DRONE: {"border": "expand"},
    CAMERA: {},
}

_MICROSCOPE_UNITS = {"nanometer", "micrometer"}


def rendering_of(preset: str) -> RunSettings:
    """The picture that an estimate ends on."""
    if preset == DRONE:
        return RunSettings(render="mosaic")
    return RunSettings(render="stabilize", options=CORRECTION_OF_PRESET[preset])


def guess_preset(layer: Image) -> str:
    """The likeliest preset, from where the layer came from and how it looks."""
    if (named := layer.metadata.get("preset")) in list(MODEL_OF_PRESET):
        return str(named)
    if _MICROSCOPE_UNITS & set(map(str, layer.units)):
        return MICROSCOPE
    stack = layer.metadata.get("stack")
    path = Path((isinstance(stack, Stack) and stack.path) or layer.source.path or "unknown")
    if path.suffix.lower() in VIDEO.endings:
        return HANDHELD
    if not layer.rgb or path.suffix.lower() in TIFF.frame_endings:
        return MICROSCOPE
    photographs = path.is_dir() or path.suffix.lower() in (".jpg", ".jpeg")
    return DRONE if photographs else HANDHELD
