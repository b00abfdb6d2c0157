import numpy as np
import pytest
from skimage import data

from napari_egomotion.plugin.fields.mask_picker import IGNORE, LOOK
from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.widgets import estimate_widget
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget


def box(top, left, bottom, right, *lead):
    """A rectangle around the pixels [top:bottom, left:right]."""
    corners = [(top, left), (top, right), (bottom, right), (bottom, left)]
    return np.array([(*lead, y - 0.5, x - 0.5) for y, x in corners])


def region(top, left, bottom, right):
    mask = np.zeros((96, 128), bool)
    mask[top:bottom, left:right] = True
    return mask


def choose(viewer, layer, marks=LOOK, follows="sensor"):
    widget = EstimateWidget(viewer)
    assert not widget.masks.marks.native.isVisibleTo(widget)
    widget.masks.layer.value = layer
    assert widget.masks.marks.native.isVisibleTo(widget)
    widget.masks.marks.value, widget.masks.follows.value = marks, follows
    return widget


@pytest.fixture
def given(monkeypatch, motion):
    """The mask and the settings that the last estimate was given."""
    seen = {}

    def measure(stack, settings, mask, progress):
        seen.update(mask=mask, settings=settings)
        return motion, ""

    monkeypatch.setattr(estimate_widget, "measure", measure)
    return seen


@pytest.mark.parametrize(
    ("marks", "follows", "corners"),
    [
        (IGNORE, "sensor", (0, 0, 96, 76)),
        (LOOK, "sensor", (0, 76, 96, 128)),
        (LOOK, "sample", (8, 88, 88, 124)),
    ],
)
def test_a_mask_outvotes_the_larger_area(viewer, run, frames, motion, marks, follows, corners):
    frames[:, :, :74] = data.gravel()[:96, :74]
    source = viewer.add_image(frames)
    widget = choose(viewer, viewer.add_shapes([box(*corners, 2)]), marks, follows)
    widget.settings.fields["model"].value = "translation"
    assert "no frame was flagged" in run(widget)
    reference = 2 if follows == "sample" else 0
    truth = motion.matrices @ np.linalg.inv(motion.matrices[reference])
    np.testing.assert_allclose(source.metadata["motion"].matrices, truth, atol=0.1)


def test_shapes_are_placed_through_the_world(viewer, run, given, frames):
    source = viewer.add_image(frames, scale=(10, 2, 3), translate=(100, -7, 40), rotate=20)
    shapes = viewer.add_shapes(ndim=3, scale=(1, 0.5, 4), translate=(0, 9, 9))
    for corners in (box(10, 20, 30, 60, 1), box(50, 70, 90, 200, 3)):
        shapes.add_polygons([[shapes.world_to_data(source.data_to_world(p)) for p in corners]])
    widget = choose(viewer, shapes, IGNORE)
    run(widget)
    assert (given["mask"] == ~(region(10, 20, 30, 60) | region(50, 70, 90, 128))).all()
    assert given["settings"].reference is None

    widget.masks.follows.value = "sample"
    assert "drawn on frames 1, 3" in run(widget)
    widget.settings.fields["reference"].value = "3"
    run(widget)
    assert (given["mask"] == ~region(50, 70, 90, 128)).all()


def test_an_ellipse_in_other_units(viewer, run, given, frames):
    viewer.add_image(frames, units=("pixel", "um", "um"))
    corners = 1000 * box(20, 30, 60, 110)
    run(choose(viewer, viewer.add_shapes([corners], shape_type="ellipse", units=("nm", "nm"))))
    assert given["mask"].sum() == pytest.approx(np.pi * 20 * 40, rel=0.01)
    np.testing.assert_allclose(np.argwhere(given["mask"]).mean(axis=0), (39.5, 69.5), atol=0.1)


def test_coarse_labels_painted_on_one_frame(viewer, run, given, frames):
    viewer.add_image(np.stack([frames] * 2, axis=1), axis_labels=list("TZYX"))
    labels = np.zeros((5, 2, 40, 40), np.uint8)
    labels[3, 1, 5:20, 10:30] = 7
    layer = viewer.add_labels(labels, scale=(1, 1, 2, 2), translate=(0, 0, 0.5, 10.5))
    widget = choose(viewer, layer, follows="sample")
    run(widget)
    assert (given["mask"] == region(10, 30, 40, 70)).all()
    assert (given["settings"].reference, given["settings"].mask_follows) == (3, "sample")
    widget.settings.fields["reference"].value = "1"
    assert "was drawn on frame 3" in run(widget)


def test_a_mask_without_time_follows_from_the_frame_on_show(viewer, run, given, frames):
    viewer.add_image(frames)
    widget = choose(viewer, viewer.add_labels(region(5, 6, 50, 60)), follows="sample")
    viewer.dims.set_current_step(0, 4)
    run(widget)
    assert given["settings"].reference == 4
    assert (given["mask"] == region(5, 6, 50, 60)).all()

    viewer.layers.remove(widget.masks.layer.value)
    widget.reset_choices()
    assert not widget.masks.follows.native.isVisibleTo(widget)
    run(widget)
    assert (given["mask"], given["settings"].mask_follows) == (None, "sensor")


@pytest.mark.parametrize(
    ("add", "sentence"),
    [
        (lambda v: v.add_shapes(ndim=3), "is empty"),
        (lambda v: v.add_labels(np.zeros((5, 96, 128), int)), "is empty"),
        (lambda v: v.add_shapes([box(200, 200, 300, 300)]), "marks no pixel"),
        (lambda v: v.add_shapes([box(-5, -5, 300, 300)]), "ignores the whole picture"),
        (lambda v: v.add_shapes([[(0, 0), (9, 9)]], shape_type="line"), "has no area"),
    ],
)
def test_a_useless_mask_is_a_sentence(viewer, run, frames, add, sentence):
    viewer.add_image(frames)
    assert sentence in run(choose(viewer, add(viewer), IGNORE))
    assert len(viewer.layers) == 2


def test_choosing_a_mask_shows_the_stack_that_it_lies_on(viewer, frames, motion):
    source = viewer.add_image(frames)
    steady = show(viewer, source, motion)
    choose(viewer, viewer.add_shapes(ndim=3))
    assert (source.visible, steady.visible) == (True, False)
