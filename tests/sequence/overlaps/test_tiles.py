from dataclasses import replace

import numpy as np
import pytest
from flights import ground_of, tile_scan
from scenes import as_bytes, error, moved, picture, views, wander
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.files.opening import as_stack


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def place(tiles, **options):
    return ego.estimate(tiles, model="translation", against="all", **options)


def errors(motion, corners):
    return np.hypot(*(motion.matrices[:, :2, 2] + corners - corners[motion.reference]).T)


@pytest.mark.parametrize("engine", ["numba", "skimage"])
def test_shuffled_tiles_find_their_places(rng, engine):
    tiles, corners = tile_scan(ground_of(600, rng), 3 if engine == "numba" else 2, rng)
    motion = place(tiles, engine=engine, reference=2)
    assert motion.usable.all()
    assert errors(motion, corners).max() < 0.1
    assert (errors(motion, corners) <= 3 * motion.uncertainty).all()
    assert np.median(motion.uncertainty) < 0.15


def test_dust_and_shading_do_not_lay_the_tiles_on_each_other(rng):
    tiles, corners = tile_scan(ground_of(600, rng), 3, rng)
    dust = ndimage.gaussian_filter((rng.random(tiles.shape[1:]) < 0.0006) * 1.0, 1.5)
    shade = 1 - ((np.indices(dust.shape) - 100) ** 2).sum(axis=0) / 60_000
    motion = place(tiles * shade * (1 - 8 * dust).clip(0.1))
    assert motion.usable.all()
    assert errors(motion, corners).max() < 0.3


def test_a_stray_and_a_blank_are_flagged_and_the_rest_stay_right(rng):
    tiles, corners = tile_scan(ground_of(600, rng), 3, rng)
    stray = 2000 * picture("camera")[:200, :200]
    with pytest.warns(ego.MotionWarning, match="2 of 11"):
        motion = place(np.array([stray, *tiles[:4], np.full_like(stray, 7), *tiles[4:]]))
    assert (motion.status[0], motion.status[5], motion.reference) == ("no match", "blank", 1)
    corners = np.insert(corners, [0, 4], np.nan, axis=0)
    assert errors(motion, corners)[motion.usable].max() < 0.1


def test_a_part_of_the_sample_that_repeats_is_outvoted_by_the_loops(rng):
    ground = ground_of(760, rng)
    ground[400:510, 400:510] = ground[230:340, 40:150]
    tiles, corners = tile_scan(ground, 4, rng)
    motion = place(tiles)
    assert motion.usable.all()
    assert errors(motion, corners).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_tiles_of_a_lattice_are_never_placed_wrongly(seed):
    rng = np.random.default_rng(seed)
    tiles, corners = tile_scan(np.tile(ground_of(64, rng)[:37, :41], (17, 15)), 3, rng)
    with pytest.warns(ego.MotionWarning, match="flagged"):
        motion = place(tiles)
    assert (errors(motion, corners)[motion.usable] < 1).all()


def test_the_stage_says_where_a_blank_tile_lies(rng):
    tiles, corners = tile_scan(ground_of(600, rng), 3, rng)
    tiles[4] = 50
    # The stage's axes are swapped, and in other units.
    stack = replace(as_stack(tiles, "TYX"), _places=0.65 * corners[:, ::-1] + 9000)
    motion = place(stack)
    assert motion.status[4] == "placed by stage"
    assert errors(motion, corners).max() < 0.2


def test_few_nuclei_in_the_dark_are_enough(rng):
    nuclei = ndimage.gaussian_filter((rng.random((600, 600)) < 0.004) * rng.random((600, 600)), 2)
    tiles, corners = tile_scan(8 * nuclei, 3, rng, overlap=0.2)
    motion = place(tiles)
    assert motion.usable.all()
    assert errors(motion, corners).max() < 0.3


@pytest.mark.parametrize("model", ["rigid", "similarity", "affine", "homography"])
def test_turned_pictures_are_placed_with_every_model(rng, model):
    shape = (160, 160)
    places = [(0, 0, 0), (70, 10, 170), (-60, 50, -80), (20, -70, 45), (50, 70, 100)]
    truth = np.array([moved(shape, x, y, degrees) for x, y, degrees in places])
    frames = as_bytes(views(ground_of(480, rng), truth, shape))
    motion = ego.estimate(frames, model=model, against="all")
    assert error(motion.matrices, truth, shape).max() < 0.15


def test_a_film_in_order_is_measured_through_its_keyframes():
    shape = (128, 160)
    truth = wander(40, shape, step=3, degrees=0.3)
    motion = ego.estimate(as_bytes(views(picture(), truth, shape)), against="all")
    assert error(motion.matrices, truth, shape).max() < 0.06


def test_pictures_that_share_nothing_are_all_flagged():
    names = "camera", "coffee", "brick"
    with pytest.warns(ego.MotionWarning, match="3 of 3"):
        ego.estimate(np.array([picture(name)[:150, :150] for name in names]), against="all")


@pytest.mark.parametrize(
    "options", [{"max_shift": 5}, {"model": "camera"}, {"fixed_pattern": True}], ids=str
)
def test_options_that_need_an_order_are_refused(options):
    with pytest.raises(ValueError, match="order of time"):
        ego.estimate(np.zeros((2, 32, 32)), against="all", **options)
