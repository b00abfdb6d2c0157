import numpy as np
import pytest

from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget


def test_the_output_has_the_look_and_calibration_of_its_source(viewer, frames, motion):
    source = viewer.add_image(
        frames,
        scale=(2, 0.5, 0.5),
        translate=(4, 5, 6),
        units=("s", "um", "um"),
        axis_labels=("t", "y", "x"),
        colormap="magma",
        contrast_limits=(10, 200),
        gamma=0.7,
        blending="additive",
    )
    output = show(viewer, source, motion)
    kept = "scale translate units axis_labels contrast_limits gamma blending dtype"
    for name in kept.split():
        assert np.array_equal(getattr(output, name), getattr(source, name)), name
    assert output.colormap.name == "magma"
    assert output.visible
    assert not source.visible


def test_colour_and_multiscale_layers_come_out_at_full_size(viewer, frames, motion):
    colour = np.stack([frames] * 3, axis=-1)
    source = viewer.add_image([colour, colour[:, ::2, ::2]], rgb=True, multiscale=True)
    source.metadata["preset"] = "Microscope drift"
    output = show(viewer, source, motion)
    assert output.rgb
    assert output.data.shape == colour.shape


def test_a_refusal_changes_nothing(viewer, frames, motion):
    source = viewer.add_image(frames[:3])
    for arguments, cause in [
        ((source, motion), "3 frames"),
        ((frames, motion), "Image layer"),
        ((source, motion.matrices), "Motion.load"),
    ]:
        with pytest.raises(ValueError, match=cause):
            show(viewer, *arguments)
    assert list(viewer.layers) == [source]
    assert source.visible
    assert not source.metadata


def test_the_window_gets_one_dock_which_can_be_closed(window_viewer, run, frames, motion):
    viewer = window_viewer
    source = viewer.add_image(frames)
    widget = EstimateWidget(viewer)
    viewer.window.add_dock_widget(widget)
    run(widget)
    panel = viewer.window.dock_widgets["Motion"]
    assert panel.motion is source.metadata["motion"]
    show(viewer, source, motion)
    assert viewer.window.dock_widgets["Motion"] is panel
    assert panel.motion is motion
    assert [layer.visible for layer in viewer.layers] == [False, False, True]
    viewer.window.remove_dock_widget(panel)
    viewer.dims.set_current_step(0, 4)
    assert panel.table.frame != 4
    show(viewer, source, motion)
    assert viewer.window.dock_widgets["Motion"].table.frame == 4
