from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPoint, Qt

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.panel.table_view import MotionModel, MotionTable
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


def test_the_table_and_the_motion_are_written(panel, click, answer_dialog, tmp_path):
    answer_dialog(tmp_path / "table.csv")
    click(panel.exports.table)
    table = panel.motion.table()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv")[table.columns], table)
    answer_dialog(tmp_path / "motion.json")
    click(panel.exports.save)
    assert Motion.load(tmp_path / "motion.json") == panel.motion
    answer_dialog(tmp_path / "missing" / "table.csv")
    click(panel.exports.table)
    assert panel.message.text().startswith("Cannot write")


def test_the_dialogs_file_type_chooses_the_format(panel, click, monkeypatch, tmp_path):
    answer = str(tmp_path / "drift.csv"), "napari-correct-drift (*.csv)"
    monkeypatch.setattr("qtpy.QtWidgets.QFileDialog.getSaveFileName", lambda *_: answer)
    click(panel.exports.table)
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
    assert not panel.exports.table.isEnabled()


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
        click(panel.restore_button)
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
