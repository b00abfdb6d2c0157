"""Make the manual's pictures from the plugin's samples.

    xvfb-run -a -s "-screen 0 1400x900x24" python docs/pictures.py

method-noise.png is drawn by tests/benchmarks/paper.py.
"""

import time
from pathlib import Path

import napari
import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication
from skimage import data

import napari_egomotion as ego
from napari_egomotion.plugin.panel.panel import DOCK_NAME
from napari_egomotion.stacks import samples

DOCS = Path(__file__).parent


def write(name, pixels, width):
    picture = Image.fromarray(np.asarray(pixels)).convert("RGB")
    picture.thumbnail((width, width), Image.Resampling.LANCZOS)
    picture.save(DOCS / name, quality=80, optimize=True)


def settle(busy=lambda: False):
    """Keep the window alive until a second after the work is done."""
    end = time.monotonic() + 1
    while time.monotonic() < end:
        QApplication.processEvents()
        time.sleep(0.02)
        if busy():
            end = time.monotonic() + 1


def viewer_after_an_estimate():
    viewer = napari.Viewer()
    viewer.window.resize(1360, 860)
    _, widget = viewer.window.add_plugin_dock_widget("napari-egomotion", "Estimate motion")
    viewer.open_sample("napari-egomotion", "drifting_timelapse")
    settle()
    widget.runner.button.native.click()
    settle(lambda: widget.runner.running)
    viewer.dims.set_current_step(0, 30)
    panel = viewer.window.dock_widgets[DOCK_NAME]
    panel.compare.setCurrentText("Means")
    settle(lambda: panel.compare.work.busy)
    pixels = viewer.window.screenshot(canvas_only=False, flash=False)
    viewer.close()
    return pixels


def survey_mosaic():
    sample = samples.drone_survey()
    return ego.mosaic(sample.stack, ego.estimate(sample.stack, model=sample.model)).image


def poster_in_three_frames():
    sample = samples.handheld_pan()
    motion = ego.estimate(sample.stack, model=sample.model)
    corners = [(20, 140), (26, 260), (106, 260), (104, 140)]
    clip = ego.augment(sample.stack, motion, data.chelsea(), corners, frame=30)
    gap = [(0, 0), (3, 3), (0, 0)]
    return np.hstack([np.pad(np.asarray(clip[t]), gap, constant_values=255) for t in (0, 30, 59)])


if __name__ == "__main__":
    write("viewer.jpg", viewer_after_an_estimate(), 1100)
    write("mosaic.jpg", survey_mosaic(), 520)
    write("poster.jpg", poster_in_three_frames(), 780)
