"""Layers that were made from a motion, and follow when a user edits it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.layers import is_output, motion_of, placement
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks.stack import Stack

#: Updates a layer, on the main thread.
Update = Callable[[Any], None]
#: The slow half, for any thread. It changes nothing, so an edit can still be refused.
Follower = Callable[[Motion], Update]

# Kept beside the layers, as their metadata must stay fit to be copied and saved.
FOLLOWERS: WeakKeyDictionary[Layer, Follower] = WeakKeyDictionary()
#: The slow half of making a layer again. Its result puts the new data in, on the main thread.
Remake = Callable[[Motion], Callable[[], None]]
REMAKERS: WeakKeyDictionary[Layer, Remake] = WeakKeyDictionary()


def follow_by_remaking(layer: Layer, remake: Remake) -> None:
    """Have `layer` made again in the background after an edit. Until then it is out of date."""
    REMAKERS[layer] = remake


@dataclass(frozen=True)
class Handover:
    """The layers that hold or show `old`, on their way to an edited motion."""

    old: Motion
    holders: list[Layer]
    followers: list[tuple[Layer, Follower]]
    #: The names of results that have to be made again, such as mosaics.
    stale: list[str]

    @classmethod
    def of(cls, viewer: ViewerModel, old: Motion) -> "Handover":
        layers = [
            layer
            for layer in viewer.layers
            if motion_of(layer) is old or layer.metadata.get("applied_motion") is old
        ]
        stale = [x for x in layers if isinstance(x, Image) and is_output(x) and x not in FOLLOWERS]
        return cls(
            old,
            [layer for layer in layers if layer not in stale],
            [(layer, FOLLOWERS[layer]) for layer in layers if layer in FOLLOWERS],
            [layer.name for layer in stale],
        )

    def prepare(self, new: Motion) -> Callable[[], list[str]]:
        """The slow work, for any thread. Call the result on the main thread: it gives remarks."""
        updates = [(layer, follower(new)) for layer, follower in self.followers]

        def finish() -> list[str]:
            remarks = [f"Make {name} again: it has the earlier motion." for name in self.stale]
            for layer in self.holders:
                for key in ("motion", "applied_motion"):
                    if layer.metadata.get(key) is self.old:
                        layer.metadata[key] = new
            for layer, update in updates:
                try:
                    update(layer)
                except ValueError as error:  # Such as a point that was added past the last frame.
                    layer.metadata["applied_motion"] = self.old
                    remarks.append(f"{layer.name} did not follow. {error}")
            return remarks

        return finish


class Restabilizer:
    """Follows for a stabilized layer, whose first pixel is the `origin` of `stack`."""

    def __init__(self, stack: Stack, options: dict[str, Any], origin: tuple[int, int]) -> None:
        self.stack, self._options, self._origin = stack, options, origin
        self.geometry = {key: value for key, value in options.items() if key != "interpolation"}

    def __call__(self, motion: Motion) -> Update:
        data = stabilize(self.stack, motion, **self._options)
        origin = correction(motion, **self.geometry).origin

        def update(layer: Image) -> None:
            moved = np.subtract(origin, self._origin).tolist()
            start = dict(zip(map(self.stack.axes.index, "YX"), moved, strict=True))
            layer.translate = placement(layer, start)["translate"]
            layer.data, self._origin = data, origin

        return update
