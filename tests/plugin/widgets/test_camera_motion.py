from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from qtpy.QtCore import QPoint, Qt

from napari_egomotion import open_stack
from napari_egomotion.plugin import presets
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.layers.layers import image_options
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget


@pytest.fixture
def panel(qtbot, viewer, frames, motion):
    """The focal length is 64 pixels."""
    panel = MotionPanel(viewer)
    qtbot.addWidget(panel)
    panel.show_layer(show(viewer, viewer.add_image(frames, name="wall"), replace(motion, fov=90)))
    panel.resize(1200, 260)
    panel.show()
    return panel


def test_the_preset_asks_for_the_field_of_view(viewer, run, frames):
    source = viewer.add_image(frames)
    widget = EstimateWidget(viewer)
    fov = widget.settings.fields["fov"]
    assert not fov.native.isVisibleTo(widget)
    widget.preset.value = presets.CAMERA
    assert fov.native.isVisibleTo(widget)
    assert "gives no estimate" in run(widget)
    fov.value = "170"
    assert "150°" in run(widget)
    fov.value = "90"
    assert "Arrows show the flow" in run(widget)
    assert_allclose(source.metadata["motion"].poses[2, :3, 3], (-5 / 64, -1 / 64, 0), atol=0.005)
    assert [layer.visible for layer in viewer.layers] == [True, False, True]
    assert fov.value == "90"


def test_another_layer_brings_its_own_field_of_view(viewer, run, frames):
    viewer.add_image(frames)
    widget = EstimateWidget(viewer)
    fov = widget.settings.fields["fov"]
    fov.value = "90"
    stack = replace(open_stack(frames), fov=62.5)
    source = viewer.add_image(stack.data, **image_options(stack))
    assert (fov.value, fov.native.placeholderText()) == ("", "62.50° (from the files)")
    widget.preset.value = presets.CAMERA
    run(widget)
    assert source.metadata["motion"].fov == 62.5


def test_poses_are_exported(panel, answer_dialog, tmp_path):
    answer_dialog(tmp_path / "path.txt")
    panel.exports.tum.trigger()
    assert_allclose(np.loadtxt(tmp_path / "path.txt")[2, 1:4], (-5 / 64, -1 / 64, 0), atol=1e-4)
    answer_dialog(tmp_path / "poses.csv")
    panel.exports.poses.trigger()
    assert pd.read_csv(tmp_path / "poses.csv")["position_x"][2] == pytest.approx(-5 / 64, abs=1e-4)


def test_a_click_on_the_path_goes_to_its_frame(qtbot, viewer, panel):
    plot = panel.plot
    plot.draw()
    path = plot.figure.axes[-1]
    assert path.get_title() == "path from behind"
    x, y = path.transData.transform((4 / 64, -4 / 64)) / plot.device_pixel_ratio
    qtbot.mouseClick(
        plot, Qt.MouseButton.LeftButton, pos=QPoint(round(x), plot.height() - round(y))
    )
    assert viewer.dims.point[0] == 3


def test_the_path_shows_in_three_dimensions_and_gives_the_view_back(viewer, panel):
    visible = [layer.visible for layer in viewer.layers]
    panel.path_button.click()
    panel.table.frame_chosen.emit(2)
    assert viewer.dims.ndisplay == 3
    assert [layer.name for layer in viewer.layers if layer.visible] == [
        "wall path",
        "wall cameras",
        "wall camera",
    ]
    assert_allclose(viewer.layers["wall path"].data[3, 0], (0, -4 / 64, 4 / 64), atol=1e-6)
    centre, to_corner = viewer.layers["wall camera"].data[0]
    assert_allclose(centre, (0, -1 / 64, -5 / 64), atol=1e-6)
    # Away from the viewer, up and to the left, by half of the 90°.
    assert_allclose(to_corner / abs(to_corner[0]), (-1, -0.75, -1), atol=1e-6)
    viewer.dims.ndisplay = 2
    assert [layer.visible for layer in viewer.layers] == visible
    assert viewer.dims.point[0] == 2
    assert not panel.path_button.isChecked()


def test_one_flow_replaces_another(viewer, panel):
    viewer.dims.set_point(0, 1)
    panel.flow_actions["shift"].trigger()
    assert_allclose(viewer.layers[-1].data[0, 1], (0, -2, 3), atol=0.01)
    panel.flow_actions["zoom"].trigger()
    assert [layer.name for layer in viewer.layers] == ["wall", "wall stabilized", "wall zoom ×100"]
    viewer.layers.remove("wall")
    panel.flow_actions["whole"].trigger()
    assert "was deleted" in panel.message.text()


def test_without_a_field_of_view_only_the_whole_flow_is_offered(viewer, panel, frames, motion):
    viewer.add_image(frames, metadata={"motion": motion})
    assert [name for name, item in panel.flow_actions.items() if item.isEnabled()] == ["whole"]
    assert not panel.exports.tum.isVisible()


def test_the_arrows_follow_the_sliders_and_leave_them_alone(viewer, frames, motion):
    source = viewer.add_image(
        np.stack([frames] * 2),
        scale=(1, 2, 0.5, 0.5),
        translate=(3, 10, 7, 0),
        metadata={"axes": "CTYX"},
    )
    sliders = viewer.dims.range[:2]
    layer = show_flow(viewer, source, motion)
    viewer.dims.set_point(1, 14)
    layer.edge_color = "red"
    for channel, frame, move in [(0, 1, (-2, 3)), (1, 0, None), (1, 3, (3, -9))]:
        viewer.dims.set_point((0, 1), (3 + channel, 10 + 2 * frame))
        assert viewer.dims.range[:2] == sliders
        if move is None:
            assert not len(layer.data)
        else:
            assert_allclose(layer.data[0], [(channel, frame, 3.5, 3.5), (0, 0, *move)])
    assert_allclose(layer.data_to_world((1, 3, 9, 9)), source.data_to_world((1, 3, 9, 9)))
    assert (layer.edge_color == (1, 0, 0, 1)).all()
    viewer.layers.remove(layer)
    viewer.dims.set_point(1, 12)
    assert layer.data[0, 0, 1] == 3
