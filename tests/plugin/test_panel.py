from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPoint, Qt

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.panel import MotionPanel
from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.table import MotionModel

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
    click(panel.export_button)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), panel.motion.table())
    answer_dialog(tmp_path / "motion.json")
    click(panel.save_button)
    assert Motion.load(tmp_path / "motion.json") == panel.motion
    answer_dialog(tmp_path / "missing" / "table.csv")
    click(panel.export_button)
    assert panel.message.text().startswith("Cannot write")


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
    assert not panel.export_button.isEnabled()


def test_a_long_table_sorts_by_value_with_empty_cells_last(qapp):
    count = 100_000
    residual = np.random.default_rng(0).uniform(0, 20, count)
    residual[7] = np.nan
    model = MotionModel(Motion(np.tile(np.eye(3), (count, 1, 1)), (8, 8), residual=residual))
    names = [model.headerData(i, Qt.Orientation.Horizontal) for i in range(model.columnCount())]
    model.sort(names.index("residual"), Qt.SortOrder.DescendingOrder)
    assert model.frame_at(0) == np.nanargmax(residual)
    assert model.row_of(7) == count - 1
