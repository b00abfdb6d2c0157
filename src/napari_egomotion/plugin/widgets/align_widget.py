"""Layers > Register > Align."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from magicgui.widgets import PushButton
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks
from qtpy.QtWidgets import QFileDialog, QHBoxLayout, QPushButton, QWidget

from napari_egomotion.alignment.align import ALIGNING, measure
from napari_egomotion.alignment.alignment import ENDING, Alignment
from napari_egomotion.alignment.sides import Side
from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.files.opening import as_labelled_image
from napari_egomotion.files.saving import check_destination, save
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.fields.form import Fold, Form, check_box, combo_box, text_field
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.layers.layers import add_output, is_output, placement, unproxied
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.results.aligned_layers import (
    add_aligned,
    checkered,
    in_pixels_of,
    on_image,
    picture_axes,
)
from napari_egomotion.plugin.saving.destination import FileType, beside, completed, proposed_path
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import as_stored

_SIDES = {"Fixed": "#00c8ff", "Moving": "#ffa000"}
_TYPES = (
    FileType("OME-TIFF", ".ome.tif"),
    FileType("ImageJ TIFF", ".tif"),
    FileType("OME-Zarr", ".zarr"),
)


class _Result(NamedTuple):
    alignment: Alignment
    fixed: Image
    moving: Image
    layer: Image


class AlignWidget(Form):
    """Brings one Image layer onto another."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = viewer = unproxied(napari_viewer)
        self._result: _Result | None = None
        self._board: Image | None = None
        self._clicks: list[Points] = []
        self.fixed = combo_box(label="Fixed", choices=self._images, tooltip="It stays as it is.")
        self.moving = combo_box(
            label="Moving", choices=self._images, tooltip="It is brought onto the fixed image."
        )
        self.model = combo_box(
            label="Model",
            choices=ALIGNING,
            value="affine",
            tooltip=tooltip(
                "How the moving image may change. Rigid holds in the layers' units. The 3d "
                "models align volumes."
            ),
        )
        self.nonrigid = check_box(
            label="Non-rigid", tooltip="Also bend it, smoothly and without folds."
        )
        self.view = combo_box(
            label="Show",
            choices=["overlay", "checkerboard", "aligned alone"],
            tooltip="How the result is laid over the fixed image.",
        )
        self.landmarks = PushButton(
            text="Click landmarks",
            tooltip=tooltip(
                "Add a Points layer for each image. Click three places or more in each, in the "
                "same order, and press Refine."
            ),
        )
        self.channels = [
            text_field(
                "their sum", label=f"{side} channel", tooltip="Its name, or its number from 0."
            )
            for side in _SIDES
        ]
        self.as_given = check_box(
            label="As given",
            tooltip=tooltip("Refine takes the landmarks, or the layer's place, as they are."),
        )
        self.other = combo_box(
            label="Also move",
            choices=self._others,
            tooltip=tooltip(
                "Another channel, or labels, points, shapes or tracks of the moving image."
            ),
        )
        self.move_too = PushButton(text="Move it too", tooltip="Add an aligned copy of that layer.")
        self.load = PushButton(
            text="Load alignment…", tooltip="Apply one that was saved for the same set-up."
        )
        self.runner = Runner(viewer, "Align", partial(self._task, search=True))
        self.refine, self.save = QPushButton("Refine"), QPushButton("Save…")
        self.refine.setToolTip(
            tooltip("Start from the landmarks, or from where you have dragged the moving layer.")
        )
        self.save.setToolTip(tooltip("Write the aligned image, and the alignment beside it."))
        self.runner.add_row(row := QWidget())
        layout = QHBoxLayout(row)
        layout.setContentsMargins(0, 0, 0, 0)
        for button in self.refine, self.save:
            layout.addWidget(button)
        more = Fold([*self.channels, self.as_given, self.other, self.move_too, self.load])
        fields: list[Any] = [self.fixed, self.moving, self.model, self.nonrigid, self.view]
        super().__init__([*fields, self.landmarks, more], self.runner)
        self._on_click(self.refine, partial(self._task, search=False))
        self._on_click(self.save, self._saving)
        self._on_click(self.load.native, self._loading)
        self._on_click(self.move_too.native, self._move_other)
        self._on_click(self.landmarks.native, self._add_clicks)
        self.view.changed.connect(self._show)
        self.reset_choices()

    def _on_click(self, button: QPushButton, prepare: Callable[[], Task | None]) -> None:
        button.clicked.connect(lambda: self.runner.start_if_idle(prepare))

    def reset_choices(self, *_: object) -> None:
        super().reset_choices()
        if self.moving.value is self.fixed.value and len(self.moving.choices) > 1:
            self.moving.value = next(x for x in self.moving.choices if x is not self.fixed.value)
        if self._result and any(x not in self._viewer.layers for x in self._result[1:]):
            self._result = None
        self.save.setEnabled(self._result is not None)
        self.move_too.enabled = self._result is not None

    def _images(self, _: object = None) -> list[tuple[str, Layer]]:
        images = (x for x in self._viewer.layers if isinstance(x, Image))
        return [(x.name, x) for x in images if "alignment" not in x.metadata]

    def _others(self, _: object = None) -> list[tuple[str, Layer]]:
        kinds = Image | Labels | Points | Shapes | Tracks
        return [
            (x.name, x) for x in self._viewer.layers if isinstance(x, kinds) and not is_output(x)
        ]

    def _chosen(self) -> tuple[Image, Image]:
        if self.fixed.value is self.moving.value:
            raise ValueError(
                "Choose two different Image layers, or try File > Open Sample > Egomotion > "
                "Two stains."
            )
        return self.fixed.value, self.moving.value

    @property
    def _dimensions(self) -> int:
        return 2 + (self.model.value in VOLUME_MODELS)

    def _add_clicks(self) -> None:
        images, count = self._chosen(), self._dimensions
        self._clicks = [x for x in self._clicks if x in self._viewer.layers and x.ndim == count]
        if len(self._clicks) < 2:
            self._clicks = [
                self._viewer.add_points(
                    ndim=count,
                    name=f"{side} landmarks",
                    face_color=colour,
                    size=max(as_labelled_image(image).frame_shape) / 60,
                    **placement(image, axes=picture_axes(image, count)),
                )
                for (side, colour), image in zip(_SIDES.items(), images, strict=True)
            ]
            self._viewer.layers.selection.events.active.connect(self._show_clicked)
        for points in self._clicks:
            points.mode = "add"
        self._viewer.layers.selection.active = self._clicks[0]
        self._show_clicked()
        self.runner.message.say(
            "Click three places or more. Then select the layer Moving landmarks, click the same "
            "places in the same order, and press Refine."
        )

    def _show_clicked(self) -> None:
        """Each image shows alone while its own landmarks are selected."""
        if (active := self._viewer.layers.selection.active) in self._clicks:
            image = (self.fixed, self.moving)[self._clicks.index(active)].value
            for layer in self._viewer.layers:
                if isinstance(layer, Image) or layer in self._clicks:
                    layer.visible = layer is image or layer is active

    def _task(self, *, search: bool) -> Task:
        layers, points = self._chosen(), None
        texts = [field.value.strip() for field in self.channels]
        channels = [int(text) if text.isdecimal() else text or None for text in texts]
        sides = list(map(Side.of, layers, channels, ("fixed", "moving"), [self.model.value] * 2))
        clicks = [x for x in self._clicks if x in self._viewer.layers]
        if not search and len(clicks) == 2 and any(len(x.data) for x in clicks):
            if len(clicks[0].data) != len(clicks[1].data):
                counts = " and ".join(str(len(x.data)) for x in clicks)
                raise ValueError(f"The two images have {counts} landmarks. Click each in both.")
            points = [
                on_image(x.data, x, image, self._dimensions)[:, -self._dimensions :]
                for x, image in zip(clicks, layers, strict=True)
            ]
        work = partial(
            measure,
            sides[0],
            sides[1],
            self.model.value,
            nonrigid=self.nonrigid.value,
            landmarks=points,
            refine=search or not self.as_given.value,
            search=search,
        )
        return self._applying(layers, lambda progress: work(progress=progress))

    def _loading(self) -> Task | None:
        layers = self._chosen()
        name, _ = QFileDialog.getOpenFileName(self, "Load alignment", "", "Alignment (*.json)")
        if not name:
            return None
        alignment = Alignment.load(name)
        if as_labelled_image(layers[0]).frame_shape != alignment.fixed_shape[-2:]:
            raise ValueError(
                f"That alignment is for a fixed image of shape {alignment.fixed_shape}."
            )
        return self._applying(layers, lambda _: (alignment, ""))

    def _applying(
        self, layers: tuple[Image, Image], find: Callable[[Progress], tuple[Alignment, str]]
    ) -> Task:
        fixed, moving = layers

        def work(progress: Progress) -> tuple[Alignment, str, Any]:
            alignment, remark = find(progress)
            data = alignment.apply(moving) if alignment.usable else None
            if data is not None:
                # The first tile loads or compiles the resampler, which would freeze the viewer.
                computed(data.blocks[(0,) * data.ndim])
            return alignment, remark, data

        def finish(found: tuple[Alignment, str, Any]) -> None:
            alignment, remark, data = found
            if data is None:
                remark = remark.replace("pass refine=False", "tick As given")
                self.runner.message.say(remark or "That alignment is only a guess.", alert=True)
                return
            layer = add_aligned(self._viewer, moving, fixed, alignment, data)
            self._result = _Result(alignment, fixed, moving, layer)
            self._show()
            self.reset_choices()
            self.runner.message.say(f"{alignment._summary()} {remark}".strip())

        return Task(moving, work, finish, lambda: "Aligning…")

    def _show(self) -> None:
        if self._board in self._viewer.layers:
            self._viewer.layers.remove(self._board)
        if self._result is None:
            return
        alignment, fixed, moving, layer = self._result
        view = self.view.value
        for other in moving, *self._clicks:
            other.visible = False
        fixed.visible, layer.visible = view != "aligned alone", view != "checkerboard"
        # Light adds up well, and a picture on white does not.
        is_light = view == "overlay" and not (fixed.rgb or layer.rgb)
        layer.blending = "additive" if is_light else "translucent"
        layer.opacity = 0.5 if view == "overlay" and not is_light else 1.0
        if not layer.rgb:
            is_alike = view == "overlay" and fixed.colormap.name == moving.colormap.name
            tint = "cyan" if fixed.rgb else "magenta"
            layer.colormap = tint if is_alike else moving.colormap
        if view == "checkerboard":
            data = checkered(layer.data, layer, *layer.contrast_limits)
            held = {"alignment": alignment}
            self._board = add_output(
                self._viewer, layer, data, name="checkerboard", look={"rgb": True}, metadata=held
            )

    def _move_other(self) -> None:
        if self._result is None or (layer := self.other.value) is None:
            return
        alignment, fixed, moving, _ = self._result
        add_aligned(
            self._viewer,
            layer,
            fixed,
            alignment,
            alignment.apply(in_pixels_of(layer, moving, len(alignment.fixed_shape))),
        )
        layer.visible = False

    def _saving(self) -> Task | None:
        if self._result is None:
            return None
        alignment, fixed, moving, layer = self._result
        stack = as_stored(as_labelled_image(moving))
        source = stack.path or moving.source.path
        proposed = proposed_path(source and Path(source), layer.name, _TYPES[0].ending)
        filters = [kind.filter for kind in _TYPES]
        name, chosen = QFileDialog.getSaveFileName(self, "Save", str(proposed), ";;".join(filters))
        if not name:
            return None
        path = completed(
            Path(name), _TYPES[filters.index(chosen) if chosen in filters else 0], proposed
        )
        # The dialog has asked only about the name that it gave.
        replaces, extra = path == Path(name), beside(path, ENDING)
        inputs = stack, fixed.data, fixed.source.path, source
        check_destination(path, inputs, overwrite=replaces)
        check_destination(extra, inputs, overwrite=replaces and path.exists())

        def work(progress: Progress) -> None:
            save(
                path,
                alignment._applied(moving if len(alignment.fixed_shape) == 3 else stack),
                overwrite=replaces,
                progress=progress,
            )
            alignment.save(extra)

        said = f"Wrote {path.name} and {extra.name} in {path.parent}."
        return Task(layer, work, lambda _: self.runner.message.say(said), lambda: "Saving…")
