"""Stalls of the window, and playback: `xvfb-run python tests/benchmarks/in_viewer.py CLIP`.

A stall is the longest wait of a timer, from an action until its work is done.
"""

import sys
import time
from itertools import pairwise

import napari
import numpy as np
from qtpy.QtCore import QEventLoop, QTimer

import napari_egomotion as ego


def stall(name, action, is_busy=lambda: False, linger=1.5):
    ticks, loop, timer = [time.perf_counter()], QEventLoop(), QTimer()
    busy_at = ticks[0]

    def tick():
        nonlocal busy_at
        ticks.append(time.perf_counter())
        busy_at = ticks[-1] if is_busy() or len(ticks) < 3 else busy_at
        if ticks[-1] > busy_at + linger:
            loop.quit()

    timer.timeout.connect(tick)
    result = action()
    timer.start(5)
    loop.exec()
    timer.stop()
    longest = max(after - before for before, after in pairwise(ticks))
    print(f"| {name} | longest stall, s | {longest:.2f} |", flush=True)
    return result


def play(viewer, name, layer):
    for other in viewer.layers:
        other.visible = other is layer
    shown, loop = [], QEventLoop()
    layer.events.set_data.connect(lambda: shown.append(None))
    viewer.dims.set_current_step(0, 0)
    viewer.window._qt_viewer.dims.play(0, fps=60)
    QTimer.singleShot(4000, loop.quit)
    loop.exec()
    viewer.window._qt_viewer.dims.stop()
    print(f"| {name} | frames a second | {len(shown) / 4:.0f} |", flush=True)


def button_over_console(widget, source):
    """In CPU time, once all is compiled and read."""
    start, runner = time.process_time(), widget.runner
    motion = ego.estimate(source, model=widget.settings.fields["model"].value)
    ego.stabilize(source, motion)[0].compute()
    console, loop, timer = time.process_time() - start, QEventLoop(), QTimer()
    timer.timeout.connect(lambda: runner.running or loop.quit())
    timer.start(50)
    runner.button.native.click()
    loop.exec()
    button = time.process_time() - start - console
    print(f"| the button; the console | CPU s | {button:.1f}; {console:.1f} |", flush=True)


def main(clip):
    viewer = napari.Viewer()
    stall("napari starts", lambda: viewer.add_image(np.eye(9)))
    stall("napari alone adds 1080p", lambda: viewer.add_image(np.ones((2, 1080, 1920, 3), "u1")))
    viewer.layers.clear()
    (source,) = stall("open", lambda: viewer.open(clip, plugin="napari-egomotion"))
    for name in ("Estimate motion", "Stabilize", "Mosaic"):
        viewer.layers.selection.active = source
        _, widget = stall(
            f"open {name}",
            lambda name=name: viewer.window.add_plugin_dock_widget("napari-egomotion", name),
        )
        runner = widget.runner
        stall(f"run {name}", runner.button.native.click, lambda runner=runner: runner.running)
        if name == "Estimate motion":
            button_over_console(widget, source)
            steady = viewer.layers[-1]
    play(viewer, "source", source)
    play(viewer, "stabilized", steady)
    viewer.close()


if __name__ == "__main__":
    main(sys.argv[1])
