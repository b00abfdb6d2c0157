"""The small Settings button of a widget: save, load, and copy as Python."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QApplication, QFileDialog, QMenu, QToolButton

from napari_egomotion.plugin.background import explain
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.runs.python_lines import python_lines
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.runs.settings_file import ENDING, load_settings, save_settings

__all__ = ["RunSettings", "SettingsMenu"]

_FILTER = "Settings (*.json)"


class SettingsMenu(QToolButton):
    """`get` reads the form and `put` fills it, and either may raise a ValueError for the user.

    `say` is called as `say(text, alert=...)`. `lines` writes the Python that is copied.
    """

    def __init__(
        self,
        get: Callable[[], RunSettings],
        put: Callable[[RunSettings], object],
        say: Callable[..., None],
        *,
        lines: Callable[[RunSettings], str] = python_lines,
    ) -> None:
        super().__init__()
        self.get, self._put, self._say, self._lines = get, put, say, lines
        self._last: Path | None = None
        self.setText("Settings ▾")
        # napari's style draws Qt's own arrow over the text.
        self.setStyleSheet("QToolButton::menu-indicator { image: none; }")
        self.setToolTip(tooltip("Keep these settings in a file, or repeat the run in a script."))
        self.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        menu = QMenu(self)
        menu.addAction("Save settings…", partial(self._attempt, self._save))
        menu.addAction("Load settings…", partial(self._attempt, self._load))
        menu.addAction("Copy as Python", partial(self._attempt, self._copy))
        self.setMenu(menu)

    def _attempt(self, step: Callable[[], None]) -> None:
        try:
            step()
        except Exception as error:
            self._say(explain(error), alert=True)

    def _save(self) -> None:
        run = self.get()
        folder = run.path.parent if isinstance(run.path, Path) else Path()
        proposed = self._last or folder / f"{run.render or 'estimate'}{ENDING}"
        name, _ = QFileDialog.getSaveFileName(self, "Save settings", str(proposed), _FILTER)
        if not name:
            return
        path = Path(name)
        if path.suffix.lower() != ".json":
            path = Path(name.removesuffix(".settings") + ENDING)
            # The dialog asked about replacing another name.
            if path.exists():
                raise FileExistsError(f"{path} exists. Choose it to replace it.")
        save_settings(path, run)
        self._last = path
        self._say(f"Wrote {path}. {run.caveat}".strip(), alert=bool(run.caveat))

    def _load(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self, "Load settings", str(self._last or ""), _FILTER)
        if not name:
            return
        run = load_settings(Path(name))
        self._last = Path(name)
        # Said first, so that the form may object to a part that it cannot take.
        self._say(f"Loaded {self._last.name}: {run.describe()}.", alert=False)
        self._put(run)

    def _copy(self) -> None:
        run = self.get()
        clipboard = QApplication.clipboard()
        assert clipboard is not None
        clipboard.setText(self._lines(run))
        self._say(f"Copied the lines of Python. {run.caveat}".strip(), alert=bool(run.caveat))
