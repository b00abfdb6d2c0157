"""File > Open Sample."""

from typing import Any

from napari_egomotion.plugin import presets
from napari_egomotion.plugin.layers import image_options
from napari_egomotion.stacks import samples
from napari_egomotion.stacks.stack import Stack


def drifting_timelapse() -> list[Any]:
    return _layers(samples.drifting_timelapse().stack, "drifting time-lapse", presets.MICROSCOPE)


def handheld_pan() -> list[Any]:
    return _layers(samples.handheld_pan().stack, "hand-held pan", presets.HANDHELD)


def drone_survey() -> list[Any]:
    return _layers(samples.drone_survey().stack, "drone survey", presets.DRONE)


def _layers(stack: Stack, name: str, preset: str) -> list[Any]:
    options = image_options(stack)
    options["metadata"]["preset"] = preset
    return [(stack.data, {**options, "name": name}, "image")]
