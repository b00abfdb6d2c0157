import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.following import Handover
from napari_egomotion.plugin.layers.outlines import moved_outlines
from napari_egomotion.plugin.show import prepare_stabilized, show, show_stabilized
from napari_egomotion.plugin.widgets.stabilize_widget import StabilizeWidget

SHAPE = (64, 80)
SPOTS = np.array([(t, 28 + 2 * t, 45 - 3 * t) for t in range(5)], dtype=float)
BOX = np.array([(-4, -6), (-4, 6), (4, 6), (4, -6)])
PLACE = {"scale": (2, 0.5, 1.5), "translate": (10, 7, -20)}
HALF_PIXEL = 0.75


@pytest.fixture
def shaky():
    motion = Motion(np.tile(np.eye(3), (5, 1, 1)), SHAPE, pixel_size=(0.5, 1.5))
    for t, (x, y, turn) in enumerate([(3.3, -2, 2), (-5, 4.6, -3), (6, 1, 1), (-2, -5, 4)], 1):
        motion = motion.corrected(t, shift_x=x, shift_y=y, rotation=turn)
    return Motion(motion.matrices, SHAPE, pixel_size=motion.pixel_size)


def spots():
    frames = np.zeros((5, *SHAPE), np.float32)
    frames[tuple(SPOTS.astype(int).T)] = 1
    return ndimage.gaussian_filter(frames, (0, 2, 2))


def stabilized(viewer, motion, **options):
    image = viewer.add_image(spots(), name="spots", **PLACE)
    return show_stabilized(viewer, image, prepare_stabilized(as_stack(image), motion, **options))


def in_world(layer, coordinates):
    return np.array([layer.data_to_world(point) for point in coordinates])


def centres(layer):
    frames = np.asarray(layer.data)
    if frames.dtype.kind != "f":
        frames = frames != 0
    return in_world(layer, [(t, *ndimage.center_of_mass(f)) for t, f in enumerate(frames)])


@pytest.mark.parametrize("smooth", [None, 1.5])
@pytest.mark.parametrize("border", ["keep", "crop", "expand", "fill"])
def test_points_and_labels_land_on_the_spots_and_come_back(viewer, shaky, border, smooth):
    steady = stabilized(viewer, shaky, border=border, smooth=smooth)
    drawn = (in_world(viewer.layers["spots"], SPOTS) - (0, 3, 4)) / (1, 2, 3)
    points = viewer.add_points(drawn, scale=(1, 2, 3), translate=(0, 3, 4))
    moved = show(viewer, points, shaky)
    np.testing.assert_allclose(in_world(moved, moved.data), centres(steady), atol=0.03)
    np.testing.assert_allclose(show(viewer, moved, shaky, back=True).data, drawn, atol=1e-9)

    labels = viewer.add_labels((spots() > 0.005) * np.int64(2**60 + 1), **PLACE)
    moved = show(viewer, labels, shaky)
    assert isinstance(moved.data, da.Array)
    assert moved.data.shape == steady.data.shape
    assert np.unique(moved.data.compute()).tolist() == [0, 2**60 + 1]
    np.testing.assert_allclose(centres(moved), centres(steady), atol=HALF_PIXEL)
    returned = show(viewer, moved, shaky, back=True).data.compute()
    assert np.sum(returned != labels.data) < 0.05 * np.count_nonzero(labels.data)


def test_finer_labels_with_another_axis_keep_their_resolution(viewer, shaky):
    steady = stabilized(viewer, shaky, border="expand")
    fine = np.kron(spots() > 0.005, np.ones((2, 1, 2, 2), np.uint8))
    labels = viewer.add_labels(fine, scale=(1, 2, 0.25, 0.75), translate=(0, 10, 6.875, -20.375))
    moved = show(viewer, labels, shaky)
    assert moved.data.shape == (2, 5, *np.multiply(steady.data.shape[1:], 2))
    found = [(1, t, *ndimage.center_of_mass(f)) for t, f in enumerate(moved.data[1].compute())]
    np.testing.assert_allclose(in_world(moved, found)[:, 1:], centres(steady), atol=HALF_PIXEL / 2)


def test_looks_are_kept_and_everything_follows_an_edit(viewer, shaky):
    steady = stabilized(viewer, shaky, border="crop")
    features, colours = {"n": np.arange(5.0)}, ["red", "blue", "red", "lime", "red"]
    drawn = [
        viewer.add_points(SPOTS, features=features, face_color=colours, size=range(1, 6), **PLACE),
        viewer.add_shapes(
            [np.column_stack([[t] * 4, BOX + spot]) for t, *spot in SPOTS],
            shape_type=["rectangle", "ellipse", "polygon", "path", "ellipse"],
            features=features,
            face_color=colours,
            **PLACE,
        ),
        viewer.add_tracks(
            np.column_stack([[1, 1, 2, 2, 2], SPOTS]),
            features=features,
            graph={2: [1]},
            color_by="n",
            **PLACE,
        ),
        viewer.add_labels(spots() > 0.005, **PLACE),
    ]
    points, shapes, tracks, labels = (show(viewer, layer, shaky) for layer in drawn)
    reference = centres(steady)[0]
    for motion in (shaky, shaky.corrected(2, shift_x=-12, shift_y=9)):
        assert Handover.of(viewer, shaky).prepare(motion)() == []
        assert viewer.layers["spots"].metadata["motion"] is motion
        np.testing.assert_allclose(centres(steady)[0], reference, atol=1e-3)
        middles = [vertices.mean(axis=0) for vertices in shapes.data]
        for layer, places in [
            (points, points.data),
            (shapes, middles),
            (tracks, tracks.data[:, 1:]),
        ]:
            np.testing.assert_allclose(in_world(layer, places), centres(steady), atol=0.03)
            assert layer.features["n"].tolist() == [0, 1, 2, 3, 4]
        np.testing.assert_allclose(centres(labels), centres(steady), atol=HALF_PIXEL)
        assert (tracks.graph, tracks.color_by) == ({2: [1]}, "n")
        assert points.size.tolist() == [1, 2, 3, 4, 5]
        assert shapes.shape_type == drawn[1].shape_type
        for layer in (points, shapes):
            np.testing.assert_array_equal(layer.face_color, drawn[0].face_color)
    np.testing.assert_array_equal(drawn[0].data, SPOTS)


def test_what_has_no_time_axis_is_placed_on_every_frame(viewer, frames, motion):
    show(viewer, viewer.add_image(frames), motion)
    expected = np.column_stack([range(5), motion.matrices[:, 1::-1, 2] + (30, 40)])
    points = viewer.add_points([(30, 40), (9, 9)], size=[3, 4], text={"string": ["a", "b"]})
    moved = show(viewer, points, motion, back=True)
    np.testing.assert_allclose(moved.data[::2], expected)
    assert (moved.size.tolist(), moved.text.values.tolist()) == ([3, 4] * 5, ["a", "b"] * 5)
    shapes = show(viewer, viewer.add_shapes([BOX + np.array((30, 40))]), motion, back=True)
    np.testing.assert_allclose(np.mean(shapes.data, axis=1), expected)
    mask = np.zeros(frames.shape[1:], np.int8)
    mask[30, 40] = -3
    labels = show(viewer, viewer.add_labels(mask), motion, back=True)
    np.testing.assert_array_equal(np.argwhere(labels.data.compute() == -3), expected)
    for empty in (viewer.add_points(), viewer.add_shapes(ndim=3)):
        assert len(show(viewer, empty, motion).data) == 0


def test_z_moves_with_the_volume(viewer):
    motion = Motion([np.eye(3), maps.shift(3, 1)], (20, 24), z_shifts=[0, 2])
    places = np.array([(0, 2, 9, 9), (1, 4, 10, 12)])
    volume = np.zeros((2, 7, 20, 24), np.uint8)
    volume[tuple(places.T)] = 200
    steady = show(viewer, viewer.add_image(volume), motion, axes="TZYX")
    expected = [(0, 2, 9, 9), (1, 2, 9, 9)]
    for layer in (steady, show(viewer, viewer.add_labels(volume), motion)):
        found = np.argwhere(np.asarray(layer.data))
        np.testing.assert_allclose(in_world(layer, found), expected)
    np.testing.assert_allclose(show(viewer, viewer.add_points(places), motion).data, expected)


@pytest.mark.parametrize("border", ["crop", "expand"])
def test_a_cropped_or_expanded_volume_and_its_annotations_stay_in_place(viewer, border):
    motion = Motion(np.tile(np.eye(3), (3, 1, 1)), (20, 24), z_shifts=[0, 2, -1])
    places = np.array([(0, 3, 9, 9), (1, 5, 9, 9), (2, 2, 9, 9)])
    volume = np.zeros((3, 7, 20, 24), np.uint8)
    volume[tuple(places.T)] = 200
    image = viewer.add_image(volume)
    result = prepare_stabilized(as_stack(image, "TZYX"), motion, border=border)
    steady = show_stabilized(viewer, image, result)
    labels = show(viewer, viewer.add_labels(volume), motion)
    points = show(viewer, viewer.add_points(places), motion)
    np.testing.assert_array_equal(show(viewer, labels, motion, back=True).data, volume)
    for last in (3, 5):
        expected = [(0, 3, 9, 9), (1, 3, 9, 9), (2, last, 9, 9)]
        assert labels.data.shape == steady.data.shape != volume.shape
        for layer in (steady, labels):
            found = np.argwhere(np.asarray(layer.data))
            np.testing.assert_allclose(in_world(layer, found)[:2], expected[:2])
        np.testing.assert_allclose(points.data, expected)
        if last == 3:
            Handover.of(viewer, motion).prepare(motion.corrected(2, shift_z=-3))()


def test_shapes_that_lose_their_right_angles():
    shear = np.array([[1, 0.6], [0, 1]])
    (_, box), (corners, oval) = moved_outlines(
        [(BOX, "rectangle"), (BOX, "ellipse")], lambda vertices: vertices @ shear
    )
    assert (box, oval) == ("polygon", "ellipse")
    radii = np.diff(corners[:3], axis=0) / 2
    assert radii[0] @ radii[1] == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(radii.T @ radii, shear.T @ np.diag([16, 36]) @ shear)
    [(outline, kind)] = moved_outlines([(BOX, "ellipse")], lambda v: v / (1 + v[:, :1] / 20))
    assert kind == "polygon"
    before = outline / (1 - outline[:, :1] / 20)
    np.testing.assert_allclose(np.linalg.norm(before / (4, 6), axis=1), 1)


def test_time_is_not_taken_for_channels(viewer, frames, motion):
    show(viewer, viewer.add_image(np.stack([frames] * 2, axis=1)), motion, axes="TCYX")
    points = viewer.add_points(SPOTS)
    with pytest.raises(ValueError, match="axis labels to t, y, x"):
        show(viewer, points, motion)
    points.axis_labels = "t", "y", "x"
    expected = SPOTS[:, 1:] - motion.matrices[:, 1::-1, 2]
    np.testing.assert_allclose(show(viewer, points, motion).data[:, 1:], expected)


def test_the_widget_moves_annotations_or_says_why_not(viewer, run, click, frames, motion):
    viewer.add_image(frames, metadata={"motion": motion})
    widget = StabilizeWidget(viewer)
    points = viewer.add_points([(1, 20, 20), (5, 20, 20)], name="cells")

    def press(button):
        click(button)
        return widget.runner.message.text()

    assert "Press Stabilize first" in press(widget.annotations.forward_button)
    run(widget)
    assert "reaches frame 5" in press(widget.annotations.forward_button)
    points.data = points.data[:1]
    assert "Added the layer cells stabilized" in press(widget.annotations.forward_button)
    assert viewer.layers[-1].data.tolist() == [[1, 22, 17]]
    assert "already lies on" in press(widget.annotations.forward_button)
    press(widget.annotations.back_button)
    assert viewer.layers[-1].data.tolist() == [[1, 20, 20]]
