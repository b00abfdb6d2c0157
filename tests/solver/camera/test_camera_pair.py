import numpy as np
import pytest
from benchmarks import paper
from scenes import as_bytes, error, picture, views
from scipy import ndimage
from scipy.spatial.transform import Rotation

import napari_egomotion as ego
from napari_egomotion.geometry import flow, maps
from napari_egomotion.geometry.camera import CameraMotion, intrinsics
from napari_egomotion.solver.camera.planar import exact
from napari_egomotion.solver.camera.quadratic import published
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.search import Search

SHAPE = paper.SHAPE
K = intrinsics(SHAPE, 90)
STEP = CameraMotion(2.2, 0.02, -0.03, 0.05, -0.04, 0.015)
#: How far each model's matrix may be from that of STEP, in pixels.
LIMITS = {"camera": 0.02, "quadratic": 0.3}


def in_pixels(camera, K=K):
    return K @ camera.psi @ np.linalg.inv(K)


def frames(matrix, noise=1):
    return as_bytes(views(picture(), [np.eye(3), matrix], SHAPE), noise)


def parameters(camera):
    return np.r_[Rotation.from_matrix(camera.rotation).as_rotvec(), camera.A, camera.B, camera.C]


def homography(f, g, aspect=1.0):
    first, second = (Picture(x, get_engine("numba")) for x in (f, g))
    return Search(Template(first, "homography", aspect), second, np.eye(3)).anywhere().fit, second


@pytest.mark.parametrize(
    ("model", "spoil", "level", "limits"),
    [
        ("quadratic", paper.gaussian, 0, (2, 2.5, 0.07)),
        ("quadratic", paper.impulses, 20, (2.5, 3, 0.08)),
        ("camera", paper.gaussian, 0, (0.1, 0.2, 0.002)),
        ("camera", paper.gaussian, 20, (0.9, 1.5, 0.03)),
        ("camera", paper.impulses, 20, (0.9, 1.5, 0.03)),
    ],
)
def test_the_motions_of_the_paper(model, spoil, level, limits):
    rng, clean = np.random.default_rng(0), paper.flat_pairs("plain", 10)
    pairs = [(spoil(f, level, rng), spoil(g, level, rng), true) for f, g, true in clean]
    rows = paper.measured(pairs, model, 90)
    np.testing.assert_array_less(rows[:, :3].mean(axis=0), limits)
    assert not rows[:, 3].any()


@pytest.mark.parametrize("model", LIMITS)
def test_both_engines_give_the_psi_of_their_parameters(model):
    f, g = frames(in_pixels(STEP))
    fast = ego.estimate_pair(f, g, model=model, fov=90)
    plain = ego.estimate_pair(f, g, model=model, focal_length=142, engine="skimage")
    assert fast.status == plain.status == "ok"
    assert error(fast.matrix, in_pixels(fast.camera), SHAPE) < 1e-6
    assert error(fast.matrix, in_pixels(STEP), SHAPE) < min(LIMITS[model], 3 * fast.uncertainty)
    assert error(fast.matrix, plain.matrix, SHAPE) < 0.005


@pytest.mark.parametrize("model", LIMITS)
def test_a_foreground_and_a_change_of_light_are_ignored(model):
    f, g = frames(in_pixels(STEP))
    f[40:130, 30:120] = g[43:133, 42:132] = as_bytes(picture("camera")[100:190, 150:240])
    pair = ego.estimate_pair(f, g / 400 + 0.2, model=model, fov=90)
    assert error(pair.matrix, in_pixels(STEP), SHAPE) < 1.5 * LIMITS[model]


def test_a_large_step_is_exact_and_the_approximation_is_flagged():
    step = CameraMotion(-1.0, 0.15, 0.6, 0.1, 0.05, -0.15)
    f, g = frames(in_pixels(step))
    found = ego.estimate_pair(f, g, model="camera", fov=90).camera
    np.testing.assert_allclose(parameters(found), parameters(step), atol=5e-4)
    with pytest.warns(ego.MotionWarning, match='model="camera"'):
        rough = ego.estimate_pair(f, g, model="quadratic", fov=90)
    assert not rough.usable


def test_the_covariance_is_that_of_the_errors():
    clean, distances = views(picture(), [np.eye(3), in_pixels(STEP)], SHAPE), []
    for seed in range(12):
        found = exact(*homography(*as_bytes(clean, 10, seed)), K)
        miss = parameters(found.camera) - parameters(STEP)
        distances.append(miss @ np.linalg.solve(found.covariance, miss) / 6)
    assert 0.5 < np.mean(distances) < 2.5


def test_a_slanted_plane_shows_in_the_uncertainty():
    slanted = STEP.rotation.T @ (np.eye(3) - np.outer(STEP.translation, [0.3, 0.4, 1]))
    true = K @ slanted @ np.linalg.inv(K)
    found = exact(*homography(*frames(true)), K)
    assert 0.3 < found.uncertainty == pytest.approx(error(found.matrix, true, SHAPE), rel=0.3)


@pytest.mark.parametrize(("solve", "limit"), [(exact, 3e-4), (published, 3e-3)])
def test_pixels_that_are_not_square(solve, limit):
    wide = intrinsics(SHAPE, 90, 1.4)
    found = solve(*homography(*frames(in_pixels(STEP, wide)), aspect=1.4), wide)
    np.testing.assert_allclose(parameters(found.camera), parameters(STEP), atol=limit)


@pytest.mark.parametrize("model", LIMITS)
def test_a_camera_that_only_turns_has_no_direction(model):
    turn = CameraMotion(STEP.theta, STEP.alpha, STEP.beta)
    pair = ego.estimate_pair(*frames(in_pixels(turn)), model=model, fov=90)
    assert (pair.status, pair.solution, pair.usable) == ("unknown direction", "planar", True)
    assert paper.errors(pair.camera, turn)[2] < {"camera": 0.002, "quadratic": 0.03}[model]


def test_depth_is_reported_by_both_models_and_used_by_the_exact_one():
    f, g = (paper.room_view(step, 2) for step in (17, 19))
    true = CameraMotion(beta=np.radians(4), C=-1)
    deep = ego.estimate_pair(f, g, model="camera", fov=paper.ROOM_FOV)
    with pytest.warns(ego.MotionWarning, match='model="camera"'):
        flat = ego.estimate_pair(f, g, model="quadratic", fov=paper.ROOM_FOV)
    assert (deep.solution, flat.solution) == ("depth", "planar")
    assert deep.parallax == flat.parallax > 0.3
    np.testing.assert_array_less(paper.errors(deep.camera, true), (0.5, 1, 0.02))


def test_a_homography_has_a_camera_only_with_a_field_of_view():
    f, g = frames(in_pixels(STEP))
    without, given = (ego.estimate_pair(f, g, model="homography", fov=x) for x in (None, 90))
    assert without.camera is None
    assert without.flow is None
    np.testing.assert_array_equal(given.matrix, without.matrix)
    np.testing.assert_allclose(parameters(given.camera), parameters(STEP), atol=3e-4)


@pytest.mark.parametrize("engine", ["numba", "skimage"])
def test_the_general_flow_follows_a_bend_that_no_homography_can(engine):
    true = np.array([[6, 0.02, -0.03, 5e-5, -4e-5, 3e-4], [-4, 0.01, 0.015, -2e-4, 6e-5, 1e-4]])
    points = np.indices(SHAPE)[::-1].reshape(2, -1).T - maps.centre(SHAPE)
    terms, middle = flow.monomials(points), maps.centre(picture().shape)
    f, g = as_bytes(
        [
            ndimage.map_coordinates(picture(), (p + middle).T[::-1]).reshape(SHAPE)
            for p in (points + terms @ true.T, points)
        ]
    )
    pair = ego.estimate_pair(f, g, model="quadratic12", engine=engine)
    assert pair.usable
    assert pair.camera is None
    assert np.hypot(*((pair.flow - true) @ terms.T)).mean() < min(0.02, 3 * pair.uncertainty)


@pytest.mark.parametrize("model", ["camera", "quadratic", "quadratic12"])
def test_what_cannot_be_measured_is_flagged_and_finite(model):
    options = {"model": model} | ({} if model == "quadratic12" else {"fov": 60})
    scene, rng = frames(np.eye(3))[0], np.random.default_rng(0)
    stripes = np.tile(scene[50], (SHAPE[0], 1))
    for f, g in [
        (scene, np.zeros(SHAPE)),
        (scene, rng.random(SHAPE)),
        (stripes, np.roll(stripes, 2, axis=1)),
    ]:
        pair = ego.estimate_pair(f, g, **options)
        assert not pair.usable
        assert pair.uncertainty == np.inf
        assert np.isfinite(pair.matrix).all()
        assert np.isfinite(pair.flow if model == "quadratic12" else pair.camera.psi).all()


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({"model": "camera"}, None, "needs the field of view"),
        ({"model": "quadratic", "fov": 170}, None, "up to 150°"),
        ({"model": "camera", "fov": 60, "focal_length": 200}, None, "not both"),
        ({"model": "camera", "fov": 60}, 200, "of one size"),
        ({"model": "rigid", "fov": 60}, None, 'Pass model="camera"'),
    ],
)
def test_bad_arguments_name_the_remedy(options, columns, message):
    with pytest.raises(ValueError, match=message):
        ego.estimate_pair(picture(), picture()[:, :columns], **options)


def test_the_benchmark_runs(capsys, tmp_path):
    paper.main(["--quick", "--plot", str(tmp_path / "noise.png")])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    angles = [float(row[-2]) for row in rows if "camera" in row]
    assert len(angles) == 7
    assert max(angles) < 0.05
    assert (tmp_path / "noise.png").stat().st_size > 0
