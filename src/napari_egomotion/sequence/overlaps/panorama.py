"""A camera that only turns: its first rotations and focal length, after Brown and Lowe (2007)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import intrinsics
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.poses import ASSUMED, STATED, Rotations
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.solver.ties import Ties

#: In degrees: the fields of view that are tried where none is stated.
_FOVS = np.geomspace(8, 130, 60)


def first_rotations(links: Mapping[Pair, Ties], count: int, state: State) -> Rotations:
    """Along the strongest links, at the focal length under which all links fit best."""
    shape, aspect, stated = state.setup.shape, state.setup.aspect, state.motion.fov
    lens = Lens((0.0, 0.0), shape, aspect)
    fovs = [stated or 50.0] if stated or not links else _FOVS
    turns, fov = min(
        ((_chained(links, count, intrinsics(shape, x, aspect)), x) for x in fovs),
        key=lambda x: x[0][1],
    )
    focal = intrinsics(shape, fov, aspect)[0, 0]
    return Rotations(turns[0], focal, (focal, STATED if stated else ASSUMED), lens)


def _chained(
    links: Mapping[Pair, Ties], count: int, camera: np.ndarray
) -> tuple[np.ndarray, float]:
    """The camera-to-world rotations, and a robust cost of what they leave of the ties."""
    rays, steps, back = {}, {}, np.linalg.inv(camera).T
    for pair, ties in links.items():
        p, q = (maps.rays(x) @ back for x in (ties.first, ties.second))
        p, q = rays[pair] = tuple(x / np.linalg.norm(x, axis=1, keepdims=True) for x in (p, q))
        left, _, right = np.linalg.svd(p.T @ q)
        steps[pair] = left * [1, 1, np.linalg.det(left @ right)] @ right
    ends = tuple(np.array(list(links), np.int32).reshape(-1, 2).T)
    costs = np.array([1 / (x.share * len(x.first)) for x in links.values()])
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((costs, ends), shape=(count, count)))
    order, before = csgraph.breadth_first_order(tree, 0, directed=False)
    turns = np.tile(np.eye(3), (count, 1, 1))
    for child, parent in zip(order[1:].tolist(), before[order[1:]].tolist(), strict=True):
        turns[child] = turns[parent] @ (
            steps[parent, child] if parent < child else steps[child, parent].T
        )
    gaps = [
        np.median(np.linalg.norm(p @ turns[i].T - q @ turns[j].T, axis=1))
        for (i, j), (p, q) in rays.items()
    ]
    return turns, float(np.log(1 + np.array(gaps) * camera[0, 0]).sum())


def panorama_fields(
    poses: Rotations, placed: np.ndarray, reference: int, misfit: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Motion` beyond its matrices."""
    count = len(placed)
    places = np.tile(np.eye(4), (count, 1, 1))
    places[:, :3, :3] = poses.rotations[reference].T @ poses.rotations
    places[reference] = np.eye(4)
    solutions = tuple(np.where(placed, status.PLANAR, status.NO_SOLUTION))
    path = CameraPath(
        places, np.zeros((count, 3)), np.zeros(count), np.ones(count), misfit, solutions
    )
    return {"camera_path": path, "fov": poses.fov, "distortion": poses.lens.coefficients}
