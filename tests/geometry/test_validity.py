import numpy as np
import pytest

from napari_egomotion import CameraMotion, validity
from napari_egomotion.geometry import maps

LOW, HIGH = np.transpose(list(validity.PARAMETER_RANGES.values()))


def cases(count, reach):
    """Motions up to `reach` times Table 1, some parameters zero, with a size and its points."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        sizes = reach ** rng.random(5) * (rng.random(5) < 0.7)
        side = rng.uniform(0.2, 8)
        points = (maps.grid((2, 2), 7) - 0.5) * side
        yield CameraMotion(*rng.uniform(LOW, HIGH) * [1, *sizes]), side, points, rng


def seen(camera, points, depths):
    """Where the second camera sees points that lie at these depths."""
    space = np.column_stack([points, np.ones(len(points))]) * np.reshape(depths, (-1, 1))
    space = (space - camera.translation) @ camera.rotation
    return space[:, :2] / space[:, 2:]


@pytest.mark.parametrize(
    ("camera", "side", "published"),
    [
        (CameraMotion(A=0.09, B=0.09, C=0.03), 1, "4.2e-03"),
        (CameraMotion(A=0.09, B=0.09, C=0.03), 8, "8.4e-03"),
        (CameraMotion(alpha=0.01), 1, "3.0e-04"),
        (CameraMotion(alpha=0.01), 4, "5.2e-03"),
        (CameraMotion(alpha=0.01), 8, "3.6e-02"),
    ],
)
def test_the_worked_values_of_the_flow_bound(camera, side, published):
    assert [f"{bound:.1e}" for bound in validity.flow_bound(camera, side)] == [published] * 2


@pytest.mark.parametrize(("spread", "error"), [(62e-4, 76e-4), (112e-4, 137e-4), (293e-4, 357e-4)])
def test_the_published_depth_errors_are_those_of_a_unit_step(spread, error):
    check = validity.check_planar((256, 256), depth=(1 / spread, np.inf), step=1, fov=45)
    assert check.error == pytest.approx(error, abs=1e-4)
    assert check.holds == (error < 0.01)


def test_the_flow_stays_within_its_bound():
    shares = []
    for camera, side, points, _ in cases(600, reach=15):
        if validity.hypothesis_1(camera, side):
            gap = seen(camera, points, 1) - points - validity.quadratic_flow(camera, *points.T).T
            shares.append((np.abs(gap) / np.add(validity.flow_bound(camera, side), 1e-12)).max())
    assert len(shares) > 300
    assert 0.8 < max(shares) <= 1


def test_depth_moves_no_point_by_more_than_the_depth_error():
    shares = []
    for camera, side, points, rng in cases(600, reach=10):
        depth = (rng.uniform(0.3, 1), rng.uniform(1, 30))
        if all(
            test(camera, side, depth=depth)
            for test in (validity.hypothesis_1, validity.hypothesis_2)
        ):
            flat = seen(camera, points, validity.best_depth(depth))
            gap = max(np.abs(seen(camera, points, z) - flat).max() for z in depth)
            step = np.linalg.norm(camera.translation)
            shares.append(gap / (validity.depth_error(side, depth=depth, step=step) + 1e-12))
    assert len(shares) > 200
    assert 0.5 < max(shares) <= 1


def reverse_gap_and_bound(camera, side, points, depth):
    step = np.linalg.norm(camera.translation)
    plane = CameraMotion.from_rotation(
        camera.rotation, camera.translation / validity.best_depth(depth)
    )
    gap = max(
        np.abs(maps.project(plane.phi, seen(camera, points, z)) - points).max() for z in depth
    )
    errors = (validity.depth_error, validity.reverse_depth_error)
    return gap, sum(error(side, depth=depth, step=step) for error in errors)


def test_the_reverse_bound_holds_for_the_usual_motions():
    for camera, side, points, rng in cases(200, reach=1):
        assert not validity.out_of_range(camera)
        gap, bound = reverse_gap_and_bound(camera, side, points, (1, rng.choice([1, 1.2, 9])))
        assert gap <= bound + 1e-12


def test_the_published_reverse_bound_fails_for_a_long_step_backwards():
    camera = CameraMotion(C=0.8)
    assert validity.hypothesis_1(camera, 1)
    assert validity.hypothesis_2(camera, 1)
    found = reverse_gap_and_bound(camera, 1, np.array([[0.5, 0.5]]), (1, 1))
    assert found == pytest.approx((0.889, 0.711), abs=1e-3)


def test_the_hypotheses_at_their_limits():
    assert validity.hypothesis_1(CameraMotion(C=-0.25), 1)
    assert not validity.hypothesis_1(CameraMotion(C=-0.26), 1)
    assert not validity.hypothesis_1(CameraMotion(C=-0.2), 1, depth=(0.5, 2))
    assert validity.hypothesis_1(CameraMotion(alpha=0.1), (1, 8))
    assert not validity.hypothesis_1(CameraMotion(alpha=0.1), (8, 1))
    assert validity.hypothesis_2(CameraMotion(B=0.99), (1, 2))
    assert not validity.hypothesis_2(CameraMotion(B=1.01), (1, 2))
    assert not validity.hypothesis_2(CameraMotion(alpha=np.pi), 1)
    assert validity.out_of_range(CameraMotion(alpha=0.04, B=-0.1, C=0.03)) == ("alpha", "B")


def test_the_check_of_a_scene():
    scene = {"shape": (400, 200), "depth": (2, 6), "focal_length": 200}
    check = validity.check_planar(**scene, step=0.03)
    assert (check.error, check.error_px, check.best_depth) == pytest.approx((0.02, 4, 3))
    assert not check
    assert str(check).startswith("The planar assumption does not hold: ε = 0.02 (4.0 px)")
    assert validity.check_planar(**scene, step=0.99 * check.longest_step)
    assert not validity.check_planar(**scene, step=1.01 * check.longest_step)
    assert validity.check_planar(**scene, step=CameraMotion(A=0.01)).error == pytest.approx(0.02)
    assert "moves too much" in str(validity.check_planar(**scene, step=CameraMotion(alpha=0.5)))


@pytest.mark.parametrize("fov", [10, 90])
def test_the_longest_step_before_a_wall_is_set_by_the_hypotheses(fov):
    longest = validity.check_planar((9, 9), depth=(1, 1), step=0, fov=fov).longest_step

    def holds_all_round(step):
        motions = (CameraMotion(A=step * np.sin(a), C=step * np.cos(a)) for a in np.r_[0:6.3:0.1])
        return all(validity.check_planar((9, 9), depth=(1, 1), step=m, fov=fov) for m in motions)

    assert holds_all_round(0.99 * longest)
    assert not holds_all_round(1.01 * longest)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fov": 151}, "150°"),
        ({"fov": None}, "Pass fov"),
        ({"depth": (5, 2)}, "nearest, furthest"),
        ({"depth": 3}, "nearest, furthest"),
        ({"step": -1}, "distance"),
        ({"shape": (9, 9, 3)}, "rows, columns"),
    ],
)
def test_bad_scenes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        validity.check_planar(**{"shape": (9, 9), "depth": (2, 5), "step": 1, "fov": 60} | change)


def test_a_bound_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="focal units"):
        validity.flow_bound(CameraMotion(), (480, 640))
    with pytest.raises(ValueError, match="hypothesis 1"):
        validity.flow_bound(CameraMotion(C=-0.5), 1)
