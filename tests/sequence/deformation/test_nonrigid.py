"""`nonrigid=True` on real pictures that deform by known fields."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scenes
from deforming import breaths, drifts, filmed, shown, unrest, wobbles
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry.deformation import steepness
from napari_egomotion.sequence.deformation import excerpts, lattice
from napari_egomotion.sequence.deformation.deform import line_offset

SHAPE, COUNT = (112, 128), 16


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def breathing():
    rng = np.random.default_rng(1)
    moves = breaths(COUNT, SHAPE, rng) + drifts(COUNT, rng)
    frames = filmed(moves, rng)
    return frames, moves, ego.estimate(frames, nonrigid=True)


def test_breathing_is_undone_to_within_its_uncertainty(breathing):
    _, moves, motion = breathing
    errors = unrest(motion, moves)
    assert errors.max() < 0.1
    assert 0.5 < np.median(motion.uncertainty / errors) < 3
    assert np.array_equal(motion.matrices[0], np.eye(3))


def test_the_matrices_stay_the_best_and_the_table_has_what_they_leave(breathing):
    _, moves, motion = breathing
    left = unrest(replace(motion, deformation=None), moves)
    assert np.corrcoef(left, motion.table()["deformation_px"])[0, 1] > 0.9
    fields = motion.deformation.controls * motion.deformation.unit
    assert np.abs(fields.mean(axis=(2, 3))).max() < 0.05


def test_without_the_switch_there_is_advice_and_no_field(breathing):
    with pytest.warns(ego.MotionWarning, match="nonrigid=True"):
        motion = ego.estimate(breathing[0])
    assert motion.deformation is None
    assert "deformation_px" not in motion.table()


def test_chunks_change_nothing_and_the_plain_engine_agrees(breathing):
    frames, moves, motion = breathing
    assert ego.estimate(da.from_array(frames, (3, 50, 50)), nonrigid=True) == motion
    plain = ego.estimate(frames[:6], nonrigid=True, engine="skimage")
    assert unrest(plain, moves[:6]).mean() < 0.1


def test_a_scan_that_trembles_from_row_to_row(rng):
    moves = wobbles(COUNT, SHAPE, rng) + drifts(COUNT, rng)
    motion = ego.estimate(filmed(moves, rng), model="translation", nonrigid=True)
    assert unrest(motion, moves).mean() < 0.1
    rows, columns = motion.deformation.controls.shape[2:]
    assert rows > 2 * columns


@pytest.mark.parametrize("photons", [20, 2000])
def test_a_rigid_film_gets_no_field(rng, photons):
    moves = drifts(COUNT, rng) * np.ones(SHAPE)
    motion = ego.estimate(filmed(moves, rng, photons), nonrigid=True)
    assert motion.deformation is None
    assert not motion.table()["deformation_px"].any()


def test_cells_that_flash_or_crawl_are_not_warped_into_place(rng):
    tissue = scenes.picture("immunohistochemistry", 320)
    pictures, (y, x) = np.tile(tissue, (COUNT, 1, 1)), np.indices(tissue.shape)
    for t, picture in enumerate(pictures):
        for row, column, light in ((135, 130 + 0.4 * t, 1), (180, 185, t % 3 == 0)):
            picture += light * tissue.mean() * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 30)
    moves = breaths(COUNT, SHAPE, rng)
    points = shown(ego.estimate(filmed(moves, rng, picture=pictures), nonrigid=True), moves)
    # The cell crawls by 6 px.
    assert np.linalg.norm(points - points.mean(axis=0), axis=-1).mean(axis=0).max() < 0.5


def test_a_turned_film_and_a_blank_frame(rng):
    y, x = np.indices(SHAPE) - np.reshape(SHAPE, (2, 1, 1)) / 2
    turns = np.linspace(0, 0.6, COUNT)[:, None, None]
    cos, sin = np.cos(turns) - 1, np.sin(turns)
    moves = breaths(COUNT, SHAPE, rng, 1) + np.stack([cos * y + sin * x, cos * x - sin * y], 1)
    frames = filmed(moves, rng)
    frames[5] = 0
    with pytest.warns(ego.MotionWarning, match="1 blank"):
        motion = ego.estimate(frames, nonrigid=True)
    points = shown(motion, moves)[motion.usable]
    assert np.median(np.linalg.norm(points - points.mean(axis=0), axis=-1)) < 0.1


def test_the_windows_of_a_long_film_share_one_resting_shape(rng, monkeypatch):
    monkeypatch.setattr(excerpts, "_WINDOW_FRAMES", (16, 16))
    creep = np.linspace(-1, 1, 48)[:, None, None, None] * breaths(1, SHAPE, rng)
    moves = creep + breaths(48, SHAPE, rng, 1)
    assert unrest(ego.estimate(filmed(moves, rng), nonrigid=True), moves).max() < 0.12


def test_with_smooth_the_wobble_goes_and_the_pan_stays(rng):
    pan = np.linspace([0, -190], [0, 190], 48)[..., None, None]
    moves = pan + wobbles(48, SHAPE, rng, rows=20)
    frames = filmed(moves, rng, picture=scenes.picture("immunohistochemistry"))
    motion = ego.estimate(frames, model="translation", nonrigid=True)

    def steps(motion):
        return np.diff(shown(motion, moves, smooth=8), axis=0)

    ours, rigid = steps(motion), steps(replace(motion, deformation=None))
    assert np.diff(ours, axis=0).std() < 0.15 * np.diff(rigid, axis=0).std()
    assert ours.mean(axis=(0, 1)) == pytest.approx([0, 380 / 47], abs=0.1)


@pytest.mark.parametrize("offset", [0, 0.4, -2.6])
def test_the_offset_of_odd_rows_is_found_and_undone(rng, offset):
    moves = drifts(8, rng) * np.ones(SHAPE)
    moves[:, 1, 1::2] -= offset
    frames = filmed(moves, rng, 2000)
    assert line_offset(frames.__getitem__, range(8)) == pytest.approx(offset, abs=0.05)
    if abs(offset) > 1:
        steady = np.asarray(ego.stabilize(frames, ego.estimate(frames, nonrigid=True)), float)
        wanted = filmed(
            moves[:1, :, :1, :1] + np.reshape([0, -offset / 2], (2, 1, 1)) * np.ones(SHAPE),
            rng,
            1e4,
        )
        inner = np.s_[10:-10, 10:-10]
        assert (
            np.corrcoef(steady.mean(axis=0)[inner].ravel(), wanted[0][inner].ravel())[0, 1] > 0.995
        )


def test_no_field_folds(rng):
    wild = rng.normal(0, 20, (3, 2, 9, 9)).astype(np.float32)
    wild[0] /= 100
    tame = lattice.unfolded(wild, SHAPE)
    assert steepness(tame, SHAPE).max() < 0.81
    assert np.array_equal(tame[0], wild[0])


@pytest.mark.parametrize("options", [{"model": "camera"}, {"model": "survey"}, {"against": "all"}])
def test_it_needs_a_matrix_model_and_frames_in_order(options):
    with pytest.raises(ValueError, match="nonrigid"):
        ego.estimate(np.ones((2, 32, 32)), nonrigid=True, **options)


def test_ripple_is_not_taken_for_a_deformation(rng):
    moves = drifts(COUNT, rng) + np.zeros((COUNT, 2, *SHAPE))
    frames, (y, x) = filmed(moves, rng).astype(float), np.indices(SHAPE)
    frames += frames.std() * np.sin(x / 2 + y / 3 + rng.uniform(0, 7, (COUNT, 1, 1)))
    motion = ego.estimate(frames, model="translation", nonrigid=True)
    assert unrest(motion, moves).max() < 0.15


def test_with_smooth_a_steady_change_of_shape_stays(rng):
    moves = breaths(COUNT, SHAPE, rng)[3] * np.linspace(-1, 1, COUNT)[:, None, None, None]
    motion = ego.estimate(filmed(moves, rng), model="translation", nonrigid=True)
    points = rng.uniform(10, 100, (50, 2))
    locked, smoothed = (ego.correction(motion, smooth=x).to_source(points, 0) for x in (None, 4))
    assert (smoothed - points).std(axis=0).max() < 0.1 < (locked - points).std(axis=0).max() / 3


def test_dust_on_the_sensor_is_not_held_still(rng):
    moves = drifts(24, rng, step=1.5) + np.zeros((24, 2, *SHAPE))
    dust = ndimage.gaussian_filter((rng.random(SHAPE) < 1e-3) * 1.0, 2)
    frames = filmed(moves, rng, 2000) * (1 - 0.5 * (dust * 30).clip(0, 1))
    motion = ego.estimate(frames, model="translation", nonrigid=True, fixed_pattern=True)
    assert unrest(motion, moves).max() < 0.15


def test_a_scene_that_twists_in_place_is_not_taken_for_dust(rng):
    twist = 1.5 * np.sin(np.indices(SHAPE)[::-1] / 25)
    moves = twist * np.sin(0.9 * np.arange(COUNT))[:, None, None, None]
    assert unrest(ego.estimate(filmed(moves, rng, 2000), nonrigid=True), moves).max() < 0.1
