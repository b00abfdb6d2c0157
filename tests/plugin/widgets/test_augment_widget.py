import numpy as np
import pytest
from PIL import Image
from skimage import data

from napari_egomotion.plugin.widgets.augment_widget import AugmentWidget

POSTER = data.camera()[100:120, 200:230]
BOX = np.array([(9.5, 19.5), (9.5, 49.5), (29.5, 49.5), (29.5, 19.5)])


@pytest.fixture
def widget(viewer, frames, qtbot):
    viewer.add_image(frames, name="clip", scale=(1, 0.5, 0.5), translate=(0, 7, 9))
    widget = AugmentWidget(viewer)
    qtbot.addWidget(widget)
    viewer.layers.events.connect(widget.reset_choices)
    return widget


def draw(widget, click, corners, frame=2, kind="polygon"):
    click(widget.draw_button)
    widget.corners.value.add(np.insert(corners, 0, frame, axis=1), shape_type=kind)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1], [0, 3, 2, 1], [1, 0, 3, 2]])
def test_the_poster_is_upright_however_it_was_drawn(widget, viewer, motion, click, run, order):
    viewer.layers["clip"].metadata["motion"] = motion
    viewer.add_image(POSTER, name="poster")
    draw(widget, click, BOX[order], kind="rectangle")
    assert run(widget).startswith("Moved up to")
    result = viewer.layers[-1]
    np.testing.assert_array_equal(result.data[2, 10:30, 20:50], POSTER)
    np.testing.assert_array_equal(result.data[0, 9:29, 15:45], POSTER)
    assert [layer for layer in viewer.layers if layer.visible] == [result]
    assert viewer.layers["clip"].metadata["motion"] is motion


def test_the_motion_is_estimated_once(widget, viewer, click, run, answer_dialog, tmp_path, motion):
    Image.fromarray(POSTER).save(tmp_path / "poster.png")
    answer_dialog(tmp_path / "poster.png")
    click(widget.open_button)
    draw(widget, click, BOX)
    widget.turn.value = 2
    assert widget.motions.choice.current_choice == "new: rigid"
    run(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data[2, 10:30, 20:50], POSTER[::-1, ::-1])
    np.testing.assert_allclose(widget.motions.chosen().matrices, motion.matrices, atol=0.1)
    assert widget.motions.choice.current_choice == "of clip"


def test_a_refusal_keeps_the_estimate(widget, viewer, click, run):
    viewer.add_image(POSTER)
    draw(widget, click, BOX + 1000)
    widget.occlusion.value = True
    assert "too few" in run(widget)
    assert widget.motions.chosen() is viewer.layers["clip"].metadata["motion"]


def test_what_is_missing_is_named(widget, viewer, click, run):
    assert "Draw corners" in run(widget)
    draw(widget, click, BOX[:3])
    assert "four corners" in run(widget)
    draw(widget, click, BOX[[0, 1, 3, 2]])
    assert "cross" in run(widget)
    draw(widget, click, BOX)
    assert "Open poster" in run(widget)
    viewer.add_image(POSTER)
    assert not widget.runner.message.text()
