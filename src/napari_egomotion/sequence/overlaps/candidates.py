"""Which pairs of pictures are worth matching: a few for each picture, however many there are."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.solver.search.keypoints import Keypoints

Pair = tuple[int, int]

#: In a grid, a picture has eight around it.
_NEIGHBOURS = 8
#: The bins of a vote: for the turn, and across the picture for the shift.
_TURNS, _SHIFTS, _UPRIGHT_SHIFTS = 10, 4, 24
_LEAST_OVERLAP = 0.04


def by_place(places: np.ndarray) -> set[Pair]:
    """The nearest by GPS or by the stage. `places` is (N, 2), and NaN where it is not known."""
    known = np.flatnonzero(np.isfinite(places).all(axis=1))
    if len(known) < 2:
        return set()
    _, nearest = KDTree(places[known]).query(places[known], min(_NEIGHBOURS + 1, len(known)))
    return _pairs(np.repeat(known, nearest.shape[1]), known[nearest.ravel()])


def votes_by_look(keypoints: Sequence[Keypoints]) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) pairs of pictures, and for each the most like keypoints that agree on one motion."""
    count, side = len(keypoints), max(keypoints[0].shape)
    owners = np.repeat(np.arange(count), [len(k) for k in keypoints])
    centre = complex(*maps.centre(keypoints[0].shape))
    points = (np.concatenate([k.points for k in keypoints]) - centre) / side
    axes = np.concatenate([k.axes for k in keypoints])
    a, b = _nearest(np.concatenate([k.descriptors for k in keypoints]), owners)
    # What stays in place on the sensor is in every picture.
    moved = np.abs(points[a] - points[b]) * side > 2 ** keypoints[0].level
    a, b = a[moved], b[moved]
    turns = np.exp(1j * np.angle(axes[b] / axes[a]))
    bins = _UPRIGHT_SHIFTS if keypoints[0].upright else _SHIFTS
    shifts = (points[b] - turns * points[a]) * bins
    ballots = owners[a] * count + owners[b]
    for value in (np.angle(turns) * _TURNS / (2 * np.pi) % _TURNS, shifts.real, shifts.imag):
        ballots = ballots * 128 + np.rint(value).astype(np.int64) % 128
    ballots, votes = np.unique(ballots, return_counts=True)
    pairs, starts = np.unique(ballots // 128**3, return_index=True)
    most = np.maximum.reduceat(votes, starts) if len(starts) else votes
    return np.column_stack(np.divmod(pairs, count)), most


def _nearest(descriptors: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each keypoint and a like one of another picture, as rising indices.

    Only those are compared that lie in one cell of the descriptors' space. Each lies in two.
    """
    count = len(descriptors)
    if count < 2:
        return np.zeros(0, int), np.zeros(0, int)
    seeds = np.random.default_rng(0).choice(count, max(2, int(np.sqrt(2 * count))), replace=False)
    words, cells = descriptors[seeds].astype(np.float32), np.empty((count, 2), np.int32)
    for start in range(0, count, 4096):
        similarity = descriptors[start : start + 4096].astype(np.float32) @ words.T
        for k in range(2):
            cells[start : start + 4096, k] = best = similarity.argmax(axis=1)
            similarity[np.arange(len(best)), best] = -np.inf
    order = np.argsort(cells.ravel(), kind="stable")
    found = []
    for cell in np.split(order // 2, np.flatnonzero(np.diff(cells.ravel()[order])) + 1):
        # A crowded cell is texture that every picture has.
        members = cell[:: -(-len(cell) // (4 * len(words)))]
        values = descriptors[members].astype(np.float32)
        similarity = values @ values.T
        similarity[owners[members, None] == owners[members]] = -np.inf
        partners = members[similarity.argmax(axis=1)]
        found.append(np.minimum(members, partners) * count + np.maximum(members, partners))
    a, b = np.divmod(np.unique(np.concatenate(found)), count)
    return a[owners[a] != owners[b]], b[owners[a] != owners[b]]


def best_of_each(pairs: np.ndarray, scores: np.ndarray) -> set[Pair]:
    """The pairs that are among the best of either of their pictures."""
    own, other = np.vstack([pairs, pairs[:, ::-1]]).T
    order = np.lexsort([-np.tile(scores, 2), own])
    ranks = np.arange(len(order)) - np.searchsorted(own[order], own[order])
    best = order[ranks < _NEIGHBOURS]
    return _pairs(own[best], other[best])


def predicted_overlaps(
    matrices: np.ndarray, shape: Shape, *, is_flat: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2) pairs that overlap where `matrices` map a plane or rays to them, and by what share."""
    back = np.linalg.inv(matrices)
    rays = back @ np.append(maps.centre(shape), 1)
    centres = rays / (rays[:, 2:] if is_flat else np.linalg.norm(rays, axis=1, keepdims=True))
    _, nearest = KDTree(centres).query(centres, min(5 * _NEIGHBOURS, len(centres)))
    pairs = sorted(_pairs(np.repeat(np.arange(len(centres)), nearest[0].size), nearest.ravel()))
    a, b = np.array(pairs, int).reshape(-1, 2).T
    shares = maps.overlap(matrices[b] @ back[a], shape)
    return np.column_stack([a, b])[shares > _LEAST_OVERLAP], shares[shares > _LEAST_OVERLAP]


def _pairs(a: np.ndarray, b: np.ndarray) -> set[Pair]:
    return {(min(i, j), max(i, j)) for i, j in zip(a.tolist(), b.tolist(), strict=True) if i != j}
