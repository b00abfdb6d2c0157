from dataclasses import replace

import numpy as np
import pytest
from tissue import rolling

from napari_egomotion.plugin.layers.annotations import show_annotations
from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget


def test_a_motion_applies_to_another_layer(viewer, run, frames, motion):
    viewer.add_image(frames, metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    viewer.add_image(255 - frames, name="other")
    assert run(widget).startswith("Moved up to")
    assert viewer.layers[-1].name == "other stabilized"
    inside = np.asarray(viewer.layers[-1].data)[:, 8:-8, 8:-8]
    assert (inside == 255 - frames[0, 8:-8, 8:-8]).all()


@pytest.mark.parametrize("border", ["crop", "expand"])
def test_the_output_lies_on_its_source(viewer, run, frames, motion, border):
    affine = [[1, 0, 0, 0], [0, 0, 2, 7], [0, -2, 0, 3], [0, 0, 0, 1]]
    source = viewer.add_image(
        frames, scale=(1, 2, 3), translate=(0, 5, -9), rotate=30, affine=np.array(affine)
    )
    source.metadata["motion"] = motion
    widget = StabilizeWidget(viewer)
    widget.border.value = border
    run(widget)
    output = viewer.layers[-1]
    assert output.data.shape != frames.shape
    _, row, column = np.round(output.world_to_data(source.data_to_world((0, 30, 40)))).astype(int)
    patch = np.asarray(output.data)[:, row : row + 20, column : column + 20]
    assert (patch == frames[0, 30:50, 40:60]).all()


def test_a_motion_file_is_loaded(viewer, run, click, answer_dialog, tmp_path, frames, motion):
    viewer.add_image(frames)
    widget = StabilizeWidget(viewer)
    path = tmp_path / "cells.motion.json"
    answer_dialog(path)
    path.write_text("{")
    click(widget.motions.load_button)
    assert "cells.motion.json is not a motion file" in widget.runner.message.text()
    motion.save(path)
    click(widget.motions.load_button)
    run(widget)
    assert viewer.layers[-1].metadata["motion"] == motion


def test_another_tools_file_is_loaded(viewer, run, click, answer_dialog, tmp_path, frames, motion):
    viewer.add_image(frames)
    widget = StabilizeWidget(viewer)
    np.save(tmp_path / "tmats.npy", motion.matrices)
    answer_dialog(tmp_path / "tmats.npy")
    click(widget.motions.load_button)
    run(widget)
    assert (np.asarray(viewer.layers[-1].data)[:, 30:50, 40:60] == frames[0, 30:50, 40:60]).all()


def test_a_layer_that_does_not_fit_is_refused(viewer, run, frames, motion):
    steady = show(viewer, viewer.add_image(frames), motion)
    widget = StabilizeWidget(viewer)
    widget.picker.layer.value = steady
    assert "already applied" in run(widget)
    viewer.add_image(frames[:3])
    widget.motions.choice.value = viewer.layers[0]
    assert "3 frames" in run(widget)
    assert len(viewer.layers) == 3


def test_max_crop_limits_a_crop(viewer, run, frames, motion):
    viewer.add_image(frames, metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    assert not widget.max_crop.native.isVisibleTo(widget)
    widget.border.value, widget.max_crop.value = "crop", 0.05
    assert widget.max_crop.native.isVisibleTo(widget)
    assert "Raise max_crop to 0.084" in run(widget)
    widget.max_crop.value = 0.084
    run(widget)
    assert viewer.layers[-1].data.shape == (5, 96 - 8, 128 - 9)
    widget.border.value = "keep"
    run(widget)
    assert viewer.layers[-1].data.shape == frames.shape


def test_without_a_motion_one_is_estimated_first(viewer, run, frames, motion):
    source = viewer.add_image(frames)
    run(StabilizeWidget(viewer))
    np.testing.assert_allclose(source.metadata["motion"].matrices, motion.matrices, atol=0.05)
    assert viewer.layers[-1].name == "frames stabilized"


def test_video_is_smoothed_by_default_as_show_does(viewer, run, frames, motion):
    source = viewer.add_image(np.stack([frames] * 3, axis=-1), rgb=True)
    shown = show(viewer, source, motion)
    widget = StabilizeWidget(viewer)
    assert (widget.smooth.value, widget.border.value) == (8, "crop")
    run(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, shown.data)
    assert shown.data.shape < source.data.shape


def test_later_runs_are_named_by_what_they_changed(viewer, run, frames, motion):
    viewer.add_image(frames, name="a", metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    run(widget)
    widget.smooth.value, widget.border.value = 2, "crop"
    run(widget)
    run(widget)
    hints = ["", " (smooth 2, crop)", " (smooth 2, crop, run 3)"]
    assert [layer.name for layer in viewer.layers[1:]] == [f"a stabilized{x}" for x in hints]


def test_only_what_the_layer_needs_is_shown(viewer, click, frames):
    viewer.add_image(frames)
    widget = StabilizeWidget(viewer)
    rare = [widget.picker.axes, widget.interpolation, widget.annotations.forward_button]

    def shown():
        return [field.native.isVisibleTo(widget) for field in rare]

    assert shown() == [False, False, False]
    viewer.add_points(ndim=3)
    widget.reset_choices()
    assert shown() == [False, False, True]
    click(widget.more.toggle)
    assert shown() == [True, True, True]
    assert widget.picker.axes.native.placeholderText() == "time, y, x"


def test_a_crop_along_z_stays_on_its_slices(viewer, run, frames, motion):
    volumes = np.stack([frames] * 6, axis=1)
    sinking = replace(motion, z_shifts=np.array([0, 0, -1, -2, -2.0]))
    viewer.add_image(volumes, scale=(1, 3, 1, 1), metadata={"motion": sinking, "axes": "TZYX"})
    widget = StabilizeWidget(viewer)
    widget.border.value = "crop"
    run(widget)
    assert (viewer.layers[-1].data.shape[1], viewer.layers[-1].translate[1]) == (4, 6)


def test_a_projection_lies_on_its_source(viewer, qtbot, click, frames, motion):
    source = viewer.add_image(frames, name="cells", scale=(1, 2, 2), metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    widget.border.value = "crop"
    click(widget.project)
    qtbot.waitUntil(lambda: not widget.runner.running, timeout=180_000)
    mean = viewer.layers["cells mean"]
    _, row, column = np.round(source.world_to_data((0, *mean.data_to_world((0, 0))))).astype(int)
    assert (row, column) == (2, 4)
    np.testing.assert_allclose(mean.data[:20, :20], frames[0, 2:22, 4:24], atol=1e-3)


def test_a_film_is_centred_on_a_track(viewer, run):
    film, places = (
        np.zeros((4, 9, 41, 61), np.uint8),
        [(t, 3 + t, 10 + 2 * t, 50 - 5 * t) for t in range(4)],
    )
    film[*np.transpose(places)] = 255
    viewer.add_image(film, scale=(1, 3, 2, 2), metadata={"axes": "TZYX"})
    tracks = [
        (2, 0, 0, 0, 0),
        *((7, *np.multiply(x, (1, 3, 2, 2))) for x in places[::3] + places[1:2]),
    ]
    layer, widget = viewer.add_tracks(np.array(tracks, float)), StabilizeWidget(viewer)
    widget.motions.choice.value = layer
    widget.motions.track.value = 7
    assert "1 excluded" in run(widget)
    assert (np.asarray(viewer.layers[-1].data)[:, 4, 20, 30] == 255).all()
    widget.motions.choice.value = layer
    widget.motions.track.value = 5
    assert "no track 5" in run(widget)


def test_labels_and_points_follow_a_volume_that_rolls(viewer, run):
    stack, maps = rolling(2.5)
    viewer.add_image(np.asarray(stack), scale=(1, 2.5, 1, 1), metadata={"axes": "TZYX"})
    widget, place = StabilizeWidget(viewer), np.array([6.0, 20, 30])
    widget.motions.choice.value, widget.border.value = "rigid3d", "expand"
    run(widget)
    stabilized, labels = viewer.layers[-1], np.zeros(stack.data.shape, np.uint8)
    z, y, x = maps[5](place).round().astype(int)
    labels[5, z - 1 : z + 2, y - 1 : y + 2, x - 1 : x + 2] = 3
    dots = viewer.add_points([(5, *maps[5](place))], scale=(1, 2.5, 1, 1))
    moved = show_annotations(viewer, dots, stabilized, False)
    world = moved.data_to_world(moved.data[0])
    np.testing.assert_allclose(world, (5, 15, 20, 30), atol=0.2)
    moved = show_annotations(
        viewer, viewer.add_labels(labels, scale=(1, 2.5, 1, 1)), stabilized, False
    )
    assert moved.data[*np.round(moved.world_to_data(world)).astype(int)] == 3
