import json

import numpy as np
import pandas as pd
import pytest
from flights import METRES, lanes
from pyproj import Transformer
from skimage import data

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Cancelled
from napari_egomotion.plugin.layers.layers import fit_view
from napari_egomotion.plugin.panel.panel import MotionPanel
from napari_egomotion.plugin.results.mosaic_layers import prepare_mosaics
from napari_egomotion.plugin.widgets.mosaic_widget import MosaicWidget


def test_the_mosaic_and_its_marks_lie_on_the_viewpoint(viewer, run, frames, motion):
    affine = np.array([[1, 0, 0, 0], [0, 0, 2, 7], [0, -2, 0, 3], [0, 0, 0, 1]])
    source = viewer.add_image(
        frames, scale=(1, 2, 3), translate=(0, 5, -9), rotate=30, affine=affine, colormap="green"
    )
    source.metadata["motion"] = motion
    widget = MosaicWidget(viewer)
    widget.viewpoint.value, widget.frames.value = "2", "0, 2-4"
    widget.outlines.value = widget.path.value = True
    assert "from 4 frames, seen from frame 2" in run(widget)
    _, picture, outlines, path = viewer.layers
    assert picture.colormap.name == "green"

    def in_layer(layer, row, column):
        return layer.world_to_data(source.data_to_world((2, row, column))[1:])

    row, column = np.round(in_layer(picture, 30, 40)).astype(int)
    assert (picture.data[row : row + 20, column : column + 20] == frames[2, 30:50, 40:60]).all()
    np.testing.assert_allclose(outlines.data[1][0], in_layer(outlines, -0.5, -0.5), atol=1e-4)
    np.testing.assert_allclose(path.data[0][1], in_layer(path, 47.5, 63.5), atol=1e-4)


def test_a_motion_is_estimated_first(viewer, run, frames):
    source = viewer.add_image(frames)
    assert "from 5 frames" in run(MosaicWidget(viewer))
    assert len(source.metadata["motion"]) == 5


def test_a_large_mosaic_is_multiscale_and_says_what_it_left_out(viewer, run):
    shifts = np.array([maps.shift(-400 * t, 0) for t in range(4)])
    motion = Motion(shifts, (512, 512), segments=np.array([0, 0, 0, 1]))
    viewer.add_image(np.stack([data.astronaut()] * 4), rgb=True, metadata={"motion": motion})
    assert run(MosaicWidget(viewer)).endswith("Left out 1, flagged or beyond a cut.")
    assert viewer.layers[-1].rgb
    assert [level.shape for level in viewer.layers[-1].data] == [(512, 1312, 3), (256, 656, 3)]


@pytest.mark.parametrize(
    ("field", "text", "said"),
    [
        ("frames", "3-9", "from 0 to 4"),
        ("frames", "some", "'some'"),
        ("viewpoint", "1.5", "a whole number"),
        ("viewpoint", "7", "from 0 to 4"),
        ("fov", "200", "field of view is 200"),
    ],
)
def test_bad_entries_are_explained(viewer, run, frames, motion, field, text, said):
    viewer.add_image(frames, metadata={"motion": motion})
    widget = MosaicWidget(viewer)
    getattr(widget, field).value = text
    assert said in run(widget)
    assert len(viewer.layers) == 1


@pytest.mark.parametrize("on_disk", [False, True])
def test_joining_reports_progress_and_stops_when_cancelled(tmp_path, frames, motion, on_disk):
    if on_disk:
        ego.save(tmp_path / "a.tif", frames)
    stack, reports = ego.open_stack(tmp_path / "a.tif" if on_disk else frames), []

    def progress(*report):
        reports.append(report)
        if len(reports) == 2:
            raise Cancelled

    with pytest.raises(Cancelled):
        prepare_mosaics({"layer": stack}, {}, motion, progress)
    assert reports == [(1, 5), (2, 5)]


def test_a_mosaic_is_made_while_a_cluster_is_in_use(viewer, run, frames):
    distributed = pytest.importorskip("distributed")
    source = viewer.add_image(frames)
    with distributed.Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
        assert "from 5 frames" in run(MosaicWidget(viewer))
        shown = viewer.layers[-1].metadata["mosaic"].image.compute()
    np.testing.assert_array_equal(shown, ego.mosaic(frames, source.metadata["motion"]).image)


def test_a_pyramid_follows_an_edit_that_changes_its_levels(window_viewer, qtbot, run):
    viewer, tile = window_viewer, data.camera()[:64]
    motion = Motion(np.array([maps.shift(-400 * t, 0) for t in range(3)]), tile.shape)
    viewer.add_image(np.stack([tile] * 3), metadata={"motion": motion})
    run(widget := MosaicWidget(viewer))
    layer, editor = viewer.layers[-1], viewer.window.dock_widgets["Motion"].editor
    layer.data_level = 1
    editor.submit(motion, lambda old: old.corrected(2, shift_x=100))
    qtbot.waitUntil(lambda: "1012 × 64 px" in widget.runner.message.text(), timeout=60_000)
    assert [level.shape for level in layer.data] == [(64, 1012)]
    np.testing.assert_array_equal(layer.translate, (0, -100))


@pytest.fixture(scope="module")
def survey():
    stack = lanes(2, 3, np.random.default_rng(3)).with_gps()
    return stack, ego.estimate(stack, model="survey")


def test_a_map_is_in_metres_and_leaves_its_photographs_alone(viewer, run, survey):
    stack, motion = survey
    source = viewer.add_image(np.asarray(stack.data), rotate=30, metadata={"motion": motion})
    widget = MosaicWidget(viewer)
    widget.path.value = True
    assert "North is up" in run(widget)
    _, picture, path = viewer.layers
    assert list(map(str, picture.units)) == ["meter", "meter"]
    assert set(source.scale) == {1}
    # As the Motion dock does once it has taken its room.
    fit_view(viewer)
    np.testing.assert_allclose(viewer.scene.camera.center[1:], picture.extent.world.mean(axis=0))
    centres = [picture.metadata["mosaic"].locate((89.5, 119.5), t) for t in range(6)]
    shown = np.array([picture.data_to_world(centre) for centre in centres])
    flight = lanes(2, 3, np.random.default_rng(3))
    true = METRES * np.vstack([flight.on_ground(np.array([[119.5, 89.5]]), t) for t in range(6)])
    np.testing.assert_allclose(shown - shown[0], (true - true[0])[:, ::-1], atol=METRES)
    np.testing.assert_allclose([path.data_to_world(p) for p in path.data[0]], shown, atol=0.01)
    widget.viewpoint.value = "2"
    assert "seen from frame 2" in run(widget)


def test_cutting_seams_reports_progress_and_can_be_cancelled(survey):
    (stack, motion), reports = survey, []
    prepare_mosaics({None: stack}, {"exposure": True}, motion, lambda *at: reports.append(at))
    assert reports == sorted(reports)
    assert {(done, 12) for done in range(6, 13)} <= set(reports)

    def cancel(done, total):
        if done == 8:
            raise Cancelled

    with pytest.raises(Cancelled):
        prepare_mosaics({None: stack}, {"exposure": True}, motion, cancel)


def test_what_is_drawn_on_a_map_is_exported_with_coordinates(
    viewer, qtbot, run, survey, answer_dialog, tmp_path
):
    stack, motion = survey
    viewer.add_image(np.asarray(stack.data), metadata={"motion": motion})
    run(MosaicWidget(viewer))
    picture, true = viewer.layers[-1], motion.to_ground((90, 120), 2)
    place = picture.data_to_world(picture.metadata["mosaic"].locate((90, 120), 2))
    viewer.cursor.position = (0, *place)
    assert f"{true[0]:.2f} E, {true[1]:.2f} N" in viewer.canvas.overlays["text"].text
    panel = MotionPanel(viewer)
    qtbot.addWidget(panel)
    panel.show_layer(picture)
    viewer.add_points([place], features={"kind": ["well"]})
    for name in ("wells.csv", "wells.geojson"):
        answer_dialog(tmp_path / name)
        panel.exports.features.trigger()
    table = pd.read_csv(tmp_path / "wells.csv")
    np.testing.assert_allclose(table[["easting_m", "northing_m"]], [true[:2]], rtol=0, atol=0.01)
    (feature,) = json.loads((tmp_path / "wells.geojson").read_text())["features"]
    degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform(*true[:2].tolist())
    assert feature["geometry"]["coordinates"] == pytest.approx(degrees, abs=1e-7)
    assert feature["properties"] == {"kind": "well"}
