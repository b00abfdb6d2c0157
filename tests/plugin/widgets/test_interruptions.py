"""What a user may do to the viewer during a run, and after it."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow

from napari_egomotion.plugin.fields import motion_source
from napari_egomotion.plugin.layers.flow_layer import show_flow
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.show import show
from napari_egomotion.plugin.widgets import estimate_widget
from napari_egomotion.plugin.widgets.augment_widget import AugmentWidget
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget
from napari_egomotion.plugin.widgets.mosaic_widget import MosaicWidget
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget

WIDGETS = [EstimateWidget, StabilizeWidget, MosaicWidget, AugmentWidget]


@pytest.fixture
def held(monkeypatch, motion):
    """Holds every estimate at 25 % until `release` is set. `ended` is set when one ends."""
    events = SimpleNamespace(release=threading.Event(), ended=threading.Event())

    def measure(stack, settings, mask, progress):
        try:
            while not events.release.wait(0.005):
                progress(1, 4)
            return motion, ""
        finally:
            events.ended.set()

    for module in (estimate_widget, motion_source):
        monkeypatch.setattr(module, "measure", measure)
    yield events
    events.release.set()


@pytest.fixture
def source(viewer, frames):
    layer = viewer.add_image(frames, name="cells")
    viewer.add_image(frames[0], name="poster")
    viewer.add_shapes([[(10, 20), (10, 50), (30, 50), (30, 20)]])
    return layer


@pytest.fixture
def start(qtbot, click, held):
    def start(widget):
        click(widget.runner.button)
        qtbot.waitUntil(lambda: widget.runner.bar.native.text() == "25%")
        assert widget.runner.message.text().startswith("Estimating")
        assert not widget.runner.button.enabled
        return widget

    return start


@pytest.fixture
def finish(qtbot, held):
    def finish(*widgets):
        held.release.set()
        qtbot.waitUntil(lambda: not any(w.runner.running for w in widgets), timeout=180_000)

    return finish


@pytest.mark.parametrize("kind", WIDGETS)
def test_a_cancelled_run_can_be_repeated(qtbot, viewer, source, held, start, finish, click, kind):
    widget = start(kind(viewer))
    click(widget.runner.cancel_button)
    qtbot.waitUntil(held.ended.is_set)
    assert (widget.runner.message.text(), len(viewer.layers)) == ("Cancelled.", 3)
    start(widget)
    source.name = "renamed"
    finish(widget)
    assert len(viewer.layers) == 4
    assert viewer.layers[-1].name.startswith("renamed ")


@pytest.mark.parametrize("how", ["deleted", "replaced", "closed"])
def test_a_run_ends_with_its_layer_or_dock(qtbot, viewer, source, held, start, frames, how):
    widget, dock = EstimateWidget(viewer), QDockWidget()
    dock.setWidget(widget)
    start(widget)
    {
        "deleted": lambda: viewer.layers.remove(source),
        "replaced": lambda: setattr(source, "data", frames[::-1]),
        "closed": lambda: widget.setParent(None),
    }[how]()
    qtbot.waitUntil(held.ended.is_set)
    assert how in widget.runner.message.text()
    assert widget.runner.button.enabled
    assert "motion" not in source.metadata
    assert len(viewer.layers) <= 3


def test_a_run_ends_when_its_window_is_destroyed(qapp, viewer, source, held, start):
    dock = QDockWidget()
    dock.setWidget(start(MosaicWidget(viewer)))
    dock.deleteLater()
    qapp.sendPostedEvents(dock, QEvent.Type.DeferredDelete)
    assert held.ended.wait(10)
    assert "motion" not in source.metadata


def test_all_widgets_run_at_once(viewer, source, start, finish, frames):
    finish(*[start(kind(viewer)) for kind in WIDGETS])
    made = sorted(layer.name.split()[1] for layer in viewer.layers[3:])
    assert made == ["augmented", "mosaic", "stabilized", "stabilized"]
    steady = np.asarray(viewer.layers["cells stabilized"].data)
    np.testing.assert_array_equal(steady[4, 8:-8, 8:-8], frames[0, 8:-8, 8:-8])


def test_results_keep_their_source_when_names_change(qtbot, viewer, frames, motion, click):
    source = viewer.add_image(frames, name="cells")
    first = show(viewer, source, motion)
    show_flow(viewer, source, motion)
    source.name = "renamed"
    stranger = viewer.add_image(frames[0], name="cells")
    panel = MotionPanel(viewer)
    qtbot.addWidget(panel)
    panel.show_layer(first)
    assert panel.message.text().startswith("renamed, ")
    panel.flow_actions["whole"].trigger()
    assert [x.name.split()[0] for x in viewer.layers if "flow" in x.name] == ["renamed"]

    second = show(viewer, source, motion)
    assert [layer for layer in viewer.layers if layer.visible] == [stranger, second]
    viewer.layers.remove(source)
    panel.flow_actions["whole"].trigger()
    assert "which was deleted" in panel.message.text()
    np.testing.assert_array_equal(second.data[0], frames[0])


@pytest.mark.parametrize("kind", WIDGETS)
def test_a_single_picture_does_not_become_the_stack(viewer, frames, kind):
    source, widget = viewer.add_image(frames), kind(viewer)
    viewer.add_image(frames[0])
    assert widget.picker.layer.value is source


def test_the_widgets_share_one_place_as_tabs(qtbot, viewer):
    window, docks = QMainWindow(), [QDockWidget() for _ in WIDGETS]
    qtbot.addWidget(window)
    window.show()
    for earlier, (kind, dock) in enumerate(zip(WIDGETS, docks, strict=True)):
        dock.setWidget(kind(viewer))
        window.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, dock)
        dock.show()
        qtbot.waitUntil(lambda d=dock, n=earlier: len(window.tabifiedDockWidgets(d)) == n)
    assert window.minimumSizeHint().height() < 300


def test_the_outcome_goes_with_its_layer(viewer, source, start, finish, frames):
    finish(widget := start(EstimateWidget(viewer)))
    assert widget.runner.message.text().startswith("Moved up to")
    viewer.add_image(frames[:3])
    assert not widget.runner.message.text()
