"""A survey's motion through edits, messages and exports, and its neighbours by overlap."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from flights import FOV, SHAPE, ground_of, lanes, tile_scan

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.edit import place
from napari_egomotion.motion.ground import Ground
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.value import overlap_between
from napari_egomotion.motion.verdict_text import verdict
from napari_egomotion.render.report.methods import methods_paragraph
from napari_egomotion.sequence.one_frame import anchors

LENS = intrinsics(SHAPE, FOV, 1.0)


def survey_of(rotations, centres):
    """The true motion of cameras over the plane z = 0, which is the map."""
    count = len(centres)
    over = np.tile(np.eye(3), (count, 1, 1))
    over[:, :, 2] = -centres
    views = LENS @ rotations.swapaxes(1, 2) @ over
    depths = -centres[:, 2] / rotations[:, 2, 2]
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = rotations, centres / depths[0]
    poses = np.linalg.inv(poses[0]) @ poses
    poses[0] = np.eye(4)
    travel = np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3])
    zeros = np.zeros(count)
    return ego.Motion(
        maps.normalized(views @ np.linalg.inv(views[0])),
        SHAPE,
        settings=Settings(model="survey", against="all"),
        uncertainty=zeros + 0.1,
        fov=FOV,
        camera_path=CameraPath(
            poses, travel, zeros, depths / depths[0], zeros, ("planar",) * count
        ),
        distortion=(0.05, 0.0),
        ground=Ground(maps.normalized(views[0]).tolist(), 32633, 0.25, (4e5, 6e6)),
        file_names=tuple(f"DJI_{t}.jpg" for t in range(count)),
    )


@pytest.fixture(scope="module")
def flight():
    return lanes(2, 4, np.random.default_rng(1), shuffled=True)


@pytest.fixture
def survey(flight):
    return survey_of(flight.rotations, flight.centres)


def on_map(motion):
    return maps.project(np.linalg.inv(motion.matrices @ motion.ground.matrix), maps.grid(SHAPE))


@pytest.mark.parametrize("frame", [0, 5])
def test_a_picture_that_is_placed_anew_gets_the_pose_that_sees_it_there(flight, survey, frame):
    rotations, centres = flight.rotations.copy(), flight.centres.copy()
    rotations[frame], centres[frame] = rotations[2], centres[frame] + (20, -10, 15)
    true = survey_of(rotations, centres)
    matrix = true.matrices[frame] @ true.ground.matrix @ np.linalg.inv(survey.ground.matrix)
    edited = place(survey, frame, maps.normalized(matrix))
    np.testing.assert_allclose(on_map(edited), on_map(true), atol=1e-6)
    np.testing.assert_allclose(edited.poses, true.poses, atol=1e-6)
    assert edited.restored() == survey


def test_edits_of_the_reference_move_no_other_picture_on_the_map(survey, tmp_path):
    edited = survey.corrected(3, shift_x=9).corrected(0, shift_y=5).excluded([0, 4])
    assert edited.reference == 1
    np.testing.assert_allclose(on_map(edited), on_map(survey.corrected(3, shift_x=9)), atol=1e-6)
    for t in (2, 4, 7):
        np.testing.assert_allclose(edited.camera(1, t).psi, survey.camera(1, t).psi, atol=1e-9)
    edited.save(tmp_path / "m.json")
    assert ego.Motion.load(tmp_path / "m.json") == edited


def test_the_verdict_gives_the_ground_that_was_flown_over(flight, survey):
    seen = np.vstack([flight.on_ground(maps.centre(SHAPE)[None], t) for t in range(len(survey))])
    wide, tall = 0.25 * np.ptp(seen, axis=0)
    assert verdict(survey).text.startswith(f"The view moved over {wide:.0f} × {tall:.0f} m of")


def test_pictures_that_were_not_joined_are_named(survey):
    motion = replace(survey, status=("ok",) * 6 + ("no match", "blank"))
    assert motion.summary().endswith("Not joined: DJI_6.jpg, DJI_7.jpg.")
    assert "not joined (1 no match, 1 blank): DJI_6.jpg, DJI_7.jpg" in verdict(motion).text
    assert replace(motion, file_names=None).summary().endswith("Not joined: frames 6 to 7.")
    paragraph = methods_paragraph(motion, None, "keep", SHAPE)
    assert "radial distortion" in paragraph
    assert "neighbouring" not in paragraph
    with pytest.raises(ValueError, match="a name for each of the 8"):
        replace(motion, file_names=("a.jpg",))


@pytest.mark.parametrize("format", ["table", "poses", "tum", "pystackreg", "correct-drift"])
def test_an_export_warns_that_it_lacks_the_lens(format, tmp_path):
    motion = ego.Motion([np.eye(3), maps.shift(2, 1)], SHAPE, fov=FOV, distortion=(0.05, 0))
    with pytest.warns(ego.MotionWarning, match="distortion is left out of out.dat"):
        motion.export(tmp_path / "out.dat", format=format)
    assert (tmp_path / "out.dat").stat().st_size


def test_in_any_order_a_picture_is_judged_by_one_that_it_overlaps(flight, survey):
    for t in range(len(survey)):
        way = flight.centres[anchors(survey, t)[-1]] - flight.centres[t]
        assert np.hypot(*way[:2]) < 170
        assert overlap_between(survey, t, anchors(survey, t)[-1]) > 0.4


def test_an_estimate_warns_of_a_stray_picture_by_its_file(tmp_path):
    rng = np.random.default_rng(0)
    tiles = [*tile_scan(ground_of(300, rng), 2, rng, size=128, overlap=0.3)[0]]
    for name, tile in zip("abdec", [*tiles, np.full_like(tiles[0], 9)], strict=True):
        tifffile.imwrite(tmp_path / f"{name}.tif", tile)
    with pytest.warns(ego.MotionWarning, match=r"Not joined: c\.tif\."):
        ego.estimate(tmp_path, model="translation", against="all")
