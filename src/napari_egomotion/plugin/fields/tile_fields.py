"""The fields of a tile scan: its grid, and a sketch of where the tiles will be sought."""

from collections.abc import Callable
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox, Label, PushButton
from napari.components import ViewerModel
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPixmap

from napari_egomotion.motion.grid import Grid, Layout
from napari_egomotion.plugin.background import explain
from napari_egomotion.plugin.fields.form import combo_box, set_row_visible
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.io.reader import open_layers
from napari_egomotion.plugin.message import Message, tooltip
from napari_egomotion.sequence.tiles.plan import plan_of

_ORDERS = [
    ("row by row", ("rows", False)),
    ("rows, to and fro", ("rows", True)),
    ("column by column", ("columns", False)),
    ("columns, to and fro", ("columns", True)),
]
#: In pixels of the screen: the sketch's size, and the least side of a tile that shows its number.
_SKETCH, _LEGIBLE = (200, 110), 14


class TileFields:
    def __init__(self, viewer: ViewerModel, picker: StackPicker, say: Callable[..., None]) -> None:
        self._viewer, self._picker, self._say = viewer, picker, say
        #: A loaded layout that is no grid.
        self._other: Layout | None = None
        hint = tooltip("Leave both empty to use the stage's positions or a TileConfiguration.txt.")
        self.rows, self.columns = (
            FloatSpinBox(label=x, max=9999, step=1, tooltip=hint) for x in ("Rows", "Columns")
        )
        for box in self.rows, self.columns:
            box.native.setDecimals(0)
            box.native.setSpecialValueText("from the files")
        self.overlap = FloatSpinBox(
            label="Overlap", value=10, max=95, step=1, tooltip="It may be rough."
        )
        self.overlap.native.setDecimals(1)
        self.overlap.native.setSuffix(" %")
        self.order = combo_box(label="Order", choices=_ORDERS, tooltip="From the top left.")
        self.sketch, self.note = Label(label=""), Message()
        self.open_all = PushButton(
            text="Open the file's tiles",
            tooltip=tooltip("Add all positions of this layer's file, or the tiles of its scenes."),
        )
        self._grid: list[Any] = [self.rows, self.columns, self.overlap, self.order]
        self.fields: list[Any] = [*self._grid, self.sketch, self.note, self.open_all]
        self.open_all.clicked.connect(self._open_all)
        self._is_shown = False
        for field in *self._grid, *picker.fields:
            field.changed.connect(lambda: self.refresh(is_shown=self._is_shown))

    def layout(self) -> Layout | None:
        """One of rows and columns is enough."""
        rows, columns = int(self.rows.value), int(self.columns.value)
        if not (self._is_shown and (rows or columns)):
            return self._other if self._is_shown else None
        count, (order, snake) = len(self._picker.chosen()[1]), self.order.value
        rows, columns = rows or -(-count // columns), columns or -(-count // rows)
        return Grid(rows, columns, overlap=self.overlap.value / 100, order=order, snake=snake)

    def put(self, layout: Layout | None) -> None:
        self._other = None if isinstance(layout, Grid) else layout
        self.rows.value = self.columns.value = 0
        if isinstance(layout, Grid):
            self.overlap.value, self.order.value = (
                100 * layout.overlap,
                (layout.order, layout.snake),
            )
            self.rows.value, self.columns.value = layout.rows, layout.columns

    def refresh(self, *, is_shown: bool) -> None:
        self._is_shown, has_grid = is_shown, bool(self.rows.value or self.columns.value)
        layer, has_sketch = self._picker.layer.value, is_shown and self._draw()
        opened = layer and layer.metadata.get("opened")
        can_open = bool(opened and opened.position != "all" and not has_sketch)
        shown = [True, True, has_grid, has_grid, has_sketch, None, can_open]
        for field, is_needed in zip(self.fields, shown, strict=True):
            if is_needed is not None:
                set_row_visible(field, is_shown and is_needed)
        if not is_shown:
            self.note.say("")

    def _draw(self) -> bool:
        try:
            stack = self._picker.chosen()[1]
            plan = plan_of(stack, self.layout())
        except (ValueError, OSError) as error:
            self.note.say(explain(error) if self._picker.layer.value else "")
            return False
        if plan is None or not plan.is_scaled:
            self.note.say("The tiles will be found by their looks." if plan is None else "")
            return False
        self.note.say(f"{len(stack)} tiles, as {plan.source} has them.")
        places, size = plan.places[:, :0:-1], np.array(stack.frame_shape[::-1])
        scale = np.min((np.array(_SKETCH) - 1) / (np.ptp(places, axis=0) + size))
        (picture := QPixmap(*_SKETCH)).fill(QColor(0, 0, 0, 0))
        painter = QPainter(picture)
        painter.setPen(QColor("#3d9be0"))
        font = painter.font()
        font.setPixelSize(9)
        painter.setFont(font)
        for number, corner in enumerate((places - places.min(axis=0)) * scale):
            painter.drawRect(box := QRectF(*corner, *size * scale))
            if size.min() * scale > _LEGIBLE:
                painter.drawText(box, Qt.AlignmentFlag.AlignCenter, str(number))
        painter.end()
        self.sketch.native.setPixmap(picture)
        return True

    def _open_all(self) -> None:
        source = self._picker.layer.value
        try:
            layers = open_layers(
                list(source.metadata["opened"].paths), "all", f"{source.name} tiles"
            )
        except (ValueError, OSError) as error:
            self._say(explain(error), alert=True)
            return
        source.visible = False
        for data, options, _ in layers:
            self._viewer.add_image(data, **options)
