"""The buttons that write a motion to a file."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QPushButton

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.job import explain
from napari_egomotion.plugin.message import Message

#: One for each of a dialog's file types. The first is the default.
_Writers = dict[str, Callable[[Motion, Path], None]]


class ExportButtons:
    """`current` gives the motion on show, and the name of its layer."""

    def __init__(self, current: Callable[[], tuple[Motion | None, str]], message: Message) -> None:
        self._current, self._message = current, message
        self.save = self._button(
            "Save motion",
            "Write a file that Stabilize and Motion.load can read.",
            ".motion.json",
            {"Motion (*.json)": Motion.save},
        )
        self.table = self._button(
            "Export",
            "Write the table as CSV, or a file for pystackreg or napari-correct-drift.",
            ".motion.csv",
            {
                "Table (*.csv)": Motion.export,
                "pystackreg (*.npy)": partial(Motion.export, format="pystackreg"),
                "napari-correct-drift (*.csv)": partial(Motion.export, format="correct-drift"),
            },
        )
        self.poses = self._button(
            "Export poses",
            "Write the camera's positions and quaternions as CSV.",
            ".poses.csv",
            {"CSV (*.csv)": partial(Motion.export, format="poses")},
        )
        self.tum = self._button(
            "Export TUM",
            "Write the poses as a TUM trajectory, which evo reads.",
            ".tum.txt",
            {"TUM trajectory (*.txt *.tum)": partial(Motion.export, format="tum")},
        )
        self.buttons = [self.save, self.table, self.poses, self.tum]

    def offer_poses(self, offered: bool) -> None:
        self.poses.setVisible(offered)
        self.tum.setVisible(offered)

    def _button(self, title: str, tip: str, ending: str, writers: _Writers) -> QPushButton:
        button = QPushButton(f"{title}…")
        button.setToolTip(tip)
        button.clicked.connect(lambda: self._write(title, ending, writers))
        return button

    def _write(self, title: str, ending: str, writers: _Writers) -> None:
        motion, name = self._current()
        path, chosen = QFileDialog.getSaveFileName(
            self._message, title, f"{name}{ending}", ";;".join(writers)
        )
        write = writers.get(chosen) or next(iter(writers.values()))
        if not path or motion is None:
            return
        try:
            write(motion, Path(path))
        except (OSError, ValueError) as error:
            self._message.say(explain(error), alert=True)
        else:
            self._message.say(f"Wrote {path}.")
