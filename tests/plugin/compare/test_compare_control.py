from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt

from napari_egomotion.plugin.compare.compare_control import (
    KYMOGRAPHS,
    MEANS,
    OFF,
    OVERLAY,
    SIDE_BY_SIDE,
)
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.show import show

INSIDE = np.s_[10:-10, 10:-10]
HELD = Qt.KeyboardModifier


@pytest.fixture
def panel(qtbot, viewer, frames, motion):
    panel = MotionPanel(viewer)
    qtbot.addWidget(panel)
    panel.show_layer(show(viewer, viewer.add_image(frames, contrast_limits=(0, 255)), motion))
    panel.show()
    viewer.dims.set_point(0, 2)
    return panel


@pytest.fixture
def look(qtbot, panel):
    def look(mode=None):
        if mode:
            panel.compare.setCurrentText(mode)
        qtbot.waitUntil(lambda: not (panel.editor.busy or panel.compare.work.busy), timeout=180_000)
        return [pane.rgb.astype(int) for pane in panel.compare.sheet.panes]

    return look


def test_each_view_shows_that_the_film_stands_still_and_off_leaves_no_trace(
    viewer, panel, look, frames
):
    def state():
        return [(x, x.visible, x.name) for x in viewer.layers], viewer.layers.selection.active

    was = state()
    look(SIDE_BY_SIDE)
    viewer.dims.set_point(0, 3)
    before, after = look()
    np.testing.assert_array_equal(before[..., 0], frames[3])
    np.testing.assert_array_equal(after[INSIDE][..., 0], frames[0][INSIDE])
    viewer.layers[-1].colormap = "green"
    assert not look()[0][..., 0].any()

    before, after = (np.diff(mean[INSIDE], axis=1).std() for mean in look(MEANS))
    assert after > 1.5 * before
    before, after, *_ = (lines[:, 10:-10].std(axis=0).mean() for lines in look(KYMOGRAPHS))
    assert after < 0.5 < before
    assert look(OFF) == []
    assert panel.compare.sheet.isHidden()
    assert state() == was


def test_a_frame_is_dragged_nudged_refined_and_put_back(qtbot, panel, look, click, motion):
    def fringes():
        (rgb,) = look()
        return np.abs(rgb[..., 0] - rgb[..., 1])[INSIDE].mean()

    look(OVERLAY)
    aligned, view = fringes(), panel.compare.sheet
    scale, start = view.place_of(0).width() / 128, view.rect().center()
    qtbot.mousePress(view, Qt.MouseButton.LeftButton, pos=start)
    qtbot.mouseRelease(view, Qt.MouseButton.LeftButton, pos=start + QPoint(16, -8))
    assert fringes() > 4 * aligned
    dragged = np.subtract((5, 1), np.divide((16, -8), scale))
    np.testing.assert_allclose(panel.motion.matrices[2, :2, 2], dragged)

    panel.activateWindow()
    qtbot.waitUntil(panel.isActiveWindow)
    qtbot.keyClick(panel.table, Qt.Key.Key_Left, HELD.ShiftModifier)
    qtbot.keyClick(panel.table, Qt.Key.Key_Down, HELD.ShiftModifier | HELD.ControlModifier)
    look()
    nudged = panel.motion
    np.testing.assert_allclose(nudged.matrices[2, :2, 2] - dragged, (1, -0.1))

    click(panel.mend.refine_button)
    look()
    np.testing.assert_allclose(panel.motion.matrices, motion.matrices, atol=0.05)
    assert panel.message.text().startswith("Refined frame 2")
    qtbot.keyClick(panel.table, Qt.Key.Key_Z, HELD.ControlModifier)
    look()
    assert panel.motion is nudged


def test_a_refused_nudge_leaves_the_overlay_where_it_was(viewer, panel, look, motion):
    shifts = replace(motion, settings=replace(motion.settings, model="translation"))
    show(viewer, viewer.layers[0], shifts)
    look(OVERLAY)
    panel.compare.nudge(3, 0, turn=1)
    look()
    assert "cannot turn" in panel.message.text()
    assert panel.motion is shifts
    assert panel.compare.sheet.offset.isNull()


def test_a_new_layer_gets_the_canvas_back(viewer, panel, look):
    look(SIDE_BY_SIDE)
    viewer.add_shapes()
    assert panel.compare.sheet.isHidden()


def test_split_channels_are_shown_together(viewer, panel, look, frames, motion):
    both = np.stack([frames, 255 - frames], axis=1)
    viewer.layers.clear()
    first, _ = viewer.add_image(
        both, channel_axis=1, colormap=["red", "green"], contrast_limits=[(0, 255)] * 2
    )
    panel.show_layer(show(viewer, first, motion))
    _, after = look(SIDE_BY_SIDE)
    np.testing.assert_array_equal(after[INSIDE][..., :2], np.dstack(both[0])[INSIDE])
