import numpy as np
import pytest
import tifffile
from napari.layers.utils.stack_utils import split_rgb, stack_to_images
from numpy.testing import assert_allclose
from skimage import data, transform

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.plugin.fields.channel_fields import channel_layers
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget


def listed(widget):
    box = widget.channel.field.native
    return [box.itemText(k) for k in range(box.count())]


@pytest.mark.parametrize("choice", ["sum of all", "cells"])
def test_one_press_stabilizes_all_split_channels(viewer, frames, motion, run, choice):
    both = np.stack([frames, frames // 2])
    sources = viewer.add_image(both, channel_axis=0, name=["cells", "dim"], scale=(1, 2, 2))
    widget = EstimateWidget(viewer)
    assert listed(widget) == ["sum of all", "cells", "dim", "this layer alone"]
    widget.channel.field.native.setCurrentText(choice)
    assert "applied to 2 channels" in run(widget)
    for source in sources:
        steady = viewer.layers[f"{source.name} stabilized"]
        assert (steady.visible, source.visible) == (True, False)
        assert (steady.colormap.name, steady.blending) == (source.colormap.name, source.blending)
        assert_allclose(steady.metadata["motion"].matrices, motion.matrices, atol=0.02)
        assert_allclose(steady.data[3, 10:-10, 10:-10], source.data[0, 10:-10, 10:-10], atol=2)


def test_a_layer_can_be_stabilized_alone(viewer, frames, run):
    viewer.add_image(np.stack([frames, frames]), channel_axis=0)
    widget = EstimateWidget(viewer)
    widget.channel.field.value = "this layer alone"
    run(widget)
    assert len(viewer.layers) == 3


def test_splits_are_recognized_and_other_layers_are_not(viewer, frames):
    lone = [viewer.add_image(frames) for _ in range(2)]
    colour = viewer.add_image(np.stack([frames] * 3, axis=-1), rgb=True, scale=(1, 3, 3))
    stacked = viewer.add_image(np.stack([frames] * 2), scale=(1, 1, 2, 2))
    splits = [split_rgb(colour), stack_to_images(stacked, 0)]
    splits += [viewer.add_image(np.stack([frames] * 2), channel_axis=0) for _ in range(2)]
    viewer.layers.extend(splits[0] + splits[1])
    for group in (*splits, lone[:1], lone[1:]):
        assert all(channel_layers(viewer, layer) == list(group) for layer in group)


def test_ambiguous_axes_are_flagged_and_then_list_the_channels(viewer, frames, motion, run):
    viewer.add_image(np.stack([frames[[0] * 5], frames], axis=1))
    widget = EstimateWidget(viewer)
    assert widget.picker.axes.native.styleSheet()
    assert "ambiguous" in run(widget)
    widget.picker.axes.value = "TCYX"
    assert not widget.picker.axes.native.styleSheet()
    assert listed(widget) == ["sum of all", "0", "1"]
    widget.channel.field.value = 1
    run(widget)
    assert_allclose(viewer.layers[-1].metadata["motion"].matrices, motion.matrices, atol=0.02)


def test_multiscale_channels_are_read_at_full_resolution(viewer, frames, motion, run):
    both = np.stack([frames, frames])
    viewer.add_image([both, both[..., ::2, ::2]], multiscale=True, channel_axis=0)
    run(EstimateWidget(viewer))
    assert [layer.data.shape for layer in viewer.layers[2:]] == [frames.shape] * 2
    assert_allclose(viewer.layers[-1].metadata["motion"].matrices, motion.matrices, atol=0.02)


@pytest.mark.parametrize("source", ["layer", "file"])
def test_a_turn_stays_rigid_in_pixels_that_are_not_square(viewer, tmp_path, source):
    picture, angles = transform.rescale(data.camera(), 0.5), [0, 3, 6, -4]
    to_sample = np.diag([1, 1.6, 1]) @ maps.shift(-63.5, -39.5)
    turns = [transform.EuclideanTransform(rotation=np.radians(a)).params for a in angles]
    views = [maps.shift(128, 128) @ np.linalg.inv(turn) @ to_sample for turn in turns]
    stack = np.float32([transform.warp(picture, v, output_shape=(80, 128), order=3) for v in views])
    if source == "layer":
        given = viewer.add_image(stack, scale=(1, 0.8, 0.5))
    else:
        sizes = {"axes": "TYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.8}
        tifffile.imwrite(
            given := tmp_path / "a.ome.tif", stack, metadata=sizes, photometric="minisblack"
        )
    motion = ego.estimate(given, model="rigid")
    assert_allclose(motion.table().rotation_deg, angles, atol=0.03)
    assert_allclose(motion.matrices, np.linalg.inv(views) @ views[0], atol=0.05)
