"""The button whose menu writes a motion to a file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from napari.components import ViewerModel
from qtpy.QtGui import QAction
from qtpy.QtWidgets import QFileDialog, QMenu, QPushButton, QWidget

from napari_egomotion.motion.formats.exporting import export
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import explain
from napari_egomotion.plugin.layers.map_coordinates import export_features, placed_map
from napari_egomotion.plugin.layers.subject import Subject

#: One for each of a dialog's file types, the default first. Each tells what it left out.
_Writers = dict[str, Callable[[Motion, Path], str | None]]
#: Reports to the user, with an alert or without.
Say = Callable[[str, bool], None]


def ask_target(
    parent: QWidget, title: str, subject: Subject, ending: str, kinds: list[str]
) -> tuple[Path | None, str]:
    """A file to write, proposed beside the source, and the file type that was chosen."""
    source = subject.film.stack.path if subject.film else None
    proposed = (source.parent if source else Path()) / f"{subject.name}{ending}"
    name, kind = QFileDialog.getSaveFileName(parent, title, str(proposed), ";;".join(kinds))
    kind = kind if kind in kinds else kinds[0]
    if not name or Path(name).suffix:
        return Path(name) if name else None, kind
    path = Path(name + kind.partition("*")[2].split()[0].rstrip(")"))
    # The dialog has asked about another name.
    if path.exists():
        raise ValueError(f"{path} exists. To replace it, choose it by its full name.")
    return path, kind


class ExportButton(QPushButton):
    def __init__(
        self, viewer: ViewerModel, current: Callable[[], Subject | None], say: Say
    ) -> None:
        super().__init__("Export motion")
        self.setToolTip("Write the measured numbers. For the pictures, use a widget's Save….")
        self._current, self._say = current, say
        self._menu = QMenu(self)
        self.setMenu(self._menu)
        self.save = self._entry(
            "Motion file, to load again", ".motion.json", {"Motion (*.json)": Motion.save}
        )
        self.table = self._entry(
            "Motion table, for other programs",
            ".motion.csv",
            {
                "Table (*.csv)": partial(export, format=None),
                "pystackreg (*.npy)": partial(export, format="pystackreg"),
                "napari-correct-drift (*.csv)": partial(export, format="correct-drift"),
                "Fiji's TileConfiguration (*.txt)": partial(export, format="tiles"),
            },
        )
        self.poses = self._entry(
            "Camera poses", ".poses.csv", {"CSV (*.csv)": partial(export, format="poses")}
        )
        self.tum = self._entry(
            "TUM trajectory",
            ".tum.txt",
            {"TUM trajectory (*.txt *.tum)": partial(export, format="tum")},
        )

        def features(_: Motion, path: Path) -> None:
            export_features(viewer.layers.selection.active, placed_map(viewer), path)

        self.features = self._entry(
            "Selected Points, Shapes or Tracks on the map",
            ".features.geojson",
            {"GeoJSON (*.geojson)": features, "CSV (*.csv)": features},
        )

    def offer(self, *, poses: bool, features: bool) -> None:
        self.poses.setVisible(poses)
        self.tum.setVisible(poses)
        self.features.setVisible(features)

    def _entry(self, title: str, ending: str, writers: _Writers) -> QAction:
        action = QAction(f"{title}…", self._menu)
        action.triggered.connect(lambda: self._write(title, ending, writers))
        self._menu.addAction(action)
        return action

    def _write(self, title: str, ending: str, writers: _Writers) -> None:
        if (subject := self._current()) is None:
            return
        try:
            path, kind = ask_target(self, title, subject, ending, list(writers))
            if path is not None:
                lacking = writers[kind](subject.motion, path) or ""
                self._say(f"Wrote {path}. {lacking}".rstrip(), bool(lacking))
        except (OSError, ValueError) as error:
            self._say(explain(error), True)
