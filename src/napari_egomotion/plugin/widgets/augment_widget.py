"""Layers > Register > Augment."""

from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from magicgui.widgets import FloatSpinBox, PushButton
from napari.components import ViewerModel
from napari.layers import Image, Shapes
from qtpy.QtWidgets import QFileDialog

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.fields.form import Form, check_box, combo_box
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers.clock import Clock
from napari_egomotion.plugin.layers.layers import add_output, placement, show_only, unproxied
from napari_egomotion.plugin.layers.marks import ShapeMarks
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.render.augment import FOLLOWS, augment
from napari_egomotion.render.poster.placement import checked_corners, upright
from napari_egomotion.render.poster.poster_pixels import read_poster
from napari_egomotion.stacks.stack import Stack

_PICTURES = "Pictures (*.png *.jpg *.jpeg *.tif *.tiff *.bmp *.webp);;All files (*)"
_HOW_TO_DRAW = "Drag a rectangle on any frame, or choose the polygon tool and click four corners."


class _Outlines(ShapeMarks):
    def outline(self, index: int) -> tuple[np.ndarray, int | None]:
        """A shape's (row, column) corners in the image's pixels, and its frame if it has one."""
        points = self._outlines[index]
        corners = (points @ self._linear.T + self._offset)[:, self._plane]
        # The double click that ends a polygon may repeat its last corner.
        distinct = (corners != np.roll(corners, 1, axis=0)).any(axis=1)
        return corners[distinct], self._frame_at(points[0])


class AugmentWidget(Form):
    """Puts a poster between four drawn corners, where it stays as the camera moves."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self._files: list[Path] = []
        self.picker = StackPicker(self._viewer)
        self.runner = Runner(self._viewer, "Augment", self._task)
        self.picker.layer.changed.connect(self.runner.forget_outcome)
        self.motions = MotionSource(self._viewer, self.picker, self.runner.message)
        self.corners = combo_box(
            label="Corners",
            choices=self._drawings,
            tooltip=tooltip(
                "A Shapes layer with a rectangle or a polygon of four corners, drawn over the "
                "original stack. Of several, the selected one counts, or else the latest."
            ),
        )
        self.draw_button = PushButton(text="Draw corners", tooltip=tooltip(_HOW_TO_DRAW))
        self.poster = combo_box(
            label="Poster", choices=self._posters, tooltip="A layer with one picture, or a file."
        )
        self.open_button = PushButton(text="Open poster…")
        self.turn = combo_box(
            label="Turn",
            choices=[(f"{90 * quarters}°", quarters) for quarters in range(4)],
            tooltip=tooltip("Clockwise from upright, wherever the drawing was begun."),
        )
        self.opacity = FloatSpinBox(label="Opacity", value=1.0, min=0.0, max=1.0, step=0.05)
        self.follow = combo_box(
            label="Follow",
            choices=FOLLOWS,
            tooltip=tooltip(
                "scene uses the motion as it is. plane measures the surface under the poster, "
                "which takes longer and holds where the scene has depth."
            ),
        )
        self.occlusion = check_box(
            label="Occlusion", tooltip=tooltip("Keep what passes in front of the poster in front.")
        )
        fields = [self.picker.layer, self.picker.axes, *self.motions.fields, self.corners]
        fields += [self.draw_button, self.poster, self.open_button, self.turn, self.opacity]
        super().__init__([*fields, self.follow, self.occlusion], self.runner)
        self.draw_button.clicked.connect(self._draw)
        self.open_button.clicked.connect(self._open)

    def _drawings(self, _: object = None) -> list[tuple[str, Shapes]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Shapes)]

    def _posters(self, _: object = None) -> list[tuple[str, Any]]:
        layers = [
            (layer.name, layer)
            for layer in self._viewer.layers
            if isinstance(layer, Image) and layer.ndim == 2
        ]
        return [*layers, *((f"{path.name} in {path.parent}", path) for path in self._files)]

    def _draw(self) -> None:
        if (image := self.picker.layer.value) is None:
            self.runner.message.say("Open a stack first.", alert=True)
            return
        # Over a stabilized layer, the corners would seem to lie where they do not.
        show_only(self._viewer, image, image)
        self._hide_poster()
        shapes = Shapes(
            name=f"{image.name} corners",
            ndim=image.ndim,
            face_color="transparent",
            edge_color="yellow",
            **placement(image),
        )
        self._viewer.add_layer(shapes)
        shapes.mode = "add_rectangle"
        self.corners.reset_choices()
        self.corners.value = shapes
        self.runner.message.say(_HOW_TO_DRAW)

    def _open(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self, "Open a poster", "", _PICTURES)
        if name:
            if Path(name) not in self._files:
                self._files.append(Path(name))
            self.poster.reset_choices()
            self.poster.value = Path(name)

    def _hide_poster(self) -> None:
        # As a layer it lies over every frame, in the corner.
        if isinstance(self.poster.value, Image):
            self.poster.value.visible = False

    def _drawn(self, layer: Image, stack: Stack) -> tuple[np.ndarray, int]:
        """The corners, clockwise from the poster's top-left, and their frame."""
        shapes = self.corners.value
        if shapes is None or not shapes.nshapes:
            raise ValueError(f"There are no corners yet. Press Draw corners. {_HOW_TO_DRAW}")
        index = max(shapes.selected_data, default=shapes.nshapes - 1)
        kinds = shapes.shape_type
        if {"line", "path"} & set(kinds):
            raise ValueError(f"{shapes.name} holds a line. Delete it. {_HOW_TO_DRAW}")
        outline, frame = _Outlines(shapes, layer, stack).outline(index)
        if len(outline) != 4:
            raise ValueError(
                f"The {kinds[index]} in {shapes.name} does not have four corners. {_HOW_TO_DRAW}"
            )
        if frame is None:
            frame = Clock(self._viewer, layer, stack.axes.index("T")).frame
        corners = np.roll(upright(outline), -self.turn.value, axis=0)
        checked_corners(corners)
        return corners, frame

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        corners, frame = self._drawn(layer, stack)
        if (poster := self.poster.value) is None:
            raise ValueError("There is no poster yet. Press Open poster, or add a picture's layer.")
        # A bad file is reported now, and not after the estimate.
        read_poster(poster)
        options: dict[str, Any] = {
            "opacity": self.opacity.value,
            "follow": self.follow.value,
            "occlusion": self.occlusion.value,
            # The poster looks right under the layer's contrast.
            "limits": None if stack.data.dtype == np.uint8 else tuple(layer.contrast_limits),
        }

        def work(motion: Motion, progress: Progress) -> tuple[da.Array, str]:
            data = augment(
                stack, motion, poster, corners, frame=frame, progress=progress, **options
            )
            # The first frame loads or compiles the painter, which would freeze the viewer.
            data.blocks[(0,) * stack.axes.index("T") + (frame,)].compute()
            return data, _remarks(motion, frame)

        finish = partial(self._finish, layer, stack.axes, self.corners.value)
        return self.motions.task(layer, stack, work, finish, "Placing the poster…")

    def _finish(
        self, source: Image, axes: str, shapes: Shapes, result: tuple[da.Array, str]
    ) -> str:
        data, remarks = result
        name = f"{source.name} augmented"
        added = add_output(self._viewer, source, data, name=name, metadata={"axes": axes})
        show_only(self._viewer, source, added)
        self._hide_poster()
        shapes.visible = False
        return f"Added the layer {added.name}. {remarks}".strip()


def _remarks(motion: Motion, frame: int) -> str:
    own = motion.segments == motion.segments[frame]
    first, last = np.flatnonzero(own)[[0, -1]]
    cut = "" if own.all() else f"Only frames {first} to {last} get it: the rest lie beyond a cut."
    count = np.count_nonzero(own & ~motion.usable)
    guessed = f"Its place is a guess in flagged frames: {count} of {own.sum()}." if count else ""
    return f"{cut} {guessed}".strip()
