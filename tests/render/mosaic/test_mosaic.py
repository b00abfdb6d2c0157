import pickle
from collections import Counter

import av
import dask.array as da
import numpy as np
import pytest
from scenes import moved, picture, views
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage import data, transform

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.render.mosaic import painter, store, tile_graph

SHAPE = (96, 128)
BLENDS = ["feather", "median", "nearest"]
STRIP = [(40, 30), (52, 90), (35, 150), (60, 200)]


def cut(ground, places=STRIP):
    """Frames whose first pixels are at these (row, column) of the ground, and their motion."""
    frames = np.stack([ground[row:, column:][: SHAPE[0], : SHAPE[1]] for row, column in places])
    steps = np.subtract(places[0], places)
    return frames, ego.Motion(np.array([maps.shift(x, y) for y, x in steps]), SHAPE)


def under(result, ground, corner=STRIP[0]):
    (row, column), (rows, columns) = np.add(corner, result.origin), result.coverage.shape
    return ground[row : row + rows, column : column + columns]


def shown(result):
    return np.asarray(result.coverage) > 0


def shaky_pan(count):
    jitter = np.random.default_rng(0).integers(0, 12, count)
    return [(100 + int(row), 20 + 300 * t // count) for t, row in enumerate(jitter)]


def turning(degrees, tilt=0.0, fov=60):
    lens = intrinsics(SHAPE, fov)
    turns = Rotation.from_euler("YX", [(pan, tilt) for pan in degrees], degrees=True).as_matrix()
    matrices = lens @ turns.swapaxes(1, 2) @ turns[0] @ np.linalg.inv(lens)
    return ego.Motion(maps.normalized(matrices), SHAPE), turns, lens


@pytest.mark.parametrize("blend", BLENDS)
def test_turned_and_zoomed_frames_give_back_the_ground(blend):
    ground = ndimage.gaussian_filter(picture(), 1.5)
    truth = np.array([moved(SHAPE, 17.3 * t, -9.1 * t, 6 * t, 1 + t / 40) for t in range(6)])
    result = ego.mosaic(views(ground, truth, SHAPE), ego.Motion(truth, SHAPE), blend=blend)
    error = (np.asarray(result.image) - under(result, ground, (144, 128)))[shown(result)]
    assert error.size > 1.8 * np.prod(SHAPE)
    assert 255 * np.sqrt(np.mean(error**2)) < 0.5


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i2", "i8", "f4", "?"])
def test_measured_values_and_their_type_are_kept(dtype):
    ground = (data.camera() // 128 if dtype == "?" else data.camera()).astype(dtype)
    result = ego.mosaic(*cut(ground), viewpoint=2)
    image = np.asarray(result.image)
    assert result.origin == (0, -120)
    assert image.dtype.name == ground.dtype.name
    assert (image == np.where(shown(result), under(result, ground, STRIP[2]), 0)).all()
    assert np.asarray(result.coverage).sum() == 4 * np.prod(SHAPE)
    np.testing.assert_allclose(result.path, np.subtract(STRIP, STRIP[2]) + np.array([47.5, 63.5]))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
@pytest.mark.parametrize("axes", ["TCZYX", "ZTYXC"])
def test_each_channel_and_slice_gets_its_picture(axes, wrap):
    frames, motion = cut(data.camera())
    offsets = np.arange(6, dtype="u1").reshape(2, 3, 1, 1)
    stack = np.einsum(f"TCZYX->{axes}", frames[:, None, None] // 2 + offsets)
    result = ego.mosaic(wrap(stack), motion, axes=axes)
    image = np.einsum(f"{axes.replace('T', '')}->CZYX", np.asarray(result.image))
    assert (image == (under(result, data.camera()) // 2 + offsets) * shown(result)).all()


def test_the_median_removes_a_passer_and_nearest_never_mixes():
    frames, motion = cut(data.camera(), [(40, 30 + t) for t in range(7)])
    for t, frame in enumerate(frames):
        frame[30:50, 10 + 15 * t : 24 + 15 * t] = 255
    result = ego.mosaic(frames, motion, blend="median")
    assert (np.asarray(result.image) == under(result, data.camera())).all()
    flat = np.full((2, *SHAPE), np.array([50, 150])[:, None, None], "u1")
    pair = ego.Motion(np.array([np.eye(3), maps.shift(-64, 0)]), SHAPE)
    assert np.asarray(ego.mosaic(flat, pair, blend="nearest").image)[48].tolist() == (
        [50] * 96 + [150] * 96
    )
    assert np.diff(np.asarray(ego.mosaic(flat, pair).image)[48].astype(int)).max() <= 5


def test_a_missing_value_is_taken_from_another_frame():
    frames, motion = cut(data.camera().astype("f4"))
    frames[0, 50, [5, 70]] = np.nan
    image = np.asarray(ego.mosaic(frames, motion).image)
    assert np.argwhere(np.isnan(image)).tolist() == [[55, 5]]


def test_exposure_is_evened_out_for_colour_only():
    ground = data.immunohistochemistry() // 2 + 20
    frames, motion = cut(ground)
    frames = (frames * np.array([1, 1.4, 0.8, 1.2])[:, None, None, None]).round().astype("u1")

    def unevenness(stack, truth, **options):
        result = ego.mosaic(stack, motion, **options)
        return (np.asarray(result.image) / under(result, truth))[shown(result)].std()

    assert unevenness(frames, ground) < 0.015
    assert unevenness(frames, ground, exposure=False) > 0.1
    assert unevenness(frames[..., 1], ground[..., 1]) > 0.1
    assert unevenness(frames[..., 1], ground[..., 1], exposure=True) < 0.015


@pytest.mark.parametrize("blend", BLENDS)
def test_many_frames_are_thinned_without_a_hole(blend):
    places, ground = shaky_pan(400), data.camera()
    frames = np.stack([ground[y : y + 160, x : x + 170] for y, x in places])
    steps = np.array([maps.shift(x, y) for y, x in np.subtract(places[0], places)])
    result = ego.mosaic(frames, ego.Motion(steps, (160, 170)), blend=blend)
    count = np.zeros((512, 512), int)
    for y, x in places:
        count[y : y + 160, x : x + 170] += 1
    assert (np.asarray(result.coverage) == under(result, count, places[0])).all()
    assert (np.asarray(result.image) == under(result, ground * (count > 0), places[0])).all()


@pytest.mark.parametrize("blend", BLENDS)
def test_tiles_memory_and_pickling_change_nothing(blend, monkeypatch):
    truth = np.array([moved(SHAPE, 0.9 * t, 9 * np.sin(t), t / 9) for t in range(80)])
    frames = np.random.default_rng(0).integers(0, 256, (80, *SHAPE, 3), "u1")
    whole = np.asarray(ego.mosaic(frames, ego.Motion(truth, SHAPE), blend=blend).image)
    monkeypatch.setattr(tile_graph, "_TILE", 100)
    monkeypatch.setattr(painter, "_MEDIAN_BUDGET", 2**20)
    monkeypatch.setattr(store, "_BUDGET", 2**20)
    monkeypatch.setattr(store, "_LEAST_BUDGET", 0)
    tiled = ego.mosaic(frames, ego.Motion(truth, SHAPE), blend=blend).image
    assert (np.asarray(pickle.loads(pickle.dumps(tiled))) == whole).all()


def test_a_tile_reads_only_its_frames_and_levels_are_smooth(monkeypatch):
    monkeypatch.setattr(tile_graph, "_TILE", 64)
    checks = (np.indices((400, 400)).sum(axis=0) % 2 * 200).astype("u1")
    frames, motion = cut(checks, [(0, 0), (0, 65), (0, 128)])
    read = []

    def watched(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = da.from_array(frames, (1, -1, -1)).map_blocks(watched, meta=frames[:0])
    result = ego.mosaic(lazy, motion)
    assert not read
    result.image[:64, :64].compute()
    assert read == [0]
    assert [level.shape for level in result.levels] == [(96, 256), (48, 128), (24, 64)]
    assert all((np.asarray(level) == 100).all() for level in result.levels[1:])
    assert sorted(read) == [0, 1, 2]


def test_a_coarse_level_lies_on_the_fine_one(monkeypatch):
    monkeypatch.setattr(tile_graph, "_TILE", 64)
    ground = ndimage.gaussian_filter(picture(), 4)
    result = ego.mosaic(*cut(ground, [(40, 30), (40, 91), (40, 158)]))
    expected = transform.downscale_local_mean(np.asarray(result.image), 4)
    assert 255 * np.abs(np.asarray(result.levels[2]) - expected).mean() < 0.3


def test_a_video_is_decoded_once(tmp_path, monkeypatch):
    frames, motion = cut(data.astronaut(), shaky_pan(100))
    with av.open(tmp_path / "pan.mp4", "w") as video:
        stream = video.add_stream("mpeg4", rate=25, options={"g": "50"})
        stream.codec_context.height, stream.codec_context.width = SHAPE
        for frame in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        video.mux(stream.encode())
    stack, decoded = ego.open_stack(tmp_path / "pan.mp4"), Counter()
    remember = stack._source._remember
    stack._source._remember = lambda t, frame: (decoded.update([t]), remember(t, frame))
    monkeypatch.setattr(tile_graph, "_TILE", 64)
    da.compute(*ego.mosaic(stack, motion, exposure=False).levels)
    stack._source.close()
    assert max(decoded.values()) == 1


@pytest.mark.parametrize("tilt", [0, 15])
def test_a_full_turn_goes_level_on_a_cylinder(tilt):
    motion, turns, lens = turning(range(0, 340, 20), tilt)
    y, x = np.indices(SHAPE)
    rays = np.einsum("tij,jyx->ityx", turns @ np.linalg.inv(lens), [x, y, np.ones(SHAPE)])

    def scene(angle, height):
        return np.sin(7 * angle) + np.cos(9 * height)

    frames = scene(np.arctan2(rays[0], rays[2]), rays[1] / np.hypot(rays[0], rays[2]))
    result = ego.mosaic(frames, motion, fov=60)
    assert result.projection == "cylinder"
    np.testing.assert_allclose(result.path[:, 0], 47.5, atol=0.5)
    np.testing.assert_allclose(np.diff(result.path[:, 1]), lens[0, 0] * np.radians(20), atol=0.1)
    row, column = np.indices(result.coverage.shape) + np.reshape(result.origin, (2, 1, 1))
    height = (row - 47.5) / lens[0, 0] - np.tan(np.radians(tilt))
    error = np.asarray(result.image) - scene((column - 63.5) / lens[0, 0], height)
    assert np.abs(error[shown(result)]).mean() < 0.02


def test_wide_pixels_keep_their_shape_on_a_cylinder():
    lens = intrinsics(SHAPE, 60, aspect=2)
    turns = Rotation.from_euler("Y", [[0], [-40], [-80]], degrees=True).as_matrix()
    motion = ego.Motion(lens @ turns @ np.linalg.inv(lens), SHAPE, pixel_size=(1, 2), fov=60)
    result = ego.mosaic(np.ones((3, *SHAPE)), motion, axes="TYX")
    assert result.coverage.shape == (96, round(lens[0, 0] * np.radians(140)))


def test_the_horizon_is_refused_with_the_frames_and_a_remedy():
    motion, frames = turning([0, 30, 65, 80])[0], np.zeros((4, *SHAPE), "u1")
    with pytest.raises(ValueError, match=r"horizon.*frames 2 to 3.*viewpoint=1.*give fov"):
        ego.mosaic(frames, motion, viewpoint=0, axes="TYX")
    assert ego.mosaic(frames, motion, axes="TYX").viewpoint == 1


@pytest.mark.parametrize(
    ("last", "said"),
    [(maps.shift(1e6, 1e6), "too large.*frame 3"), (np.diag([0.01, 0.01, 1]), "frame 3 stretched")],
)
def test_an_absurd_canvas_is_refused(last, said):
    frames, motion = cut(data.camera())
    with pytest.raises(ValueError, match=said):
        ego.mosaic(frames, ego.Motion([*motion.matrices[:3], last], SHAPE), viewpoint=0)


def test_flagged_frames_and_other_segments_are_left_out():
    frames, motion = cut(data.camera())
    status, segments = ("ok", "blank", "ok", "ok"), np.array([0, 0, 0, 1])
    motion = ego.Motion(motion.matrices, SHAPE, status=status, segments=segments)
    assert ego.mosaic(frames, motion).frames.tolist() == [0, 2]
    assert ego.mosaic(frames, motion, viewpoint=-1).frames.tolist() == [3]
    assert ego.mosaic(frames, motion, frames=slice(1, 3)).viewpoint == 2
    for options, said in [
        ({"viewpoint": 1}, "not measured"),
        ({"frames": [1]}, "No usable frame"),
        ({"frames": range(4)}, "A cut separates frame 3"),
    ]:
        with pytest.raises(ValueError, match=said):
            ego.mosaic(frames, motion, **options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"blend": "mean"}, "feather, median, nearest"),
        ({"viewpoint": 4}, "0 to 3"),
        ({"frames": [0.5]}, "0 to 3"),
        ({"frames": 2}, "a range"),
        ({"frames": slice("a", None)}, "a range"),
        ({"exposure": "yes"}, "True, False"),
        ({"projection": "cylinder"}, "Give fov"),
    ],
)
def test_bad_options_are_named(options, said):
    with pytest.raises(ValueError, match=said):
        ego.mosaic(*cut(data.camera()), **options)
