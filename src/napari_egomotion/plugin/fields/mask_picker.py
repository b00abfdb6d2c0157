"""The fields that choose a mask, and the mask that they make."""

from dataclasses import dataclass, replace

import numpy as np
from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.layers.clock import Clock
from napari_egomotion.plugin.layers.layers import placement
from napari_egomotion.plugin.layers.marks import LabelMarks, Marks, ShapeMarks
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.stacks.stack import Stack

IGNORE, LOOK = "what to ignore", "where to look"


@dataclass(frozen=True)
class DrawnMask:
    """A drawing over a stack of `length` frames, with the frame `on_show` when it was chosen."""

    marks: Marks
    ignore: bool
    on_show: int
    length: int

    def resolve(self, settings: Settings, progress: Progress) -> tuple[np.ndarray, Settings]:
        """True where to look, and the settings under which that lies where it was drawn."""
        name, frames = self.marks.name, self.marks.frames(progress)
        if not frames:
            raise ValueError(f"The mask {name} is empty. Draw on it, or set Mask to none.")
        pieces = list(range(len(frames)))
        if settings.mask_follows == "sample":
            reference = self._reference(frames, settings.reference)
            pieces = [piece for piece in pieces if frames[piece] in (None, reference)]
            settings = replace(settings, reference=reference)
        marked = self.marks.draw(pieces, progress)
        if not marked.any():
            raise ValueError(f"The mask {name} marks no pixel of the picture. Draw it over one.")
        if self.ignore and marked.all():
            raise ValueError(f"The mask {name} ignores the whole picture. Draw a smaller one.")
        return marked != self.ignore, settings

    def _reference(self, frames: list[int | None], given: int | None) -> int:
        """A mask follows the sample from the reference, so that is the frame it was drawn on."""
        name, drawn = self.marks.name, sorted({t for t in frames if t is not None})
        if not drawn:
            return min(max(self.on_show, 0), self.length - 1) if given is None else given
        inside = [t for t in drawn if 0 <= t < self.length]
        if not inside:
            raise ValueError(f"The mask {name} was drawn on no frame of this stack.")
        if given in inside or (given is None and len(inside) == 1):
            return inside[0] if given is None else given
        if len(inside) == 1:
            raise ValueError(
                f"The mask {name} was drawn on frame {inside[0]}, but follows the sample from the "
                f"reference, frame {given}. Clear Reference, or draw on that frame."
            )
        listed = ", ".join(map(str, inside[:5])) + ", …" * (len(inside) > 5)
        raise ValueError(
            f"The mask {name} was drawn on frames {listed}, and can follow the sample from only "
            "one. Enter that one as Reference, under More options."
        )


class MaskPicker:
    """Three fields: the `layer`, what it `marks`, and what it `follows`."""

    def __init__(self, viewer: ViewerModel, follows: ComboBox) -> None:
        self._viewer, self.follows = viewer, follows
        self.layer = combo_box(
            label="Mask",
            choices=self._drawings,
            tooltip=tooltip(
                "A Shapes or Labels layer, drawn over the original stack and not a stabilized one."
            ),
        )
        self.marks = combo_box(
            label="Mask marks",
            choices=[IGNORE, LOOK],
            tooltip=tooltip("Whether what is drawn is left out, or is all that is measured."),
        )
        follows.tooltip = tooltip(
            "In place: what is drawn on any frame counts on all. "
            "On the sample: it moves along from the frame that it was drawn on, which becomes "
            "the reference. For a layer without a time axis, that is the frame on show."
        )
        self.fields = [self.layer, self.marks, self.follows]

    def chosen(self, image: Image, stack: Stack) -> DrawnMask | None:
        if (layer := self.layer.value) is None:
            return None
        marks = (ShapeMarks if isinstance(layer, Shapes) else LabelMarks)(layer, image, stack)
        on_show = Clock(self._viewer, image, stack.axes.index("T")).frame
        return DrawnMask(marks, self.marks.value == IGNORE, on_show, len(stack))

    def put(self, mask: np.ndarray | None, image: Image, stack: Stack) -> None:
        """Show a mask, which is True where to look, as a layer, and choose that."""
        layer = None
        if mask is not None:
            if mask.shape != stack.frame_shape:
                raise ValueError(f"The mask was left out: it has not the size of {image.name}.")
            picture = [stack.axes.index(axis) for axis in "YX"]
            drawn = mask.transpose(np.argsort(picture)).astype(np.uint8)
            layer = Labels(drawn, name="mask", **placement(image, axes=sorted(picture)))
            self._viewer.add_layer(layer)
            self.marks.value = LOOK
        self.layer.reset_choices()
        self.layer.value = layer

    def _drawings(self, _: object = None) -> list[tuple[str, Layer | None]]:
        layers = [layer for layer in self._viewer.layers if isinstance(layer, Shapes | Labels)]
        return [("none", None), *((layer.name, layer) for layer in layers)]

    def refresh(self, *, unfolded: bool) -> None:
        """Show what there is a use for, once the fields are in their form."""
        set_row_visible(self.layer, unfolded or len(self.layer.choices) > 1)
        for field in (self.marks, self.follows):
            set_row_visible(field, self.layer.value is not None)
