"""From any layer that we made to its motion, its frames and its stabilized layer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import is_in_order
from napari_egomotion.plugin.layers.annotations import stabilized_layer
from napari_egomotion.plugin.layers.clock import Clock
from napari_egomotion.plugin.layers.following import (
    FOLLOWERS,
    Restabilizer,
    is_measured_again,
    present_motion,
)
from napari_egomotion.plugin.layers.layers import is_output, source_name, source_of
from napari_egomotion.plugin.presets import CORRECTION_OF_PRESET, DRONE, guess_preset
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.stacks.stack import Stack


@dataclass(frozen=True)
class Film:
    """A stack before and after. It holds no layer, so any thread may use it."""

    stack: Stack
    motion: Motion
    #: The options of `correction`.
    geometry: dict[str, Any]
    stabilized: Any = None

    @cached_property
    def applied(self) -> Correction:
        return correction(self.motion, **self.geometry)

    @cached_property
    def after(self) -> Any:
        if self.stabilized is not None:
            return self.stabilized
        return stabilize(self.stack, self.motion, **self.geometry)

    @property
    def kept_shape(self) -> Shape | None:
        """That of the stabilized layer's frames, if there is such a layer."""
        if self.stabilized is None:
            return None
        rows, columns = (self.stabilized.shape[self.stack.axes.index(axis)] for axis in "YX")
        return rows, columns


@dataclass(frozen=True)
class Subject:
    """What the Motion dock is about. A mosaic whose frames were deleted has only its motion."""

    layer: Layer
    name: str
    motion: Motion
    #: The layer that was measured.
    source: Image | None
    #: The stabilized layer or else the source, with its film and its time.
    image: Image | None = None
    film: Film | None = None
    clock: Clock | None = None
    is_survey: bool = False


def subject_of(viewer: ViewerModel, layer: Layer) -> Subject | None:
    motion = present_motion(viewer, layer)
    if motion is None:
        return None
    kin = [x for x in viewer.layers if isinstance(x, Image) and present_motion(viewer, x) is motion]
    source = layer if layer.metadata.get("motion") is motion else None
    if is_output(layer) and not is_measured_again(layer):
        source = source_of(viewer, layer)
    if not isinstance(source, Image):
        source = next((x for x in kin if not is_output(x)), None)
    image = stabilized_layer(viewer, lambda x: x is layer and x is not source)
    image = image or stabilized_layer(viewer, lambda x: x in kin and source_of(viewer, x) is source)
    name = source_name(viewer, image or layer) if source is None else source.name
    if image is not None:
        film = film_of(image)
    elif source is not None:
        image, stack = (
            source,
            as_stack(source, source.metadata.get("axes"), along=motion.settings.along),
        )
        film = Film(stack, motion, CORRECTION_OF_PRESET[guess_preset(source)])
    else:
        return Subject(layer, name, motion, None)
    clock = Clock(viewer, image, film.stack.axes.index("T"))
    # The drone preset ends on a mosaic, whatever the layer was taken for.
    is_survey = "mosaic" in layer.metadata or (source is not None and guess_preset(source) == DRONE)
    is_survey |= not is_in_order(motion)
    is_survey &= motion.settings.model not in CAMERA_MODELS
    return Subject(layer, name, motion, source, image, film, clock, is_survey)


def film_of(stabilized: Image) -> Film:
    follower = FOLLOWERS[stabilized]
    assert isinstance(follower, Restabilizer)
    motion = stabilized.metadata["applied_motion"]
    return Film(follower.stack, motion, follower.geometry, stabilized.data)
