"""The pose graph: frames are nodes, and registrations are edges.

Each frame hangs from at most one other, which makes trees. Further edges close loops, and a robust
sparse least-squares solver then makes all edges agree. Samples of each edge's error go through the
same equations, so a frame's uncertainty covers errors that are correlated along a chain.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.geometry.volume_models import VolumeModel
from napari_egomotion.solver.dense.normal_equations import CELLS
from napari_egomotion.solver.status import NO_MATCH, OK

#: An error has one sample for each cell of the view, and one for a rival motion.
SAMPLES = CELLS + 1
_ROUNDS = 6
#: Cauchy's weight halves at the first of these multiples of the typical misfit. An edge outside
#: the trees that stays beyond the second is false.
_CAUCHY, _FALSE = 2.5, 8.0
#: No edge is taken as more exact than this, in pixels: interpolation leaves as much.
FINEST = 1e-3
#: Up to this condition number, two matrices still give their step to a thousandth of a pixel.
_WORST_CONDITION = 1e10


Model = TypeVar("Model", MotionModel, VolumeModel)


class Edge(NamedTuple):
    """One measurement: `matrix` maps the frame `key` to the frame `frame`."""

    key: int
    frame: int
    matrix: np.ndarray
    #: (SAMPLES, k): small motions of `frame`, whose outer products sum to the covariance.
    errors: np.ndarray
    #: How many times that covariance counts, where its neighbours share its error.
    lasting: float = 1.0

    @classmethod
    def drawn(cls, key: int, frame: int, matrix: np.ndarray, covariance: np.ndarray) -> "Edge":
        """With samples drawn from a covariance, and independent of those of other edges."""
        variances, axes = np.linalg.eigh(covariance)
        draws = np.random.default_rng([key, frame]).normal(size=(SAMPLES, len(axes)))
        errors = np.linalg.qr(draws)[0] @ (axes * np.sqrt(variances.clip(0))).T
        return cls(key, frame, matrix, errors)


class Node(NamedTuple):
    """All that was learnt about one frame."""

    status: str
    edge: Edge | None = None
    #: The inlier share, the residual, and the sample's own motion in pixels.
    figures: Sequence[float] = (np.nan,) * 3
    #: The likeliest reason if it matches nothing, and its contrast.
    defect: str = NO_MATCH
    contrast: float = np.nan


class PoseGraph(Generic[Model]):
    def __init__(self, nodes: Sequence[Node], model: Model) -> None:
        """An edge comes from an earlier frame, or from a root."""
        self.model: Model = model
        self.nodes, count = list(nodes), len(nodes)
        self.root = np.arange(count)
        #: From the tree's root to each frame, and samples of that map's error.
        self.matrices = np.tile(np.eye(len(model.unit)), (count, 1, 1))
        self.errors: np.ndarray = np.zeros((count, SAMPLES, model.size))
        #: The frames that became roots because their matrices would have lost their inverse.
        self.restarts: list[int] = []
        self._place()

    def grafted(self, edges: Sequence[Edge]) -> "PoseGraph":
        """With the frames hung from these edges instead, and both ends of each taken as found."""
        nodes = self.nodes.copy()
        for edge in edges:
            nodes[edge.key] = nodes[edge.key]._replace(status=OK)
            nodes[edge.frame] = nodes[edge.frame]._replace(status=OK, edge=edge)
        return PoseGraph(nodes, self.model) if edges else self

    def joined(self, edges: Sequence[Edge]) -> "PoseGraph":
        """With each tree hung from the first of these edges that reaches it from before."""
        by_root: dict[int, Edge] = {}
        for key, frame, matrix, errors, _ in edges:
            if key < (root := int(self.root[frame])) and root not in by_root:
                (back,), (more,) = self.between(np.array([frame]), np.array([root]))
                errors = errors @ self.model.adjoint(back[None])[0].T + more
                by_root[root] = Edge(key, root, back @ matrix, errors)
        return self.grafted(list(by_root.values()))

    def trees(self) -> list[np.ndarray]:
        """The frames that are reliably tied together, in order."""
        frames = np.flatnonzero([node.status == OK for node in self.nodes])
        frames = frames[np.argsort(self.root[frames], kind="stable")]
        return np.split(frames, np.flatnonzero(np.diff(self.root[frames])) + 1)[: len(frames)]

    def between(self, keys: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The maps between frames of one tree, and samples of their errors."""
        steps = self.matrices[frames] @ np.linalg.inv(self.matrices[keys])
        return steps, self.errors[frames] - self.errors[keys] @ self.model.adjoint(steps).mT

    def _edges(self) -> list[Edge]:
        return [x.edge for x in self.nodes if x.edge and x.edge.frame not in self.restarts]

    def _place(self) -> None:
        edges, unit, back = self._edges(), self.model.unit, self.model.from_unit
        if not edges:
            return
        adjoints = self.model.adjoint(np.array([edge.matrix for edge in edges])).mT
        for edge, adjoint in zip(edges, adjoints, strict=True):
            key, frame, matrix = edge.key, edge.frame, edge.matrix @ self.matrices[edge.key]
            # In forward travel each step magnifies the view, so the map grows without bound.
            square = unit @ matrix @ back
            inverse = maps.inverse(square) if len(square) == 3 else np.linalg.inv(square)
            condition = np.vdot(square, square) * np.vdot(inverse, inverse)
            if not condition < _WORST_CONDITION**2 and self.nodes[frame].status == OK:
                self.restarts.append(frame)
                continue
            self.root[frame] = self.root[key]
            self.matrices[frame] = matrix if abs(matrix[-1, -1]) < 1e50 else maps.normalized(matrix)
            self.errors[frame] = self.errors[key] @ adjoint + edge.errors

    def solve(self, loops: Sequence[Edge]) -> list[Edge]:
        """Move the frames to agree with these further edges too. Gives those that held."""
        if not loops:
            return []
        chain: list[Edge] = self._edges()
        model, count, size = self.model, len(self.nodes), self.model.size
        edges = [*chain, *loops]
        keys, frames = np.array([edge[:2] for edge in edges]).T
        measured, errors = (np.array([edge[k] for edge in edges]) for k in (2, 3))
        covariances = errors.mT @ errors * np.array([x.lasting for x in edges])[:, None, None]
        variances, axes = np.linalg.eigh(covariances + np.linalg.inv(model.metric) * FINEST**2 / 64)
        whiten = (axes / np.sqrt(np.maximum(variances, 1e-9 * variances[:, -1:]))[:, None]).mT

        def placed(blocks: np.ndarray, columns: np.ndarray) -> sparse.csc_array:
            parts = blocks, columns, np.arange(len(edges) + 1)
            return sparse.bsr_array(parts, shape=(len(edges) * size, count * size)).tocsc()

        # Each frame moves in its own coordinates, and roots stay in place.
        free = self.root != np.arange(count)
        design = placed(whiten, frames) - placed(whiten @ model.adjoint(measured), keys)
        design, weights = design[:, np.repeat(free, size)], np.ones(len(edges))
        for turn in range(_ROUNDS):
            gaps = measured @ self.matrices[keys] @ np.linalg.inv(self.matrices[frames])
            residuals = (whiten @ model.log(gaps)[..., None])[..., 0]
            if turn:
                lengths = np.sqrt(np.mean(residuals[len(chain) :] ** 2, axis=1))
                # The scale comes from the edges, since real ground is never quite flat.
                lengths /= max(float(np.median(lengths)), 1.0)
                is_kept = (lengths < _FALSE) | (turn < _ROUNDS - 2)
                weights[len(chain) :] = is_kept / (1 + (lengths / _CAUCHY) ** 2)
            weighted = design.T * np.repeat(weights, size)
            solver = splu((weighted @ design).tocsc())
            moves = solver.solve(weighted @ residuals.ravel()).reshape(-1, size)
            self.matrices[free] = model.exp(moves) @ self.matrices[free]
        samples = solver.solve(weighted @ (whiten @ errors.mT).reshape(-1, SAMPLES))
        self.errors[free] = samples.reshape(-1, size, SAMPLES).mT
        return [edge for edge, weight in zip(loops, weights[len(chain) :], strict=True) if weight]
