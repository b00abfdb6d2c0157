"""Layers > Register > Augment."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox, PushButton
from napari.components import ViewerModel
from napari.layers import Image, Shapes
from qtpy.QtWidgets import QFileDialog

from napari_egomotion.choices import FOLLOWS
from napari_egomotion.plugin.fields.form import check_box, combo_box, set_row_visible
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.runner import Task
from napari_egomotion.plugin.layers.clock import Clock
from napari_egomotion.plugin.layers.layers import placement, show_only
from napari_egomotion.plugin.layers.marks import ShapeMarks
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.results.origin import with_origin
from napari_egomotion.plugin.results.outcome import Made
from napari_egomotion.plugin.results.poster_layer import (
    Augmented,
    describe_poster,
    prepare_poster,
    show_poster,
)
from napari_egomotion.plugin.widgets.run_form import RunForm
from napari_egomotion.render.poster.placement import checked_corners, upright
from napari_egomotion.render.poster.poster_pixels import read_poster
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.stack import Stack

_PICTURES = "Pictures (*.png *.jpg *.jpeg *.tif *.tiff *.bmp *.webp);;All files (*)"
_HOW_TO_DRAW = "Drag a rectangle on any frame, or choose the polygon tool and click four corners."
_NO_POSTER = "There is no poster yet. Press Open poster, or add a picture's layer."
#: The width of the corners' outline, as a share of the picture's longer side.
_OUTLINE_WIDTH = 1 / 150


class _Outlines(ShapeMarks):
    def outline(self, index: int) -> tuple[np.ndarray, int | None]:
        """A shape's (row, column) corners in the image's pixels, and its frame if it has one."""
        points = self._outlines[index]
        corners = (points @ self._linear.T + self._offset)[:, self._plane]
        # The double click that ends a polygon may repeat its last corner.
        distinct = (corners != np.roll(corners, 1, axis=0)).any(axis=1)
        return corners[distinct], self._frame_at(points[0])


class AugmentWidget(RunForm):
    """Puts a poster between four drawn corners, where it stays as the camera moves."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, "Augment")
        self._files: list[Path] = []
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
        self.lay_out(
            [self.motions.choice, self.corners, self.draw_button, self.poster, self.open_button],
            more=[self.turn, self.opacity, self.follow, self.occlusion, self.motions.load_button],
        )
        self.draw_button.clicked.connect(self._draw)
        self.open_button.clicked.connect(self._open)

    def _refresh(self) -> None:
        for field in (self.corners, self.poster):
            set_row_visible(field, bool(field.choices))
        if self.poster.choices and self.runner.message.text() == _NO_POSTER:
            self.runner.forget_outcome()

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
        try:
            image, stack = self.picker.chosen()
        except ValueError as error:
            self.runner.message.say(str(error), alert=True)
            return
        self._add_corners(image, stack).mode = "add_rectangle"
        self.runner.message.say(_HOW_TO_DRAW)

    def _add_corners(self, image: Image, stack: Stack) -> Shapes:
        # Over a stabilized layer, the corners would seem to lie where they do not.
        show_only(self._viewer, image, image)
        self._hide_poster()
        shapes = Shapes(
            name=f"{image.name} corners",
            ndim=image.ndim,
            opacity=1.0,
            **placement(image),
        )
        shapes.current_face_color, shapes.current_edge_color = "#ffff0030", "yellow"
        shapes.current_edge_width = max(1, round(max(stack.frame_shape) * _OUTLINE_WIDTH))
        self._viewer.add_layer(shapes)
        self.reset_choices()
        self.corners.value = shapes
        return shapes

    def _open(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self, "Open a poster", "", _PICTURES)
        if name:
            self._choose_file(Path(name))
            self.runner.forget_outcome()

    def _choose_file(self, path: Path) -> None:
        if path not in self._files:
            self._files.append(path)
        self.reset_choices()
        self.poster.value = path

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

    def run_settings(self) -> RunSettings:
        layer, stack = self.picker.chosen()
        corners, frame = self._drawn(layer, stack)
        if (poster := self.poster.value) is None:
            raise ValueError(_NO_POSTER)
        options = {
            "poster": poster,
            "corners": corners,
            "frame": frame,
            "opacity": self.opacity.value,
            "follow": self.follow.value,
            "occlusion": self.occlusion.value,
            # The poster looks right under the layer's contrast.
            "limits": None if stack.data.dtype == np.uint8 else tuple(layer.contrast_limits),
        }
        run = replace(self.motions.measuring(), render="augment", options=options)
        return with_origin(run, layer, {layer: stack})

    def _put(self, run: RunSettings) -> None:
        self.motions.put(run)
        options = self._options_for("augment", run)
        for name in ("opacity", "follow", "occlusion"):
            getattr(self, name).value = options[name]
        self._choose_file(Path(options["poster"]))
        layer, stack = self.picker.chosen()
        corners = np.asarray(options["corners"], float)
        points = np.zeros((len(corners), layer.ndim))
        points[:, [stack.axes.index(axis) for axis in "YX"]] = corners
        points[:, stack.axes.index("T")] = options["frame"] or 0
        self._add_corners(layer, stack).add_polygons(points)
        self.turn.value = int(np.linalg.norm(upright(corners) - corners[0], axis=1).argmin())

    def _task(self) -> Task:
        (layer, stack), run, shapes = self.picker.chosen(), self.run_settings(), self.corners.value
        # A bad file is reported now, and not after the estimate.
        read_poster(run.options["poster"])

        def finish(result: Augmented, remarks: str) -> None:
            added = show_poster(self._viewer, layer, result, run)
            self._hide_poster()
            shapes.visible = False
            remarks = f"{remarks} {result.remark}".strip()
            self.outcome.announce(Made([added], {layer: stack}, remarks, describe_poster))

        work = partial(prepare_poster, stack, run.options)
        return self.motions.task(layer, {layer: stack}, work, finish, "Placing the poster…")
