"""Layers that were made from a motion: they follow when a user edits it, or say that they lag."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.layers import is_output, placement, source_of
from napari_egomotion.render.correction import correction
from napari_egomotion.render.stabilize import first_pixel, stabilize
from napari_egomotion.stacks.stack import Stack

#: Updates a layer, on the main thread.
Update = Callable[[Any], None]
#: The slow half, for any thread. It changes nothing, so an edit can still be refused.
Follower = Callable[[Motion], Update]
#: The slow half of making a layer again. Its result puts the new data in, on the main thread.
Remake = Callable[[Motion], Callable[[], None]]

OUT_OF_DATE = "(out of date) "
_KEYS = ("motion", "applied_motion")


class _Lag(NamedTuple):
    shown: Motion
    present: Motion


# Kept beside the layers, as their metadata must stay fit to be copied and saved.
FOLLOWERS: WeakKeyDictionary[Layer, Follower] = WeakKeyDictionary()
#: After an edit these are out of date, until they are made again in the background.
REMAKERS: WeakKeyDictionary[Layer, Remake] = WeakKeyDictionary()
_LAGS: WeakKeyDictionary[Layer, _Lag] = WeakKeyDictionary()


def present_motion(viewer: ViewerModel, layer: Layer | None) -> Motion | None:
    """The motion that `layer` holds or was made with, as it has been edited since."""
    if layer is None:
        return None
    if layer in _LAGS:
        return _LAGS[layer].present
    held = (layer.metadata.get(key) for key in _KEYS)
    own = next((motion for motion in held if isinstance(motion, Motion)), None)
    return present_motion(viewer, source_of(viewer, layer)) if own is None else own


def is_measured_again(layer: Layer) -> bool:
    """Whether a result has had its own motion estimated, in a second pass."""
    applied = layer.metadata.get("applied_motion")
    return applied is not None and layer.metadata.get("motion", applied) is not applied


def is_out_of_date(layer: Layer) -> bool:
    return layer in _LAGS


def mark_current(layer: Layer, motion: Motion) -> None:
    """Record that `layer` now shows `motion`."""
    if _LAGS.pop(layer, None):
        layer.name = layer.name.removeprefix(OUT_OF_DATE)
    keys = ["applied_motion"] if is_measured_again(layer) else _KEYS
    layer.metadata.update({key: motion for key in keys if key in layer.metadata})


def _mark_lagging(layer: Layer, old: Motion, new: Motion) -> None:
    shown = _LAGS[layer].shown if layer in _LAGS else old
    if shown is new:
        mark_current(layer, new)
        return
    _LAGS[layer] = _Lag(shown, new)
    # In front, since the layer list cuts long names short.
    layer.name = OUT_OF_DATE + layer.name.removeprefix(OUT_OF_DATE)


@dataclass(frozen=True)
class Handover:
    """The layers that hold or show `old`, on their way to an edited motion."""

    old: Motion
    #: Those whose data does not depend on the motion.
    holders: list[Layer]
    followers: list[tuple[Layer, Follower]]
    #: Results that have to be made again, such as mosaics.
    laggards: list[Layer]

    @classmethod
    def of(cls, viewer: ViewerModel, old: Motion) -> "Handover":
        handover = cls(old, [], [], [])
        for layer in viewer.layers:
            is_concerned = present_motion(viewer, layer) is old
            if is_measured_again(layer) and is_concerned:
                handover.holders.append(layer)
            elif not (is_concerned or layer.metadata.get("applied_motion") is old):
                continue
            elif layer in FOLLOWERS:
                handover.followers.append((layer, FOLLOWERS[layer]))
            # Annotations that were taken back lie on the original, whatever the motion.
            elif is_output(layer) and layer.metadata.get("view") != "original":
                handover.laggards.append(layer)
            else:
                handover.holders.append(layer)
        return handover

    def prepare(self, new: Motion) -> Callable[[], list[str]]:
        """The slow work, for any thread. Call the result on the main thread: it gives remarks."""
        updates = [(layer, follower(new)) for layer, follower in self.followers]

        def finish() -> list[str]:
            for layer in self.holders:
                # A new estimate may have arrived meanwhile.
                layer.metadata.update({k: new for k in _KEYS if layer.metadata.get(k) is self.old})
            for layer in self.laggards:
                _mark_lagging(layer, self.old, new)
            remarks = []
            for layer, update in updates:
                try:
                    update(layer)
                except ValueError as error:  # Such as a point that was added past the last frame.
                    remarks.append(f"{layer.name} did not follow. {error}")
                    _mark_lagging(layer, self.old, new)
                else:
                    mark_current(layer, new)
            return remarks

        return finish


class Restabilizer:
    """Follows for a stabilized layer, whose first pixel is the `origin` of `stack`."""

    def __init__(self, stack: Stack, options: dict[str, Any], origin: dict[int, float]) -> None:
        self.stack, self._options, self._origin = stack, options, origin
        self.geometry = {key: value for key, value in options.items() if key != "interpolation"}

    def __call__(self, motion: Motion) -> Update:
        data = stabilize(self.stack, motion, **self._options)
        origin = first_pixel(self.stack, motion, correction(motion, **self.geometry))

        def update(layer: Image) -> None:
            start = {axis: place - self._origin[axis] for axis, place in origin.items()}
            layer.translate = placement(layer, start)["translate"]
            layer.data, self._origin = data, origin

        return update
