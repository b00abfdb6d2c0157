from dataclasses import fields

import numpy as np
import pytest
from qtpy.QtWidgets import QInputDialog, QLabel
from scenes import as_bytes, picture
from skimage import data

import napari_egomotion as ego
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.verdict_text import headline, verdict
from napari_egomotion.plugin import presets
from napari_egomotion.plugin.message import ALERT_COLOUR, CHECK_COLOUR
from napari_egomotion.plugin.widgets import estimate_widget
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget


@pytest.fixture
def widget(viewer):
    return EstimateWidget(viewer)


def test_one_press_gives_a_steady_layer(viewer, widget, run, frames, motion):
    source = viewer.add_image(frames, name="cells", scale=(1, 0.5, 0.5), units=("px", "um", "um"))
    assert run(widget) == verdict(source.metadata["motion"]).text
    steady = viewer.layers["cells stabilized"]
    inside = np.asarray(steady.data)[:, 8:-8, 8:-8].astype(int)
    assert np.abs(inside - inside[0]).max() <= 3
    found = source.metadata["motion"]
    assert found is steady.metadata["motion"]
    np.testing.assert_allclose(found.matrices, motion.matrices, atol=0.05)
    assert found.table()["shift_x_um"][2] == pytest.approx(2.5, abs=0.05)
    assert widget.picker.layer.value is source


def test_the_options_reach_the_estimate(viewer, widget, run, click, frames):
    source = viewer.add_image(frames)
    form = widget.settings.fields
    assert not form["model"].native.isVisibleTo(widget)
    click(widget.more.toggle)
    assert form["model"].native.isVisibleTo(widget)
    apart = "channel", "layout", "control_points"
    assert list(form) == [option.name for option in fields(Settings) if option.name not in apart]
    assert all(field.tooltip for field in form.values())
    form["model"].value, form["reference"].value = "translation", "two"
    assert run(widget) == "Reference must be a whole number or empty, not 'two'."
    form["reference"].value = "2"
    run(widget)
    assert source.metadata["motion"].settings == Settings(model="translation", reference=2)


def test_ambiguous_axes_can_be_named(viewer, widget, run, frames, motion):
    source = viewer.add_image(np.stack([frames, frames]))
    assert "ambiguous" in run(widget)
    widget.picker.axes.value = "channel, tim, y, x"
    assert "not 'tim'" in run(widget)
    widget.picker.axes.value = "channel, time, y, x"
    run(widget)
    np.testing.assert_allclose(source.metadata["motion"].matrices, motion.matrices, atol=0.05)
    assert viewer.layers[-1].data.shape == source.data.shape


def test_a_warning_becomes_a_sentence(viewer, widget, run, frames):
    frames[3] = 0
    viewer.add_image(frames)
    assert run(widget).count("1 of 5 frames were flagged (1 blank)") == 1
    assert len(viewer.layers) == 2


def test_advice_follows_the_summary(monkeypatch, viewer, widget, run, frames, motion):
    monkeypatch.setattr(estimate_widget, "measure", lambda *_: (motion, "Try another model."))
    viewer.add_image(frames)
    assert run(widget) == f"{verdict(motion).text} Try another model."


def test_a_drone_survey_ends_on_the_map(viewer, widget, run, frames):
    viewer.add_image(frames)
    widget.preset.value = presets.DRONE
    run(widget)
    np.testing.assert_allclose(viewer.layers[-1].data.shape, (96 + 8, 128 + 9), atol=1)
    middle = viewer.layers[-1].extent.world.mean(axis=0)
    np.testing.assert_allclose(viewer.scene.camera.center[1:], middle, atol=0.6)


def test_an_endless_canvas_does_not_lose_the_estimate(monkeypatch, viewer, widget, run, frames):
    matrices = np.tile(np.eye(3), (5, 1, 1))
    matrices[4, :2, 2] = 1e6
    tilting = Motion(matrices, frames.shape[1:])
    monkeypatch.setattr(estimate_widget, "measure", lambda *_: (tilting, ""))
    viewer.add_image(frames)
    widget.preset.value = presets.DRONE
    assert "There is no map" in run(widget)
    assert viewer.layers[-1].data.shape == frames.shape


@pytest.mark.parametrize("axes", ["TYX", "CTYX", "TYXS"])
def test_the_weight_map_lies_on_its_source(viewer, widget, run, frames, axes):
    for t, frame in enumerate(frames):
        frame[30:60, 10 + 9 * t : 40 + 9 * t] = data.gravel()[:30, :30]
    if axes != "TYX":
        frames = np.stack([frames] * 3, axis=0 if "C" in axes else -1)
    lead = (1,) * (1 + ("C" in axes))
    source = viewer.add_image(
        frames, name="cells", rgb="S" in axes, scale=(*lead, 2, 2), translate=(5, 7)
    )
    widget.picker.axes.value = axes
    widget.weights.native.click()
    assert "moved on its own" in run(widget)
    layer = viewer.layers["cells weights"]
    assert layer.metadata["motion"] is source.metadata["motion"]
    assert [each.name for each in viewer.layers if each.visible] == ["cells", "cells weights"]
    np.testing.assert_array_equal(layer.extent.world, source.extent.world)
    assert layer.data.chunksize[axes.index("T")] == 1
    weights = np.asarray(layer.data[(2,) * len(lead)])
    assert weights[35:55, 33:53].mean() < 0.2
    assert weights[15:80, 85:115].mean() > 0.8
    assert widget.picker.layer.value is source

    widget.weights.native.click()
    run(widget)
    assert [each for each in viewer.layers if each.visible] == [viewer.layers[-1]]


def test_bad_input_is_a_sentence(viewer, widget, run, frames):
    assert run(widget).startswith("Open a stack")
    viewer.add_image(frames[0])
    assert "several frames" in run(widget)
    viewer.add_image(frames)
    widget.settings.fields["reference"].value = "99"
    assert "reference" in run(widget)
    assert len(viewer.layers) == 2
    assert widget.runner.button.enabled


def test_the_preset_follows_the_layer_and_sets_the_model(viewer, widget, frames):
    colour = np.stack([frames] * 3, axis=-1)
    viewer.add_image(colour, rgb=True)
    assert widget.preset.value == presets.HANDHELD
    assert widget.settings.values()["model"] == "homography"
    viewer.add_image(colour, rgb=True, units=("px", "um", "um"))
    assert widget.preset.value == presets.MICROSCOPE
    assert widget.settings.values()["model"] == "rigid"
    widget.preset.value = presets.DRONE
    assert widget.settings.values()["model"] == "survey"
    widget.settings.fields["max_shift"].value = "9"
    for preset, against, max_shift in [
        (presets.TILES, "all", None),
        (presets.DRONE, "all", None),
        (presets.MICROSCOPE, "keyframes", 9),
    ]:
        widget.preset.value = preset
        settings = widget.run_settings().estimate
        assert (settings.against, settings.max_shift) == (against, max_shift)
    viewer.add_image(colour, rgb=True, metadata={"model": "affine"})
    assert widget.settings.values()["model"] == "affine"


def test_the_non_rigid_box_shows_only_where_it_applies(viewer, frames):
    viewer.add_image(frames)
    widget, offered = EstimateWidget(viewer), set()
    for preset in widget.preset.choices:
        widget.preset.value = preset
        if widget.settings.fields["nonrigid"].native.isVisibleTo(widget):
            offered.add(preset)
    assert offered == {"Microscope drift", "Hand-held video", "Serial sections", "Colour channels"}


def test_a_tile_scan_takes_its_grid_and_sketches_it(viewer, run):
    ground = as_bytes(picture())
    viewer.add_image(
        np.array([ground[y : y + 120, x : x + 120] for x in (0, 100, 200) for y in (0, 100)])
    )
    widget = EstimateWidget(viewer)
    widget.preset.value = "Tile scan"
    widget.tiles.rows.value, widget.tiles.order.value = 2, ("columns", False)
    assert widget.tiles.note.text() == "6 tiles, as the grid has them."
    assert "no frame was flagged" in run(widget)
    assert viewer.layers[-1].metadata["motion"].settings.layout == ego.Grid(2, 3, order="columns")
    assert np.abs(np.subtract(viewer.layers[-1].data.shape, (220, 320))).max() <= 1


def test_a_35_mm_focal_length_becomes_the_angle(viewer, widget, frames):
    viewer.add_image(frames)
    form = widget.settings.fields
    form["model"].value, form["focal_length"].value = "camera", "28 mm"
    # A picture of 4:3 on film's diagonal is 34.6 mm wide.
    assert widget.run_settings().estimate.fov == pytest.approx(63.4, abs=0.1)


def test_the_verdict_is_one_line_that_unfolds(viewer, widget, run, frames):
    viewer.add_image(frames)
    whole, message = run(widget), widget.runner.message
    assert QLabel.text(message).startswith("Done, sure to about")
    assert "Moved" in whole
    assert "Moved" not in QLabel.text(message)
    message.linkActivated.emit("#")
    assert "Moved" in QLabel.text(message)


@pytest.mark.parametrize(("blank", "is_red"), [([2], False), ([1, 2, 3, 4], True)])
def test_only_a_result_that_cannot_be_used_is_red(viewer, widget, run, frames, blank, is_red):
    viewer.add_image(frames * np.isin(range(5), blank, invert=True)[:, None, None])
    run(widget)
    shown = QLabel.text(widget.runner.message)
    assert (ALERT_COLOUR in shown, CHECK_COLOUR in shown) == (is_red, not is_red)


def test_a_remedy_is_applied_and_run(viewer, widget, qtbot, frames, motion):
    source, message = viewer.add_image(frames), widget.runner.message
    message.say("Pass model='affine'.", alert=True, headline=headline(motion, alert=True))
    assert '"#model=affine"' in QLabel.text(message)
    message.linkActivated.emit("#model=affine")
    qtbot.waitUntil(lambda: not widget.runner.running, timeout=180_000)
    assert source.metadata["motion"].settings.model == "affine"


def test_every_second_frame_becomes_the_layer_to_measure(
    viewer, widget, run, frames, motion, monkeypatch
):
    viewer.add_image(frames)
    monkeypatch.setattr(QInputDialog, "getText", lambda *_, text: ("::2", True))
    widget.take.button.native.click()
    run(widget)
    found = viewer.layers[1].metadata["motion"]
    np.testing.assert_allclose(found.matrices, motion.matrices[::2], atol=0.05)
