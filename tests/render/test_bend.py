"""Whatever moves pixels or points follows a lens, and a bend that differs from frame to frame."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from bent import SHAPE, bent_film
from scipy import ndimage
from skimage.transform import estimate_transform

import napari_egomotion as ego
from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.render.flow_arrows import Flow
from napari_egomotion.render.report.sections import close_up
from napari_egomotion.render.weights import weight_maps
from napari_egomotion.sequence.one_frame import nudged, refined

PIXELS = np.moveaxis(np.indices(SHAPE), 0, -1)
CORNERS = np.array([(12.0, 14.0), (14, 70), (52, 66), (50, 16)])


@pytest.fixture(params=["barrel", "pincushion", "wobble"])
def film(request, monkeypatch):
    return bent_film(request.param, monkeypatch)


def shown(film, applied, t):
    """The part of the scene that each pixel of an output frame should show, and which have one."""
    places = applied.to_source(np.moveaxis(np.indices(applied.shape), 0, -1), t)
    inside = ((places >= -1e-6) & (places <= np.subtract(SHAPE, 1) + 1e-6)).all(axis=-1)
    return film.scene_at(film.in_scene(places, t)), inside


@pytest.mark.parametrize("smooth", [None, 2])
@pytest.mark.parametrize("border", ["keep", "crop", "expand", "fill"])
def test_stabilized_pixels_are_where_the_correction_puts_points(film, border, smooth):
    options = {"border": border, "smooth": smooth}
    applied = pickle.loads(pickle.dumps(ego.correction(film.motion, **options)))
    result = np.asarray(ego.stabilize(film.frames, film.motion, **options))
    for t, frame in enumerate(result):
        wanted, inside = shown(film, applied, t)
        assert np.abs(frame - wanted)[inside].mean() < 0.002
        there = applied.to_stabilized(PIXELS, t)
        np.testing.assert_allclose(applied.to_source(there, t), PIXELS, atol=1e-3)
        if smooth is None:
            np.testing.assert_allclose(there + applied.origin, film.in_scene(PIXELS, t), atol=1e-3)
        assert inside.all() or border != "crop"
        if border == "expand":
            assert ((there > -1) & (there < applied.shape)).all()
        if border == "fill" and not inside.all():
            assert np.median(np.abs(frame - wanted)[~inside]) < 0.02


def test_a_crop_is_as_large_as_the_bent_edges_allow(film):
    whole, crop = ego.correction(film.motion), ego.correction(film.motion, border="crop")
    shared = np.pad(np.all([shown(film, whole, t)[1] for t in range(len(film.frames))], axis=0), 1)
    (top, left), (rows, columns) = crop.origin, crop.shape
    around = shared[top : top + rows + 2, left : left + columns + 2]
    assert not any(side[1:-1].all() for side in (*around[[0, -1]], *around.T[[0, -1]]))


def test_smoothing_eases_off_within_the_bent_edges(film):
    applied = ego.correction(film.motion, smooth=5, border="crop", max_crop=0.14)
    assert min(np.divide(applied.shape, SHAPE)) >= 0.86
    assert all(shown(film, applied, t)[1].all() for t in range(len(film.frames)))


def test_a_crop_that_cannot_hide_the_bent_edges_is_refused(monkeypatch):
    motion = bent_film("barrel", monkeypatch).motion
    with pytest.raises(ValueError, match=r"bent edges. Raise it to") as refusal:
        ego.correction(motion, smooth=5, border="crop", max_crop=0.0)
    enough = float(str(refusal.value).split("to ")[-1].split()[0])
    assert ego.correction(motion, smooth=5, border="crop", max_crop=enough).shape[0] < SHAPE[0]


@pytest.mark.parametrize(
    "options", [{}, {"follow": "plane"}, {"occlusion": True}], ids=["scene", "plane", "occlusion"]
)
def test_a_poster_bends_with_the_scene(film, options):
    frames = film.frames.copy()
    passing = (3, slice(24, 40), slice(34, 50))
    if "occlusion" in options:
        frames[passing] = 3
    ramps = np.moveaxis(np.indices((64, 64), np.float32) + 0.5, 0, -1) / 64
    drawn = film.in_scene(CORNERS, 1)
    to_poster = estimate_transform("projective", drawn, np.array([(0, 0), (0, 1), (1, 1), (1, 0)]))
    for axis in range(2):
        result = ego.augment(
            frames, film.motion, ramps[..., axis], CORNERS, frame=1, limits=(10, 11), **options
        ).compute()
        for t, frame in enumerate(result):
            wanted = to_poster(film.in_scene(PIXELS, t).reshape(-1, 2)).reshape(*SHAPE, 2)
            off = np.abs(wanted - 0.5).max(axis=-1)
            clear = (off < 0.47) & ~ndimage.binary_dilation(frames[t] == 3, iterations=5)
            assert 50 * np.abs(frame - 10 - wanted[..., axis])[clear].max() < 0.25
            np.testing.assert_array_equal(frame[off > 0.53], frames[t][off > 0.53])
        if "occlusion" in options:
            np.testing.assert_allclose(result[passing][3:-3, 3:-3], 3, atol=0.1)


def test_flow_arrows_follow_the_scene(film):
    starts, lengths = np.moveaxis(Flow(film.motion).arrows(3), 1, 0)
    ends = film.in_scene(starts + lengths, 3)
    np.testing.assert_allclose(ends, film.in_scene(starts, 2), atol=1e-3)


def test_only_what_moved_on_its_own_loses_weight(film):
    frames = film.frames + np.random.default_rng(0).normal(0, 0.004, film.frames.shape)
    frames[2, 20:36, 20:36] = frames[2, 60:76, 90:106]
    mask = np.ones(SHAPE, bool)
    mask[:8] = False
    motion = replace(film.motion, settings=replace(film.motion.settings, mask_follows="sample"))
    weights = weight_maps(as_stack(frames, "TYX"), motion, mask)[2].compute()
    assert weights[22:34, 22:34].mean() < 0.4
    assert np.isfinite(weights[12:-12, 12:-12]).all()
    weights[14:42, 14:42] = np.nan
    assert np.nanquantile(weights, 0.02) > 0.7


def test_refining_a_frame_brings_it_back(film):
    stack, true = as_stack(film.frames, "TYX"), film.motion.matrices[3]
    found = refined(nudged(film.motion, 3, 0, 2.0, -1.5), stack, 3).matrices[3]
    assert maps.distance(found, true, SHAPE) < 0.05


def test_a_close_up_is_grey_once_aligned(film):
    found = close_up(as_stack(film.frames, "TYX"), film.motion, 3, np.arange(5))
    assert np.abs(np.diff(found.after.astype(int), axis=-1)).mean() < 3
