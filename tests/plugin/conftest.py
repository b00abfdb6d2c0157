import numpy as np
import pytest
from napari.components import ViewerModel
from qtpy.QtCore import QSettings, Qt
from qtpy.QtWidgets import QFileDialog
from skimage import data

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion

SHIFTS = [(0, 0), (3, -2), (5, 1), (-4, 4), (1, 6)]
SHAPE = (96, 128)


@pytest.fixture(autouse=True)
def own_preferences(tmp_path):
    """What a widget remembers neither comes from nor goes to the user's own files."""
    folder = str(tmp_path / "preferences")
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)


@pytest.fixture
def frames():
    """A real picture whose content moves by SHIFTS, which are (x, y)."""
    picture, (rows, columns) = data.camera(), SHAPE
    return np.stack([picture[100 - y :, 180 - x :][:rows, :columns] for x, y in SHIFTS])


@pytest.fixture
def motion():
    return Motion(np.array([maps.shift(x, y) for x, y in SHIFTS]), SHAPE)


@pytest.fixture
def viewer(qapp):
    return ViewerModel()


@pytest.fixture
def window_viewer(has_opengl, qapp, request):
    if not has_opengl:
        pytest.skip("napari's canvas needs a display with OpenGL")
    return request.getfixturevalue("make_napari_viewer")()


@pytest.fixture
def click(qtbot):
    def click(button):
        qtbot.mouseClick(getattr(button, "native", button), Qt.MouseButton.LeftButton)

    return click


@pytest.fixture
def run(qtbot, click):
    """Press a widget's main button, wait, and return the sentence that it then shows."""

    def run(widget):
        click(widget.runner.button)
        qtbot.waitUntil(lambda: not widget.runner.running, timeout=180_000)
        return widget.runner.message.text()

    return run


@pytest.fixture
def answer_dialog(monkeypatch):
    def answer(path):
        for name in ("getOpenFileName", "getSaveFileName"):
            monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))

    return answer


@pytest.fixture
def save(qtbot, click, monkeypatch):
    """Press Save…, and accept the proposed name or give another."""

    def save(widget, name=None, kind="", wait=True):
        def dialog(_parent, _title, proposed, filters):
            return str(name or proposed), next(x for x in filters.split(";;") if kind in x)

        monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
        click(widget.saving.button)
        qtbot.waitUntil(lambda: not (wait and widget.runner.running), timeout=180_000)
        return widget.runner.message.text()

    return save
