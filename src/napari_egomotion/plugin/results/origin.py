"""Which film a run is about, as a script would open it."""

from dataclasses import replace
from pathlib import Path

from napari.layers import Image

from napari_egomotion.plugin.layers.layers import Opened
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.stack import Stack


def with_origin(run: RunSettings, layer: Image, stacks: dict[Image, Stack]) -> RunSettings:
    """The run with the files of `layer`, if `stacks` are all that they hold, or with its name."""
    opened, axes = layer.metadata.get("opened"), stacks[layer].axes
    if isinstance(opened, Opened) and _are_as_opened(opened, stacks):
        paths = tuple(Path(path).absolute() for path in opened.paths)
        return replace(
            run,
            path=paths if len(paths) > 1 else paths[0],
            position=opened.position,
            axes=None if axes == layer.metadata["stack"].axes else axes,
        )
    alone = f"It covers the layer {layer.name}, and not the other channels." * (len(stacks) > 1)
    return replace(run, layer=layer.name, axes=axes, caveat=f"{run.caveat} {alone}".strip())


def _are_as_opened(opened: Opened, stacks: dict[Image, Stack]) -> bool:
    return len(stacks) == opened.channels and all(
        layer.metadata.get("opened") == opened._replace(channel=channel)
        and isinstance(read := layer.metadata.get("stack"), Stack)
        and read.data is layer.data
        and (len(stacks) == 1 or read.axes == stack.axes)
        for channel, (layer, stack) in enumerate(stacks.items())
    )
