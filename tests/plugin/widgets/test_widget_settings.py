import numpy as np
import pytest
from PIL import Image

from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.widgets.augment_widget import AugmentWidget
from napari_egomotion.plugin.widgets.estimate_widget import EstimateWidget
from napari_egomotion.plugin.widgets.mosaic_widget import MosaicWidget
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.runs.settings_file import save_settings

CORNERS = [[20, 50], [40, 50], [40, 20], [20, 20]]


@pytest.mark.parametrize(
    ("kind", "render", "options"),
    [
        (EstimateWidget, "stabilize", {"border": "crop"}),
        (StabilizeWidget, "stabilize", {"smooth": 2.0, "border": "crop", "max_crop": 0.3}),
        (MosaicWidget, "mosaic", {"frames": [0, 2], "blend": "median", "exposure": False}),
        (AugmentWidget, "augment", {"corners": CORNERS, "frame": 2, "opacity": 0.5}),
    ],
)
def test_loaded_settings_are_those_of_the_next_run(
    viewer, run, answer_dialog, tmp_path, frames, kind, render, options
):
    if render == "augment":
        Image.fromarray(frames[0]).save(tmp_path / "poster.png")
        options = {**options, "poster": tmp_path / "poster.png"}
    mask = np.zeros(frames.shape[1:], bool)
    mask[5:, :100] = True
    estimate = Settings(model="translation", reference=2, max_shift=20.0)
    given = RunSettings(estimate=estimate, mask=mask, render=render, options=options)
    save_settings(tmp_path / "a.json", given)
    viewer.add_image(frames)
    widget = kind(viewer)
    answer_dialog(tmp_path / "a.json")
    widget.settings_menu.menu().actions()[1].trigger()
    run(widget)
    made = viewer.layers[-1].metadata
    assert made["motion"].settings == estimate
    for recorded in (made["run"], widget.run_settings()):
        assert recorded.changed_options() == given.changed_options()
        np.testing.assert_array_equal(recorded.mask, mask)
