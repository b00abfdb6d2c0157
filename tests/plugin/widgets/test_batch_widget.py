import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication, QFileDialog
from scenes import as_bytes, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.widgets.batch_widget import BatchWidget
from napari_egomotion.runs import batch
from napari_egomotion.runs.films_in_folder import films_in
from napari_egomotion.runs.run_settings import RunSettings

SHAPE = (96, 128)
RUN = RunSettings(
    estimate=Settings(model="translation"), render="stabilize", options={"border": "crop"}
)


@pytest.fixture
def widget(qtbot, tmp_path):
    for seed, name in enumerate(["a.tif", "c.tif"]):
        frames = views(picture(), wander(5, SHAPE, step=2, seed=seed), SHAPE)
        tifffile.imwrite(tmp_path / name, as_bytes(frames))
    viewer = ViewerModel()
    qtbot.addWidget(widget := BatchWidget(viewer))
    viewer.add_image(np.zeros((4, 4)), name="tried", metadata={"run": RUN})
    widget.reset_choices()
    widget.folder.value = tmp_path
    return widget


def press(widget, qtbot):
    widget.runner.button.native.click()
    qtbot.waitUntil(lambda: not widget.runner.running, timeout=120_000)
    return widget.runner.message.text()


def choose(widget, text):
    next(x for x in widget.menu.menu().actions() if x.text().startswith(text)).trigger()


def expected(path):
    return ego.stabilize(path, ego.estimate(path, model="translation"), border="crop")


def test_the_last_run_is_repeated_on_a_folder_with_a_bad_file(widget, qtbot, tmp_path):
    (tmp_path / "b.tif").write_text("no picture")
    said, _, cause = press(widget, qtbot).partition("Failed: b.tif. ")
    assert said == "2 of 3 films are done. "
    assert "b.tif" in cause
    for name in "ac":
        written = ego.open_stack(tmp_path / "results" / f"{name}.stabilized.ome.tif")
        np.testing.assert_array_equal(written, expected(tmp_path / f"{name}.tif"))
    index = (tmp_path / "results" / "index.html").read_text(encoding="utf-8")
    assert index.index("b.tif") < index.index("a.tif")
    (tmp_path / "b.tif").write_bytes((tmp_path / "a.tif").read_bytes())
    assert press(widget, qtbot).startswith("3 of 3 films are done. 2 had results already.")
    index = (tmp_path / "results" / "index-2.html").read_text(encoding="utf-8")
    assert index.count(".stabilized.report.html") == 3


def test_cancel_ends_the_whole_batch_and_leaves_no_file(widget, qtbot, tmp_path, monkeypatch):
    begun, pressed, calls = threading.Event(), threading.Event(), []

    def measure(stack, settings, mask, progress):
        calls.append(stack)
        begun.set()
        pressed.wait(60)
        progress(1, 2)

    monkeypatch.setattr(batch, "measure", measure)
    widget.runner.button.native.click()
    assert begun.wait(60)
    widget.runner.cancel_button.native.click()
    pressed.set()
    qtbot.waitUntil(lambda: not widget.runner.work.busy, timeout=60_000)
    assert widget.runner.message.text() == "Cancelled. The results of 0 of 2 films are kept."
    assert len(calls) == 1
    assert not list((tmp_path / "results").iterdir())


def test_settings_are_saved_loaded_and_copied(widget, tmp_path, monkeypatch):
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "mine"), ""))
    saved = str(tmp_path / "mine.settings.json")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (saved, ""))
    choose(widget, "Save")
    widget.settings.field.value = "the defaults"
    assert widget.settings.summary.text() == "model rigid; stabilize"
    choose(widget, "Load")
    assert widget.settings.summary.text() == "model translation; stabilize, border crop"
    choose(widget, "Copy")
    exec(QApplication.clipboard().text(), {})
    written = ego.open_stack(tmp_path / "results" / "c.stabilized.ome.tif")
    np.testing.assert_array_equal(written, expected(tmp_path / "c.tif"))
    Path(saved).write_text("{")
    choose(widget, "Load")
    assert "not valid JSON" in widget.runner.message.text()


def test_a_folder_without_films_is_refused(widget, qtbot, tmp_path):
    (tmp_path / "empty").mkdir()
    widget.folder.value = tmp_path / "empty"
    assert "holds no stack file" in press(widget, qtbot)


def test_which_entries_are_films(tmp_path):
    films = ["a.MP4", "b.ome.tif", "c.zarr/zarr.json", "frames/1.png"]
    others = ["._b.tif", "b.stabilized.ome.tif", "mask.png", "notes.txt", "out/b.mosaic.png"]
    for name in films + others:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert [path.name for path in films_in(tmp_path)] == [name.split("/")[0] for name in films]
