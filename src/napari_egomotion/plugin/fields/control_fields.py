"""A survey's control points: their file, and clicking them on the photographs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from magicgui.widgets import FileEdit, PushButton
from napari.components import ViewerModel
from napari.layers import Points
from qtpy.QtWidgets import QFileDialog, QInputDialog

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.motion.formats.control_points import coordinate_system
from napari_egomotion.motion.verdict_text import file_name
from napari_egomotion.plugin.fields.form import set_row_visible, text_field
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.layers.layers import placement, show_only
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.stacks.stack import whereabouts

_CLICK, _SAVE = "Click control points", "Save the clicked points…"


class ControlFields:
    def __init__(self, viewer: ViewerModel, picker: StackPicker, say: Callable[..., None]) -> None:
        self._viewer, self._picker, self._say = viewer, picker, say
        self.points: Points | None = None
        self._is_shown = False
        self.file = FileEdit(
            label="Control points",
            filter="*.txt",
            tooltip=tooltip("OpenDroneMap's gcp_list.txt. It may be left empty."),
        )
        self.system = text_field(
            "such as EPSG:32632",
            label="Coordinates in",
            tooltip="The system of the coordinates that you type.",
        )
        self.button = PushButton(
            text=_CLICK,
            tooltip=tooltip(
                "Click each point in two photographs or more, and type its coordinates."
            ),
        )
        self.fields = [self.file, self.system, self.button]
        self.button.clicked.connect(self._press)
        viewer.layers.events.removed.connect(self._forget)

    def path(self) -> str | None:
        typed = self.file.line_edit.value.strip()
        if self._is_shown and self.points is not None and len(self.points.data) and not typed:
            raise ValueError(f"Press {_SAVE} first, or delete their layer.")
        return str(Path(typed).expanduser().absolute()) if self._is_shown and typed else None

    def refresh(self, *, is_shown: bool) -> None:
        self._is_shown, self.button.text = is_shown, _CLICK if self.points is None else _SAVE
        for field in self.fields:
            set_row_visible(
                field, is_shown and (field is not self.system or self.points is not None)
            )

    def _forget(self) -> None:
        if self.points is not None and self.points not in self._viewer.layers:
            self.points = None
            self.refresh(is_shown=self._is_shown)

    def _press(self) -> None:
        try:
            self._begin() if self.points is None else self._save(self.points)
        except (ValueError, OSError) as error:
            self._say(str(error), alert=True)

    def _begin(self) -> None:
        layer, stack = self._picker.chosen()
        self.points = self._viewer.add_points(
            ndim=3,
            name="control points",
            features={"place": np.array([], str)},
            text="place",
            face_color="yellow",
            size=max(stack.frame_shape) / 80,
            **placement(layer, axes=[stack.axes.index(axis) for axis in "TYX"]),
        )
        show_only(self._viewer, layer, layer)
        self.points.mode = "add"
        self.points.events.data.connect(self._ask)
        self.system.value = self.system.value or (
            f"EPSG:{whereabouts(stack).epsg}" if whereabouts(stack).epsg else ""
        )
        self.refresh(is_shown=True)
        self._say(
            "Click a point, and type its coordinates. Then choose it again in another photograph."
        )

    def _ask(self, event: object) -> None:
        if getattr(event, "action", None) != "added" or self.points is None:
            return
        features = self.points.features.copy()
        known = list(
            dict.fromkeys(x for x in features["place"][:-1][::-1] if isinstance(x, str) and x)
        )
        text, _ = QInputDialog.getItem(
            self.button.native,
            "Control point",
            "Easting, northing, height and any name:",
            known or [""],
        )
        features.loc[features.index[-1], "place"] = text
        self.points.features = features

    def _save(self, points: Points) -> None:
        stack, lines = self._picker.chosen()[1], [self.system.value.strip()]
        coordinate_system(lines[0], "Coordinates in")
        for (t, row, column), text in zip(points.data, points.features["place"], strict=True):
            words = str(text).replace(",", " ").split()
            try:
                east, north, height = map(float, [*words, "nan"][:3])
            except ValueError:
                raise ValueError(
                    f"The point in frame {t:.0f} has {text!r} for its easting, northing and "
                    "height. Delete it, and click it again."
                ) from None
            picture, label = file_name(stack, round(t)) or round(t), "_".join(words[3:])
            lines.append(
                f"{east} {north} {height} {column:.2f} {row:.2f} {picture} {label}".strip()
            )
        proposed = stack.path.parent / "gcp_list.txt" if stack.path else "gcp_list.txt"
        name, _ = QFileDialog.getSaveFileName(
            self.button.native, "Save control points", str(proposed), "Control points (*.txt)"
        )
        if name and Path(name).suffix.lower() != ".txt":
            raise ValueError(
                f"The name of a list of control points must end in .txt, unlike {name}."
            )
        if name:
            with atomic_path(name) as scratch:
                scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
            self.file.value = Path(name)
