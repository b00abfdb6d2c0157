"""File > Open Sample."""

from typing import Any

from napari_egomotion.plugin import presets
from napari_egomotion.plugin.layers.layers import image_options
from napari_egomotion.stacks import samples


def drifting_timelapse() -> list[Any]:
    return _layers(samples.drifting_timelapse(), "drifting time-lapse", presets.MICROSCOPE)


def handheld_pan() -> list[Any]:
    return _layers(samples.handheld_pan(), "hand-held pan", presets.HANDHELD)


def drone_survey() -> list[Any]:
    return _layers(samples.drone_survey(), "drone survey", presets.DRONE)


def two_stains() -> list[Any]:
    named = zip(samples.two_stains(), ("stained section", "fluorescence"), strict=True)
    return [
        (
            stack.data,
            {**image_options(stack), "name": name, "metadata": {"picture": stack}},
            "image",
        )
        for stack, name in named
    ]


def _layers(sample: samples.Sample, name: str, preset: str) -> list[Any]:
    options = image_options(sample.stack)
    options["metadata"].update(preset=preset, model=sample.model)
    return [(sample.stack.data, {**options, "name": name}, "image")]
