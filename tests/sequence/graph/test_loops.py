"""Loop closure on a flight that comes back over its own ground."""

import numpy as np
import pytest
from scenes import as_bytes, error, moved, picture, views

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.sequence.graph.pose_graph import PoseGraph

SHAPE = (96, 128)


def circuit(count=60):
    angles = np.linspace(0, 2 * np.pi, count)
    return np.array([moved(SHAPE, 110 * np.cos(a), 110 * np.sin(a), 4 * np.sin(a)) for a in angles])


def flown(truth):
    frames = as_bytes(views(picture("gravel"), truth, SHAPE), 10)
    return frames, truth @ np.linalg.inv(truth[0])


@pytest.mark.parametrize("model", ["rigid", "homography"])
def test_a_circuit_closes_without_a_jump(model):
    frames, truth = flown(circuit())
    motion = ego.estimate(frames, model=model)
    errors = error(motion.matrices, truth, SHAPE)
    chained = ego.estimate(frames, model=model, against="previous")
    assert errors[-1] < 0.08
    assert errors[-1] < error(chained.matrices, truth, SHAPE)[-1] / 2
    assert motion.uncertainty[-1] < chained.uncertainty[-1] / 2
    steps, true_steps = (m[1:] @ np.linalg.inv(m[:-1]) for m in (motion.matrices, truth))
    assert error(steps, true_steps, SHAPE).max() < 0.2


@pytest.mark.parametrize("wrong_by", [1.5, 40])
def test_a_false_link_is_dropped(monkeypatch, wrong_by):
    solve, held = PoseGraph.solve, []

    def misled(graph, found):
        false = found[-1]._replace(matrix=maps.shift(wrong_by, 0) @ found[-1].matrix)
        kept = solve(graph, [*found[:-1], false])
        held.append(any(link is false for link in kept))
        return kept

    monkeypatch.setattr(PoseGraph, "solve", misled)
    frames, truth = flown(circuit())
    assert error(ego.estimate(frames).matrices, truth, SHAPE).max() < 0.1
    assert held == [False]


def test_a_pan_that_starts_in_the_middle_closes_too():
    """No frame is a whole view from the first, yet the two ends share nothing."""
    truth = np.array([moved(SHAPE, 100 * np.sin(a)) for a in np.linspace(0, 2 * np.pi, 60)])
    frames, truth = flown(truth)
    motion, chained = (ego.estimate(frames, against=x) for x in ("keyframes", "previous"))
    assert error(motion.matrices, truth, SHAPE)[-1] < 0.08
    assert motion.uncertainty[-1] < chained.uncertainty[-1] / 2


def test_loops_that_all_follow_an_object_do_not_move_the_scene():
    shape = (256, 256)
    truth = np.array([moved(shape, 40 * (t // 6), 30 * (t // 8)) for t in range(30)])
    frames = views(picture("moon", 920), truth, shape)
    for t, frame in enumerate(frames):
        frame[64:166, 5 * t : 5 * t + 102] = picture("astronaut", 102)
    motion = ego.estimate(as_bytes(frames), model="translation")
    assert error(motion.matrices, truth @ np.linalg.inv(truth[0]), shape).max() < 0.3
