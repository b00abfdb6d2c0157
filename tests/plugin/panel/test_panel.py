from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QDockWidget

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.following import REMAKERS
from napari_egomotion.plugin.layers.layers import made_from
from napari_egomotion.plugin.panel.ground_map import MAP
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.panel.table_view import MotionModel, MotionTable
from napari_egomotion.plugin.presets import DRONE, HANDHELD
from napari_egomotion.plugin.show import show

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def panel(qtbot, viewer, frames, motion):
    """Frame t lies at time 10 + 2 t, on the second of the viewer's four axes."""
    flagged = replace(motion, status=("ok", "ok", "ok", "blank", "ok"))
    viewer.add_points(ndim=4)
    source = viewer.add_image(frames, name="cells", scale=(2, 1, 1), translate=(10, 0, 0))
    panel = MotionPanel(viewer)
    qtbot.addWidget(panel)
    panel.show_layer(show(viewer, source, flagged))
    panel.resize(1000, 260)
    panel.show()
    return panel


def test_slider_table_and_plot_follow_each_other(qtbot, viewer, panel):
    table, plot = panel.table, panel.plot
    viewer.dims.set_point(1, 18)
    assert table.frame == plot.frame == 4

    header = table.horizontalHeader()
    qtbot.mouseClick(header.viewport(), LEFT, pos=QPoint(header.sectionPosition(2) + 20, 5))
    by_shift_x = [table.model().index(row, 0).data() for row in range(5)]
    assert by_shift_x == ["3", "0", "4", "1", "2"]
    assert table.frame == 4
    first_row = table.visualRect(table.model().index(0, 0)).center()
    qtbot.mouseClick(table.viewport(), LEFT, pos=first_row)
    assert (viewer.dims.point[1], plot.frame) == (16, 3)

    plot.draw()
    x, y = plot.figure.axes[0].get_xaxis_transform().transform((1, 0.5)) / plot.device_pixel_ratio
    qtbot.mouseClick(plot, LEFT, pos=QPoint(round(x), plot.height() - round(y)))
    assert (viewer.dims.point[1], table.frame) == (12, 1)


def test_flagged_frames_stand_out(panel):
    model = panel.table.model()
    tinted = [model.index(row, 0).data(Qt.ItemDataRole.BackgroundRole) for row in range(5)]
    assert [colour is not None for colour in tinted] == [False, False, False, True, False]
    assert model.index(3, 1).data() == "blank"
    assert "1 of 5 frames were flagged" in panel.message.text()


def test_the_table_and_the_motion_are_written(panel, answer_dialog, tmp_path):
    answer_dialog(tmp_path / "table.csv")
    panel.exports.table.trigger()
    table = panel.motion.table()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv")[table.columns], table)
    answer_dialog(tmp_path / "motion")
    panel.exports.save.trigger()
    assert Motion.load(tmp_path / "motion.json") == panel.motion
    answer_dialog(tmp_path / "missing" / "table.csv")
    panel.exports.table.trigger()
    assert panel.message.text().startswith("Cannot write")


def test_the_dialogs_file_type_chooses_the_format(panel, monkeypatch, tmp_path):
    answer = str(tmp_path / "drift.csv"), "napari-correct-drift (*.csv)"
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", lambda *_: answer)
    panel.exports.table.trigger()
    assert "napari-correct-drift file cannot hold flags" in panel.message.text()


def test_the_panel_follows_layers_and_theme(viewer, panel, frames, motion):
    first = panel.motion
    viewer.theme = "light"
    assert min(panel.plot.figure.get_facecolor()) > 0.8
    other = viewer.add_image(frames, metadata={"motion": motion})
    assert panel.motion is motion
    viewer.layers.remove(other)
    assert panel.motion is first
    viewer.layers.clear()
    assert panel.motion is None
    assert not panel.exports.isEnabled()


def test_a_long_table_sorts_by_value_with_empty_cells_last(qapp):
    count = 100_000
    residual = np.random.default_rng(0).uniform(0, 20, count)
    residual[7] = np.nan
    model = MotionModel(Motion(np.tile(np.eye(3), (count, 1, 1)), (8, 8), residual=residual))
    names = [model.headerData(i, Qt.Orientation.Horizontal) for i in range(model.columnCount())]
    model.sort(names.index("residual"), Qt.SortOrder.DescendingOrder)
    assert model.frame_at(0) == np.nanargmax(residual)
    assert model.row_of(7) == count - 1


def type_into(qtbot, panel, frame, column, text):
    table = panel.table
    table.setCurrentIndex(table.model().index(table.model().row_of(frame), column))
    qtbot.keyClick(table, Qt.Key.Key_F2)
    editor = table.indexWidget(table.currentIndex())
    qtbot.keyClicks(editor, text)
    qtbot.keyClick(editor, Qt.Key.Key_Return)
    qtbot.waitUntil(lambda: table.state() != table.State.EditingState)


def test_a_frame_is_corrected_excluded_and_restored(qtbot, viewer, panel, click, frames):
    measured, source, steady = panel.motion, *viewer.layers[-2:]
    before = np.asarray(steady.data)
    type_into(qtbot, panel, 1, 2, "left")
    assert "must be a number" in panel.message.text()
    type_into(qtbot, panel, 1, 2, "4,0")
    panel.table.show_frame(2)
    qtbot.keyClick(panel.table, Qt.Key.Key_Delete)
    qtbot.waitUntil(lambda: not panel.editor.busy)
    assert panel.motion == measured.corrected(1, shift_x=4).excluded(2)
    assert source.metadata["motion"] is steady.metadata["motion"] is panel.motion
    np.testing.assert_array_equal(np.asarray(steady.data)[1, :, 20:60], before[1, :, 21:61])
    assert panel.plot.figure.axes[0].lines[0].get_ydata()[1] == 4
    assert panel.table.model().index(2, 1).data() == "excluded by user"
    for frame in (1, 2):
        panel.table.show_frame(frame)
        click(panel.mend.restore_button)
    qtbot.waitUntil(lambda: not panel.editor.busy)
    assert source.metadata["motion"] is measured
    np.testing.assert_array_equal(steady.data, before)


def test_a_long_table_reads_only_the_cells_in_view(qtbot, monkeypatch):
    motion = Motion(np.tile(np.eye(3), (100_000, 1, 1)), (8, 8))
    rows, data = set(), MotionModel.data
    monkeypatch.setattr(
        MotionModel, "data", lambda self, index, *r: rows.add(index.row()) or data(self, index, *r)
    )
    table = MotionTable(motion)
    qtbot.addWidget(table)
    table.show()
    table.sortByColumn(0, Qt.SortOrder.DescendingOrder)
    table.show_frame(50_000)
    assert table.replace_motion(motion.excluded(50_000))
    table.grab()
    assert table.currentIndex().siblingAtColumn(1).data() == "excluded by user"
    assert len(rows) < 300


def settle(qtbot, panel):
    qtbot.waitUntil(lambda: not (panel.editor.busy or panel.editor.remaking.busy), timeout=60_000)


def test_edits_are_undone_and_redone_in_order_and_the_verdict_follows(qtbot, viewer, panel, click):
    measured, mend = panel.motion, panel.mend
    assert not mend.undo_button.isEnabled()
    for frame in (1, 2):
        panel.table.show_frame(frame)
        click(mend.exclude_button)
    settle(qtbot, panel)
    assert "2 excluded by user" in panel.message.text()
    for _ in range(3):
        click(mend.undo_button)
    settle(qtbot, panel)
    assert viewer.layers["cells"].metadata["motion"] is panel.motion is measured
    assert "excluded" not in panel.message.text()
    click(mend.redo_button)
    settle(qtbot, panel)
    assert panel.motion == measured.excluded(1)
    panel.table.show_frame(4)
    click(mend.exclude_button)
    settle(qtbot, panel)
    assert not mend.redo_button.isEnabled()


def test_the_buttons_go_from_flagged_to_certain_even_when_frames_are_mended(
    qtbot, viewer, panel, click, frames
):
    unsure = replace(panel.motion, uncertainty=np.array([0, 0.1, 0.3, np.inf, 0.2]))
    panel.show_layer(show(viewer, viewer.layers["cells"], unsure))
    visited = []
    for _ in range(3):
        click(panel.mend.next_button)
        visited.append(panel.table.frame)
        click(panel.mend.exclude_button)
        settle(qtbot, panel)
    assert visited == [3, 2, 4]
    click(panel.mend.previous_button)
    assert viewer.dims.point[1] == 14


def test_results_lead_to_their_motion_and_follow_it_or_say_that_they_lag(
    qtbot, viewer, panel, click, frames
):
    source, measured = viewer.layers["cells"], panel.motion
    panel.table.show_frame(2)
    flow = show_flow(viewer, source, measured)
    held = made_from(source) | {"motion": measured}
    remade, broken = (viewer.add_image(frames[0], name=name, metadata=dict(held)) for name in "ab")
    REMAKERS[remade] = lambda m: lambda: setattr(remade, "data", frames[m.usable.sum()])
    REMAKERS[broken] = lambda m: m.corrected(99)
    fixed = viewer.add_image(frames[0], name="c", metadata=made_from(source))
    assert panel.motion is measured
    arrows = flow.data.copy()
    click(panel.mend.exclude_button)
    settle(qtbot, panel)
    assert [remade.name, broken.name, fixed.name] == ["a", "(out of date) b", "(out of date) c"]
    assert "b could not be made again" in panel.message.text()
    np.testing.assert_array_equal(remade.data, frames[3])
    assert not np.array_equal(flow.data, arrows)
    viewer.layers.selection.active = broken
    assert panel.motion is source.metadata["motion"] is remade.metadata["motion"]
    click(panel.mend.undo_button)
    settle(qtbot, panel)
    assert [remade.name, broken.name, fixed.name] == ["a", "b", "c"]
    np.testing.assert_array_equal(flow.data, arrows)
    for name in ("cells", "cells stabilized", flow.name):
        viewer.layers.remove(name)
    assert panel.motion is measured
    assert not panel.compare.isEnabled()


def test_editing_a_second_pass_leaves_the_first_alone(qtbot, viewer, panel, click, motion):
    first = viewer.layers["cells stabilized"]
    data, applied = first.data, panel.motion
    panel.show_layer(show(viewer, first, motion))
    click(panel.mend.exclude_button)
    settle(qtbot, panel)
    assert first.metadata["motion"] is panel.motion is not motion
    assert first.data is data
    assert first.metadata["applied_motion"] is applied


def test_the_plot_suits_the_layer(qtbot, viewer, panel, frames, motion):
    panel.show_layer(show(viewer, viewer.add_image(frames, metadata={"preset": HANDHELD}), motion))
    qtbot.waitUntil(lambda: not panel.smoothing.busy)
    (axes,) = panel.plot.figure.axes
    curves = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert np.ptp(np.diff(curves["x smoothed"])) < np.ptp(np.diff(curves["x"])) / 4

    show(viewer, viewer.add_image(frames, metadata={"preset": DRONE}), replace(motion, fov=90))
    assert panel.plot_choice.currentText() == MAP
    panel.plot.draw()
    path = panel.plot.figure.axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(path - path[0], -motion.matrices[:, :2, 2])


def test_a_report_is_written_or_cancelled(qtbot, panel, click, answer_dialog, tmp_path):
    for name in ("cancelled.html", "cells"):
        answer_dialog(tmp_path / name)
        click(panel.report.button)
        if name == "cancelled.html":
            click(panel.report.cancel_button)
        qtbot.waitUntil(lambda: not panel.report.work.busy, timeout=60_000)
    assert [path.name for path in tmp_path.glob("*.html*")] == ["cells.html"]
    assert "1 of 5 frames were flagged" in (tmp_path / "cells.html").read_text(encoding="utf-8")
    assert panel.message.text().startswith("Wrote the report")


def test_the_menu_opens_the_dock_again(qtbot, window_viewer, frames, motion):
    window = window_viewer.window
    show(window_viewer, window_viewer.add_image(frames), motion)
    dock, panel = window.add_plugin_dock_widget("napari-egomotion", "Motion table and plot")
    qtbot.waitUntil(lambda: list(window.dock_widgets.values()) == [panel])
    assert panel.motion is motion
    main = dock.parent()
    assert main.dockWidgetArea(dock) == Qt.DockWidgetArea.BottomDockWidgetArea
    assert main.findChild(QDockWidget, "console") is not None
    panel.compare.setCurrentText("Means")
    assert main.centralWidget().isAncestorOf(panel.compare.sheet)
    window.remove_dock_widget(panel)
    assert panel.compare.sheet.isHidden()
    qtbot.waitUntil(lambda: not panel.compare.work.busy, timeout=60_000)
