"""Annotations, Compare and the dock's map, for frames that no matrix holds."""

from dataclasses import replace

import numpy as np
import pytest
from bent import SHAPE, bent_film
from matplotlib.figure import Figure
from skimage.measure import points_in_poly

from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.motion.ground import Ground
from napari_egomotion.plugin.compare import panes
from napari_egomotion.plugin.layers.subject import Film
from napari_egomotion.plugin.panel.ground_map import draw_map
from napari_egomotion.plugin.show import prepare_stabilized, show, show_stabilized
from napari_egomotion.render.correction import correction


@pytest.fixture(params=["barrel", "wobble"])
def film(request, monkeypatch):
    return bent_film(request.param, monkeypatch)


def stabilized(viewer, film, **options):
    image = viewer.add_image(film.frames)
    prepared = prepare_stabilized(as_stack(image), film.motion, **options)
    return show_stabilized(viewer, image, prepared)


@pytest.mark.parametrize("border", ["crop", "expand"])
@pytest.mark.parametrize("size", [1, 2])
def test_labels_of_any_resolution_go_both_ways(viewer, film, border, size):
    def blocks(points):
        return (1 + (points + 40.5) // 24 @ [10, 1]).astype(np.int32)

    def centres(layer):
        pixels = np.moveaxis(np.indices(layer.data.shape[1:]), 0, -1)
        return pixels * layer.scale[1:] + layer.translate[1:]

    stabilized(viewer, film, border=border)
    place = {"scale": (1, size, size), "translate": (0, (size - 1) / 2, (size - 1) / 2)}
    drawn = viewer.add_labels(np.zeros((5, SHAPE[0] // size, SHAPE[1] // size), np.int32), **place)
    drawn.data = np.array([blocks(film.in_scene(centres(drawn), t)) for t in range(5)])
    moved = show(viewer, drawn, film.motion)
    found = np.asarray(moved.data)
    assert (found == blocks(centres(moved)))[found > 0].mean() > 1 - 0.025 * size
    back = np.asarray(show(viewer, moved, film.motion, back=True).data)
    assert (back == drawn.data)[back > 0].mean() > 1 - 0.025 * size
    assert (back > 0).mean() > (0.95 if border == "expand" else 0.55)


def test_points_move_exactly_and_long_sides_bend(viewer, film):
    stabilized(viewer, film)
    box = np.array([(2, 4, 4), (2, 4, 122), (2, 90, 122), (2, 90, 4)], float)
    moved = show(viewer, viewer.add_points(box), film.motion)
    np.testing.assert_allclose(moved.data[:, 1:], film.in_scene(box[:, 1:], 2), atol=1e-6)

    small = (2, 47, 63) + (box - box[0]) / 100
    kinds = ["rectangle", "ellipse", "line", "polygon"]
    shapes = viewer.add_shapes([box, box, box[[0, 3]], small], shape_type=kinds)
    moved = show(viewer, shapes, film.motion)
    assert moved.shape_type == ["polygon", "polygon", "path", "polygon"]
    assert len(moved.data[3]) == 4
    np.testing.assert_allclose(moved.data[2][-1, 1:], film.in_scene(box[3, 1:], 2), atol=1e-3)
    rows = np.linspace(6, 88, 50)
    for column, inside in ((3.6, False), (4.4, True)):
        probes = film.in_scene(np.column_stack([rows, np.full(50, column)]), 2)
        assert (points_in_poly(probes, moved.data[0][:, 1:]) == inside).all()


@pytest.mark.parametrize("longest", [2048, 64])
def test_the_overlay_is_grey_up_to_its_edges(film, monkeypatch, longest):
    monkeypatch.setattr(panes, "_LONGEST_SIDE", longest)
    pane, _ = panes.over_anchor(Film(as_stack(film.frames, "TYX"), film.motion, {}), 3)
    assert np.abs(np.diff(pane.rgb.astype(int), axis=-1)).mean() < 2.5


def test_the_map_is_on_the_ground_and_in_metres(monkeypatch):
    keystone = np.array([[0, -1, 90], [1, 0, 3], [1e-3, 0, 1]])
    ground = Ground(keystone.tolist(), 32633, 0.25, (4e5, 6e6))
    motion = replace(bent_film("barrel", monkeypatch).motion, ground=ground)
    axes, middles = Figure().add_subplot(), np.tile(maps.centre(SHAPE)[::-1], (5, 1))
    seen = correction(motion).to_stabilized(middles, np.arange(5))[:, ::-1]
    wanted = 0.25 * maps.project(np.linalg.inv(keystone), seen)
    np.testing.assert_allclose(draw_map(axes, motion), wanted)
    assert axes.get_ylabel() == "map (m)"
