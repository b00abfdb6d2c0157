import numpy as np
import pytest
import tifffile
from scenes import as_bytes, picture
from tissue import inner_points, view

import napari_egomotion as ego
from napari_egomotion.plugin.io import sample_data
from napari_egomotion.plugin.widgets.align_widget import AlignWidget
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget

FIXED = as_bytes(picture()[:160, :200])
# Its pixel (r, c) is the fixed image's (20 + c, 169 - r).
MOVING = np.rot90(FIXED[20:140, 30:170])


@pytest.fixture
def widget(viewer):
    viewer.add_image(FIXED, name="day 1", scale=(2, 2), translate=(7, 9))
    viewer.add_image(MOVING, name="day 2", scale=(2, 2))
    return AlignWidget(viewer)


@pytest.fixture
def press(qtbot, click):
    def press(widget, button):
        click(button)
        qtbot.waitUntil(lambda: not widget.runner.running, timeout=180_000)
        return widget.runner.message.text()

    return press


def is_aligned(pixels):
    return np.abs(np.asarray(pixels) - FIXED.astype(int))[22:138, 32:168].max() <= 2


def test_align_show_save_and_load(viewer, widget, run, press, answer_dialog, tmp_path):
    assert run(widget).startswith("Aligned")
    layer = viewer.layers["day 2 aligned"]
    assert is_aligned(layer.data)
    np.testing.assert_allclose(layer.data_to_world((1, 1)), (9, 11))
    widget.view.value = "checkerboard"
    assert 0.4 < np.mean(np.asarray(viewer.layers[-1].data)[..., 3] > 0) < 0.6
    answer_dialog(tmp_path / "a.ome.tif")
    assert press(widget, widget.save).startswith("Wrote")
    assert is_aligned(tifffile.imread(tmp_path / "a.ome.tif"))
    viewer.layers.remove(layer)
    answer_dialog(tmp_path / "a.alignment.json")
    press(widget, widget.load)
    assert is_aligned(viewer.layers["day 2 aligned"].data)


def test_loose_clicks_are_refined(viewer, widget, press):
    press(widget, widget.landmarks)
    viewer.layers["Fixed landmarks"].add([(32, 158), (118, 160), (29, 62)])
    viewer.layers["Moving landmarks"].add([(10, 10), (10, 100)])
    assert "3 and 2 landmarks" in press(widget, widget.refine)
    viewer.layers["Moving landmarks"].add([(110, 10)])
    assert press(widget, widget.refine).startswith("Aligned")
    assert is_aligned(viewer.layers["day 2 aligned"].data)


def test_a_dragged_layer_is_refined(viewer, widget, press):
    viewer.layers["day 2"].affine = np.array([[0, 1, 52], [-1, 0, 343], [0, 0, 1]])
    assert press(widget, widget.refine).startswith("Aligned")
    assert is_aligned(viewer.layers["day 2 aligned"].data)


def test_annotations_follow(viewer, widget, run, press):
    points = viewer.add_points([(20, 60)], name="cells")
    line = viewer.add_shapes([[(0, 0), (20, 60)]], shape_type="line", name="line")
    labels = viewer.add_labels((MOVING > 128).astype(np.uint8), scale=(2, 2), name="bright")
    widget.reset_choices()
    run(widget)
    for layer in points, line, labels:
        widget.other.value = layer
        press(widget, widget.move_too)
    np.testing.assert_allclose(viewer.layers["cells aligned"].data, [(50, 159)], atol=0.1)
    np.testing.assert_allclose(viewer.layers["line aligned"].data[0][1], (50, 159), atol=0.1)
    moved = np.asarray(viewer.layers["bright aligned"].data)
    np.testing.assert_array_equal(moved[21:139, 31:169], FIXED[21:139, 31:169] > 128)


def test_a_failure_adds_no_layer(viewer, widget, run):
    viewer.layers["day 2"].data = 0 * MOVING
    assert "blank" in run(widget)
    assert len(viewer.layers) == 2


def test_the_sample_aligns(viewer, run):
    for data, options, _ in sample_data.two_stains():
        viewer.add_image(data, **options)
    assert run(AlignWidget(viewer)).startswith("Aligned")
    assert viewer.layers[-1].data.shape == (512, 512)


@pytest.mark.parametrize(("preset", "along"), [("Serial sections", "Z"), ("Colour channels", "C")])
def test_the_presets_move_their_axis(viewer, run, frames, motion, preset, along):
    layer = viewer.add_image(frames, metadata={"axes": f"{along}YX"})
    widget = EstimateWidget(viewer)
    widget.preset.value = preset
    run(widget)
    found = layer.metadata["motion"]
    assert found.settings.along == along
    np.testing.assert_allclose(found.matrices, motion.matrices, atol=0.05)
    assert viewer.layers[-1].data.shape == frames.shape


def test_stabilize_takes_a_calibration(viewer, run, frames, motion, tmp_path):
    film = np.stack([frames, np.roll(frames, 3, axis=-1)], axis=1)
    ego.estimate(film[0], axes="CYX", along="C", model="translation").save(tmp_path / "c.json")
    viewer.add_image(film, metadata={"motion": motion, "axes": "TCYX"})
    widget = StabilizeWidget(viewer)
    widget.channels.value = tmp_path / "c.json"
    assert run(widget).startswith("Moved")
    difference = np.asarray(viewer.layers[-1].data) - frames[0].astype(int)
    assert np.abs(difference)[..., 12:-12, 12:-12].max() <= 2


def test_volumes_and_their_points_are_aligned(viewer, run, press, answer_dialog, tmp_path):
    fixed, (moving, true) = (
        view((16, 48, 48), z_step=2)[0],
        view((16, 48, 48), (6, 0, 9), (1, 2, 3), 2),
    )
    viewer.add_image(fixed, name="round 1", scale=(2, 1, 1))
    viewer.add_image(moving, name="round 2", scale=(2, 1, 1))
    points = viewer.add_points(true(inner_points(fixed.shape)), scale=(2, 1, 1))
    widget = AlignWidget(viewer)
    widget.model.value = "rigid3d"
    assert run(widget).startswith("Aligned")
    widget.other.value = points
    press(widget, widget.move_too)
    np.testing.assert_allclose(viewer.layers[-1].data, inner_points(fixed.shape), atol=0.15)
    answer_dialog(tmp_path / "a.ome.tif")
    assert press(widget, widget.save).startswith("Wrote")
    assert (
        np.corrcoef(
            tifffile.imread(tmp_path / "a.ome.tif")[8, 10:-10, 10:-10].ravel(),
            fixed[8, 10:-10, 10:-10].ravel(),
        )[0, 1]
        > 0.9
    )
