import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QMessageBox

import napari_egomotion as ego
from napari_egomotion.files.export import Export
from napari_egomotion.plugin.io.reader import get_reader
from napari_egomotion.plugin.panel.editor import Editor
from napari_egomotion.plugin.saving.destination import FileType, completed, proposed_path
from napari_egomotion.plugin.widgets.augment_widget import AugmentWidget
from napari_egomotion.plugin.widgets.mosaic_widget import MosaicWidget
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget


@pytest.fixture
def widget(viewer, run, frames, motion):
    viewer.add_image(frames, metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    assert not widget.saving.button.isEnabled()
    run(widget)
    return widget


@pytest.fixture
def channels(viewer, tmp_path, frames, motion):
    """The layers of a calibrated file with two coloured channels."""
    both, path = np.stack([frames, frames // 2], axis=1), tmp_path / "cells.ome.tif"
    colours = {"Name": ["GFP", "RFP"], "Color": [0x00FF00FF, 0x0000FFFF]}
    known = {"axes": "TCYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Channel": colours}
    tifffile.imwrite(path, both, metadata=known)
    layers = [viewer.add_image(x, **options) for x, options, _ in get_reader(str(path))(str(path))]
    for layer in layers:
        layer.metadata["motion"] = motion
    return layers


def test_all_channels_go_into_one_file_beside_the_source(
    viewer, run, save, channels, tmp_path, frames, motion
):
    widget = StabilizeWidget(viewer)
    run(widget)
    widget.saving.with_motion.click()
    widget.saving.with_report.click()
    assert save(widget).startswith("Wrote cells stabilized.ome.tif")
    saved = ego.open_stack(tmp_path / "cells stabilized.ome.tif")
    assert (saved.axes, saved.channel_names) == ("TCYX", ("GFP", "RFP"))
    assert saved.pixel_size == (0.5, 0.5)
    assert (np.asarray(saved)[:, 1, 8:-8, 8:-8] == frames[0, 8:-8, 8:-8] // 2).all()
    assert ego.Motion.load(tmp_path / "cells stabilized.motion.json") == motion
    assert "no frame was flagged" in (tmp_path / "cells stabilized.report.html").read_text()
    assert MosaicWidget(viewer).saving.with_report.isChecked()
    assert viewer.layers[-1].metadata["run"].path == tmp_path / "cells.ome.tif"


def test_a_mosaic_takes_all_channels(viewer, run, save, channels, tmp_path, frames, motion):
    widget = MosaicWidget(viewer)
    run(widget)
    assert [x.name for x in viewer.layers if x.visible] == ["cells GFP mosaic", "cells RFP mosaic"]
    save(widget)
    saved = tifffile.imread(tmp_path / "cells mosaic.ome.tif")
    np.testing.assert_array_equal(saved, [ego.mosaic(x, motion).image for x in channels])


def test_a_video_gets_its_ending_and_replaces_nothing_unasked(
    widget, save, monkeypatch, tmp_path, frames
):
    save(widget, tmp_path / "steady", "high quality")
    saved = np.asarray(ego.open_stack(tmp_path / "steady.mp4"))[:, 8:-8, 8:-8, 1]
    assert np.abs(saved - frames[0, 8:-8, 8:-8].astype(int)).mean() < 3
    before, buttons = (tmp_path / "steady.mp4").read_bytes(), QMessageBox.StandardButton
    for answer in (buttons.No, buttons.Yes):
        monkeypatch.setattr(QMessageBox, "question", lambda *_, answer=answer: answer)
        save(widget, tmp_path / "steady", "low quality")
        assert ((tmp_path / "steady.mp4").read_bytes() == before) == (answer == buttons.No)


def test_the_source_is_never_replaced(viewer, run, save, channels, tmp_path):
    run(widget := StabilizeWidget(viewer))
    assert "is read from it" in save(widget, tmp_path / "cells.ome.tif")


def test_cancel_leaves_no_file(widget, save, click, qtbot, monkeypatch, tmp_path):
    reading, cancelled, read = threading.Event(), threading.Event(), Export._read

    def held(*arguments, **where):
        reading.set()
        cancelled.wait(60)
        return read(*arguments, **where)

    monkeypatch.setattr(Export, "_read", held)
    (folder := tmp_path / "out").mkdir()
    save(widget, folder / "a", wait=False)
    qtbot.waitUntil(reading.is_set, timeout=60_000)
    click(widget.runner.cancel_button)
    cancelled.set()
    qtbot.waitUntil(lambda: not widget.runner.work.busy, timeout=60_000)
    assert not list(folder.iterdir())
    assert widget.saving.button.isEnabled()


@pytest.mark.parametrize("kind", [StabilizeWidget, MosaicWidget, AugmentWidget])
def test_the_result_the_message_and_the_file_follow_an_edit(
    viewer, run, save, click, qtbot, tmp_path, frames, motion, kind
):
    source = viewer.add_image(frames, metadata={"motion": motion})
    widget, options = kind(viewer), {}
    if kind is AugmentWidget:
        options = {"poster": frames[0], "corners": [(20, 20), (20, 50), (40, 50), (40, 20)]}
        viewer.add_image(options["poster"])
        click(widget.draw_button)
        widget.corners.value.add_polygons(np.insert(options["corners"], 0, 0, axis=1))
    elif kind is MosaicWidget:
        widget.outlines.value = widget.path.value = True
    run(widget)
    (layer,) = widget.outcome.made.layers
    Editor(viewer, widget).submit(motion, lambda old: old.corrected(2, shift_x=30))
    qtbot.waitUntil(lambda: "1 set by user" in widget.runner.message.text(), timeout=60_000)
    widget.saving.with_motion.click()
    save(widget, tmp_path / "a")
    edited = source.metadata["motion"]
    expected = getattr(ego, layer.metadata["run"].render)(frames, edited, **options)
    if kind is MosaicWidget:
        np.testing.assert_array_equal(layer.translate, expected.origin)
        np.testing.assert_allclose(viewer.layers[-1].data[0], expected.path)
        assert not [x.name for x in viewer.layers if "out of date" in x.name]
        expected = expected.image
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), expected)
    assert ego.Motion.load(tmp_path / "a.motion.json") == edited != motion


def test_a_deleted_result_cannot_be_saved(viewer, widget, qtbot):
    viewer.layers.pop()
    qtbot.waitUntil(lambda: not widget.saving.button.isEnabled())
    assert not widget.runner.message.text()


@pytest.mark.parametrize(
    ("answer", "ending", "meant"),
    [
        ("day 1.5", ".ome.tif", "day 1.5.ome.tif"),
        ("a.ome.tif", ".mp4", "a.mp4"),
        ("a.ome.mp4", ".mp4", "a.mp4"),
        ("a.ome.tif", ".tif", "a.tif"),
        ("a.ome.tif", ".ome.tif", "a.ome.tif"),
        ("b.ome.png", ".png", "b.png"),
        ("b.mp4", ".ome.tif", "b.mp4"),
    ],
)
def test_the_ending_follows_the_type_unless_it_was_typed(answer, ending, meant):
    assert completed(Path(answer), FileType("", ending), Path("a.ome.tif")) == Path(meant)


def test_the_proposed_name_is_free_and_outside_a_folder_of_frames(tmp_path):
    (tmp_path / "a_b.motion.json").touch()
    assert proposed_path(tmp_path / "photos", "a/b", ".tif") == tmp_path / "a_b 2.tif"
