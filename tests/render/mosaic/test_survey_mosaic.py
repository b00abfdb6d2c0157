import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flights import CORNER, METRES, SHAPE, aligned, lanes
from scipy import ndimage

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.render.mosaic import painter, tile_graph

POINTS = maps.grid(SHAPE, 5) * 0.96 + 3


@cache
def flown():
    flight = lanes(2, 4, np.random.default_rng(3), barrel=0.12, shuffled=True)
    stack = flight.with_gps()
    return flight, np.asarray(stack.data), ego.estimate(stack, model="survey")


def located(result):
    """(x, y) of points of all frames, in the mosaic and on the ground."""
    found = [result.locate(POINTS[:, ::-1], t)[:, ::-1] for t in result.frames]
    return np.vstack(found), np.vstack([flown()[0].on_ground(POINTS, t) for t in result.frames])


def at(picture, points):
    return ndimage.map_coordinates(np.asarray(picture, float), points.T[::-1], order=1)


@pytest.mark.parametrize("blend", ["feather", "median", "nearest"])
def test_the_ground_is_seen_from_above_and_lies_where_it_is_located(blend):
    flight, photographs, motion = flown()
    result = ego.mosaic(photographs.clip(1), motion, blend=blend)
    found, true = located(result)
    assert len(result.frames) == 8
    assert np.hypot(*(aligned(found, true) - true).T).max() < 0.5
    assert np.std(at(result.image, found) - 255 * at(flight.ground, true)) < 3
    assert ((np.asarray(result.image) > 0) == (np.asarray(result.coverage) > 0)).all()


@pytest.mark.parametrize("frames", [None, [3, 5, 6]])
def test_the_georeference_gives_each_pixel_its_place(frames):
    result = ego.mosaic(*flown()[1:], frames=frames)
    (found, true), (epsg, metres, first) = located(result), result._georeference
    assert epsg == 32633
    misses = first + found * [metres, -metres] - (CORNER + true * [METRES, -METRES])
    assert np.abs(misses).max() < METRES


def test_a_viewpoint_gives_its_own_view_and_no_map():
    result = ego.mosaic(*flown()[1:], viewpoint=2)
    assert result._georeference is None
    np.testing.assert_allclose(
        result.locate(maps.centre(SHAPE)[::-1], 2) + result.origin, [89.5, 119.5]
    )
    assert "from frame 2" in repr(result)


def test_frames_apart_from_the_reference_get_no_place_on_the_earth():
    _, photographs, motion = flown()
    apart = [6, 7] if motion.reference < 6 else [0, 1]
    motion = replace(motion, segments=(np.arange(8) >= max(apart[0], 2)).astype(int))
    assert ego.mosaic(photographs, motion, frames=apart)._georeference is None
    with pytest.raises(ValueError, match="lack of overlap"):
        ego.mosaic(photographs, motion, frames=range(8))


@pytest.mark.parametrize("exposure", [False, True])
def test_a_seam_goes_around_a_car(exposure):
    flight, photographs, motion = flown()
    centres = np.vstack([flight.on_ground(maps.centre(SHAPE)[None], t) for t in range(8)])
    neighbour = np.argsort(np.hypot(*(centres - centres[0]).T))[1]
    pixels = np.indices(SHAPE)[::-1].reshape(2, -1).T
    car = np.abs(flight.on_ground(pixels, 0) - centres[[0, neighbour]].mean(axis=0)).max(axis=1) < 9
    with_car = photographs.copy()
    with_car[0].reshape(-1)[car] = 255

    def shown(blend):
        options = {"blend": blend, "exposure": exposure, "frames": [0, neighbour]}
        result, plain = (ego.mosaic(stack, motion, **options) for stack in (with_car, photographs))
        inner = ndimage.binary_erosion(car.reshape(SHAPE), iterations=2).ravel()
        points = result.locate(pixels[inner, ::-1], 0)[:, ::-1]
        ground = at(plain.image, points)
        return (at(result.image, points) - ground) / (255 - ground)

    assert np.ptp(shown("nearest")) > 0.8
    assert np.ptp(shown("feather")) < 0.2


def test_tiles_change_nothing_and_a_worker_cuts_the_seams_once(monkeypatch):
    whole, cuts = np.asarray(ego.mosaic(*flown()[1:], exposure=True).image), []
    cut_seams = painter.cut_seams
    monkeypatch.setattr(painter, "cut_seams", lambda *given: cuts.append(1) or cut_seams(*given))
    monkeypatch.setattr(tile_graph, "_TILE", 150)
    sent = pickle.dumps(ego.mosaic(*flown()[1:], exposure=True).image)
    bands = [np.asarray(pickle.loads(sent)[rows]) for rows in (np.s_[:200], np.s_[200:])]
    assert np.abs(np.vstack(bands).astype(int) - whole).max() <= 1
    assert len(cuts) == 1


def test_channels_share_their_seams():
    _, photographs, motion = flown()
    marked = np.broadcast_to(np.arange(1, 9, dtype="f4")[:, None, None], photographs.shape)
    stack = np.stack([photographs, photographs + marked, marked], axis=1)
    plain, both, marks = np.asarray(ego.mosaic(stack, motion, axes="TCYX").image)
    np.testing.assert_allclose(both - plain, marks, atol=1e-3)


def test_ground_towards_the_horizon_is_cut_off():
    _, photographs, motion = flown()
    matrices, t = motion.matrices.copy(), (motion.reference + 1) % 8
    matrices[t] = np.array([[1, 0, 0], [0, 1, 0], [0, 1 / 150, 1]]) @ matrices[t]
    result = ego.mosaic(photographs, replace(motion, matrices=matrices))
    assert max(result.coverage.shape) < 2 * max(ego.mosaic(photographs, motion).coverage.shape)
    assert np.isnan(result.locate([[20, 120], [175, 120]], t)[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("points", "frame", "said"),
    [
        ([1, 2], 4, "not in the mosaic"),
        ([1, 2], True, "not in the mosaic"),
        ([1, 2, 3], 1, "shape"),
        ([np.inf, 2], 1, "finite"),
        ("here", 1, "numbers"),
    ],
)
def test_locate_names_bad_input(points, frame, said):
    with pytest.raises(ValueError, match=said):
        ego.mosaic(*flown()[1:], frames=[0, 1]).locate(points, frame)


def test_locate_keeps_the_shape_of_its_points():
    result = ego.mosaic(*flown()[1:])
    for shape in ((2,), (0, 2), (3, 4, 2)):
        assert result.locate(np.ones(shape), 1).shape == shape
