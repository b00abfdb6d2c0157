import threading

import numba
from numba.core import event

from napari_egomotion.compiling import jit
from napari_egomotion.plugin.fields.runner import Runner, Task


class Held(event.Listener):
    """Keeps a compilation going until it is released."""

    def __init__(self):
        self.released = threading.Event()

    def on_start(self, _):
        self.released.wait(60)

    def on_end(self, _):
        pass


def test_compiling_is_shown_and_can_be_cancelled(viewer, frames, qtbot, click):
    layer, results, ended = viewer.add_image(frames), [], threading.Event()

    def work(progress):
        try:
            return numba.njit(lambda: 1)()
        finally:
            ended.set()

    runner = Runner(viewer, "Go", lambda: Task(layer, work, results.append))
    with event.install_listener("numba:compile", Held()) as held:
        click(runner.button)
        qtbot.waitUntil(lambda: "Compiling" in runner.message.text(), timeout=60_000)
        assert runner.message.text().endswith(" s")
        click(runner.cancel_button)
        assert runner.message.text() == "Cancelled."
        assert runner.button.enabled
        held.released.set()
        assert ended.wait(60)
    assert not results
    assert not jit.compilations.running
