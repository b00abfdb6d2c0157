from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from tissue import inner_points, rolling, stack_of, view

import napari_egomotion as ego
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.sequence.one_frame import refined


@cache
def measured(z_step=1.0, model="rigid3d"):
    return ego.estimate(rolling(z_step)[0], model=model)


def errors(motion, z_step=1.0):
    stack, maps = rolling(z_step)
    points, applied = inner_points(stack.data.shape), ego.correction(motion)
    gaps = [applied.to_source(points, t) - true(points) for t, true in enumerate(maps)]
    return np.linalg.norm(gaps, axis=-1).mean(axis=1)


@pytest.mark.parametrize("z_step", [1.0, 2.5])
@pytest.mark.parametrize("model", ["rigid3d", "affine3d"])
def test_turns_about_every_axis_are_measured(model, z_step):
    motion = measured(z_step, model)
    assert errors(motion, z_step).max() < 0.1
    assert (
        errors(motion, z_step) <= 1e-9 + 4 * np.hypot(motion.uncertainty, motion.z_uncertainty)
    ).all()
    last = motion.table().iloc[-1]
    angles = last[["rotation_x_deg", "rotation_y_deg", "rotation_deg"]].to_numpy(float)
    np.testing.assert_allclose(angles, [10, -7.5, 5], atol=0.5)
    np.testing.assert_allclose(
        [last.shift_z_um, last.shift_y_px, last.shift_x_px, last.scale], [2, -3.5, 2.5, 1], atol=0.1
    )
    assert len(draw_motion(Figure(), motion)[1].lines) >= 3


def test_the_engines_agree():
    stack = rolling(2.5, 2)[0]
    plain, compiled = (ego.estimate(stack, model="rigid3d", engine=x) for x in ("skimage", "numba"))
    np.testing.assert_allclose(plain._volume_matrices, compiled._volume_matrices, atol=2e-3)


def test_a_step_too_large_for_a_fit_is_searched_for():
    (first, _), (second, true) = view((32, 48, 48)), view((32, 48, 48), (14, 0, 0), (5, -8, 6))
    motion = ego.estimate(np.array([first, second]), axes="TZYX", model="rigid3d")
    points = inner_points(first.shape)
    assert np.abs(ego.correction(motion).to_source(points, 1) - true(points)).max() < 0.2


def test_a_model_that_is_too_simple_gets_advice_and_a_large_uncertainty():
    with pytest.warns(ego.MotionWarning, match='model="rigid3d" fits clearly better'):
        motion = ego.estimate(rolling()[0])
    assert motion.uncertainty[-1] > errors(motion)[-1] / 3


def test_an_unknown_spacing_is_named_where_it_matters():
    volumes = np.asarray(rolling(2.5)[0])
    with pytest.warns(ego.MotionWarning, match='"affine3d" fits.*distance between slices'):
        ego.estimate(volumes, axes="TZYX", model="rigid3d")
    assert errors(ego.estimate(volumes, axes="TZYX", model="affine3d"), 2.5).max() < 0.1


@pytest.mark.parametrize(
    "options",
    [{"nonrigid": True}, {"axial": False}, {"against": "all"}, {"along": "Z"}, {"fov": 40}],
)
def test_options_of_pictures_are_refused(options):
    with pytest.raises(ValueError, match="turns whole volumes"):
        ego.estimate(rolling()[0], model="rigid3d", **options)


def test_what_cannot_hold_a_tilt_says_so(tmp_path):
    stack, motion = rolling()[0], measured()
    with pytest.raises(ValueError, match="needs volumes of 3 slices"):
        ego.estimate(np.asarray(stack)[:, 0], model="rigid3d")
    with pytest.raises(ValueError, match="tilts volumes"):
        ego.mosaic(stack, motion)
    with pytest.raises(ValueError, match="cannot fill"):
        ego.stabilize(stack, motion, border="fill")
    with pytest.raises(ValueError, match="tilt"):
        motion.export(tmp_path / "a.npy")


def test_the_file_and_the_table_hold_the_tilt(tmp_path):
    motion = measured(2.5).excluded(2)
    motion.save(tmp_path / "a.json")
    assert ego.Motion.load(tmp_path / "a.json") == motion
    motion.export(tmp_path / "a.csv")
    np.testing.assert_allclose(
        ego.Motion.load(tmp_path / "a.csv")._volume_matrices, motion._volume_matrices, atol=1e-9
    )


def test_edits_keep_the_tilt():
    stack, motion = rolling()[0], measured()
    assert errors(motion.excluded([2, 3])).max() < 0.15
    moved = motion.corrected(3, shift_x=4, shift_z=0)
    row, before = moved.table().iloc[3], motion.table().iloc[3]
    np.testing.assert_allclose(
        [row.shift_x_px, row.shift_z_slices, row.rotation_x_deg],
        [4, 0, before.rotation_x_deg],
        atol=1e-6,
    )
    assert errors(refined(moved, stack, 3)).max() < 0.1
    assert moved.restored() == motion
    rebased = motion.excluded(0)
    np.testing.assert_allclose(rebased._volume_matrices[1], np.eye(4), atol=1e-9)
    step = motion._volume_matrices[4] @ np.linalg.inv(motion._volume_matrices[1])
    np.testing.assert_allclose(rebased._volume_matrices[4], step, atol=1e-9)


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_stabilized_volumes_lie_still_and_crop_leaves_no_empty_voxel(interpolation):
    stack = rolling()[0]
    steady = np.asarray(
        ego.stabilize(
            stack.data + 1, measured(), axes="TZYX", border="crop", interpolation=interpolation
        )
    )
    assert steady.all()
    assert steady[0].size > 0.3 * stack.data[0].size
    assert np.corrcoef(steady[0].ravel(), steady[-1].ravel())[0, 1] > 0.85


@pytest.mark.parametrize("options", [{}, {"border": "expand"}, {"border": "crop"}, {"smooth": 1}])
def test_labels_and_points_go_to_the_same_place(options):
    stack, motion = rolling(2.5)[0], measured(2.5)
    labels = np.arange(1, stack.data.size + 1).reshape(stack.data.shape)
    steady = np.asarray(
        ego.stabilize(
            replace(stack, data=stack_of(labels, "TZYX").data),
            motion,
            interpolation="nearest",
            **options,
        )
    )
    applied, points = ego.correction(motion, **options), inner_points(steady.shape).round()
    places = applied.to_source(points, 4)
    np.testing.assert_allclose(applied.to_stabilized(places, 4), points, atol=1e-9)
    inside = ((places > -0.5) & (places < np.subtract(labels.shape[1:], 0.5))).all(axis=1)
    found = steady[4][*points.astype(int).T]
    np.testing.assert_array_equal(found[inside], labels[4][*places[inside].round().astype(int).T])
    if options.get("border") == "expand":
        assert len(np.unique(steady[4])) > 0.8 * labels[4].size


def test_smoothing_keeps_a_steady_roll():
    points = inner_points(rolling()[0].data.shape)
    assert np.abs(ego.correction(measured(), smooth=3).to_source(points, 3) - points).max() < 0.15


def test_the_report_shows_side_views(tmp_path):
    ego.report(tmp_path / "a.html", rolling()[0], measured())
    assert "XZ, from the side" in (tmp_path / "a.html").read_text(encoding="utf-8")
