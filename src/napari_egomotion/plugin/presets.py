"""The kinds of footage, each with the model that suits it."""

from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from napari_egomotion.files.formats import TIFF, VIDEO
from napari_egomotion.motion.formats.tile_configuration import NAME
from napari_egomotion.motion.settings import PANORAMA, SURVEY, Settings
from napari_egomotion.motion.verdict_text import file_name
from napari_egomotion.plugin.layers.layers import motion_of
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.stack import Stack, whereabouts

MICROSCOPE = "Microscope drift"
HANDHELD = "Hand-held video"
DRONE = "Drone survey"
TILES = "Tile scan"
TURNING = "Panorama"
CAMERA = "Camera motion"
SECTIONS, CHANNELS = "Serial sections", "Colour channels"
PRESET_OF_AXIS = {"Z": SECTIONS, "C": CHANNELS}
MODEL_OF_PRESET = {
    MICROSCOPE: "rigid",
    HANDHELD: "homography",
    DRONE: SURVEY,
    TILES: "translation",
    TURNING: PANORAMA,
    CAMERA: "camera",
    SECTIONS: "rigid",
    CHANNELS: "affine",
}
#: The options of `correction` with which each kind is stabilized at first.
CORRECTION_OF_PRESET: dict[str, dict[str, Any]] = {
    MICROSCOPE: {},
    HANDHELD: {"smooth": 8.0, "border": "crop", "max_crop": 0.2},
    # A drone soon leaves the ground that the reference frame shows.
    DRONE: {"border": "expand"},
    TILES: {"border": "expand"},
    TURNING: {},
    CAMERA: {},
    # Locking would take a slanted structure for motion, and twist the stack to straighten it.
    SECTIONS: {"smooth": 5.0},
    CHANNELS: {},
}

_MICROSCOPE_UNITS = {"nanometer", "micrometer"}


def settings_of(preset: str) -> Settings:
    along = next((axis for axis, name in PRESET_OF_AXIS.items() if name == preset), "T")
    against = "all" if preset == TILES else "keyframes"
    return Settings(MODEL_OF_PRESET[preset], against=against, along=along)


def rendering_of(preset: str) -> RunSettings:
    """The picture that an estimate ends on."""
    if preset in (DRONE, TILES, TURNING):
        return RunSettings(render="mosaic")
    return RunSettings(render="stabilize", options=CORRECTION_OF_PRESET[preset])


def guess_preset(layer: Image) -> str:
    """The likeliest preset, from where the layer came from and how it looks."""
    if (named := layer.metadata.get("preset")) in list(MODEL_OF_PRESET):
        return str(named)
    if (motion := motion_of(layer)) and motion.settings.along in PRESET_OF_AXIS:
        return PRESET_OF_AXIS[motion.settings.along]
    stack = layer.metadata.get("stack")
    if isinstance(stack, Stack) and _is_tile_scan(stack):
        return TILES
    if _MICROSCOPE_UNITS & set(map(str, layer.units)):
        return MICROSCOPE
    if has_gps(layer):
        return DRONE
    path = Path((isinstance(stack, Stack) and stack.path) or layer.source.path or "unknown")
    if path.suffix.lower() in VIDEO.endings:
        return HANDHELD
    if not layer.rgb or path.suffix.lower() in TIFF.frame_endings:
        return MICROSCOPE
    # Without GPS, photographs are likelier to be a panorama. A microscope states no lens.
    first = Path((isinstance(stack, Stack) and file_name(stack, 0)) or path)
    if first.suffix.lower() in (".jpg", ".jpeg") or (isinstance(stack, Stack) and stack.fov):
        return TURNING
    return TILES if path.is_dir() else HANDHELD


def has_gps(layer: Image) -> bool:
    stack = layer.metadata.get("stack")
    return isinstance(stack, Stack) and whereabouts(stack).epsg is not None


def _is_tile_scan(stack: Stack) -> bool:
    """Whether it says so, or the stage mostly moved by a good part of the view in a step."""
    if "P" in stack.axes or (stack.path and (stack.path / NAME).is_file()):
        return True
    _, places, epsg, _ = whereabouts(stack)
    if places is None or epsg is not None or stack.pixel_size is None:
        return False
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    return bool(np.mean(steps > np.multiply(stack.pixel_size, stack.frame_shape).min() / 4) > 0.5)
