"""Solving all pictures together, so that their ties meet: Levenberg and Marquardt, kept sparse.

A tie's residual is how far its sighting in the second picture lands from that in the first, by way
of the plane. Trees and roofs do not lie on the plane, so the loss is Cauchy's.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.poses import Poses
from napari_egomotion.solver.ties import Ties

_MOST_STEPS = 60
#: A step that lowers the loss by less than this share is the last.
_SETTLED = 2e-3
#: Cauchy's scale in standard deviations: 95 % efficient on Gaussian noise.
CAUCHY = 2.385
#: The median length of a Gaussian error in the plane, in standard deviations of one coordinate.
MEDIAN_LENGTH = 1.177
#: A link's ties share the errors of the model, so that they count as about this many.
_INDEPENDENT = 8
NUDGE = 1e-6
#: Links are differentiated in batches, which bounds the memory.
_BATCH = 256
_DRAWS = 32


class Adjustment:
    def __init__(
        self, poses: Poses, links: Mapping[Pair, Ties], free: np.ndarray | None = None
    ) -> None:
        """With `free`, only those pictures move, and what all share stays as it is."""
        self.poses = poses
        self._ends = np.array(list(links), int).reshape(-1, 2)
        self._counts = np.array([len(ties.first) for ties in links.values()])
        self._real = np.arange(self._counts.max()) < self._counts[:, None]
        # A short link is filled up with repeats of its ties, which get no weight.
        filled = [(x, np.arange(self._counts.max()) % len(x.first)) for x in links.values()]
        self._first = np.array([ties.first[rows] for ties, rows in filled])
        self._second = np.array([ties.second[rows] for ties, rows in filled])
        self._covariances = np.array([ties.covariances[rows] for ties, rows in filled])
        count = len(poses.matrices)
        own = np.ones(count, bool) if free is None else free
        self._free = np.r_[np.repeat(own, poses.own), np.full(poses.shared, free is None)]

    def solve(self, pause: Callable[[], None], *, reach: float = 0.0) -> Poses:
        """`reach` is how far the start may be off, in pixels. No tie is an outlier within it."""
        damping = 1e-6
        for _ in range(_MOST_STEPS):
            pause()
            whitening = self._whitening(reach)
            before = self._loss(self.poses, whitening)
            hessian, gradient = self._normal_equations(whitening)
            gain = 0.0
            while damping < 1e3:
                tried = self._moved(self._factor(hessian, damping).solve(-gradient))
                if (loss := self._loss(tried, whitening)) < before:
                    self.poses, gain, damping = tried, 1 - loss / before, max(damping / 10, 1e-9)
                    break
                damping *= 30
            if not reach and gain < _SETTLED:
                break
            reach, damping = (reach > 1) * reach / (2 if gain > 0.5 else 6), min(damping, 1)
        return self.poses

    def misfits(self) -> np.ndarray:
        """For each link, the median distance between its ties' two sightings, in pixels."""
        lengths = np.hypot(*self._residuals(self.poses).T).T
        return np.nanmedian(np.where(self._real, lengths, np.nan), axis=1)

    def noises(self) -> np.ndarray:
        """For each link, the part of its misfit that the pictures' noise explains."""
        variances = np.trace(self._covariances, axis1=2, axis2=3) / 2
        return MEDIAN_LENGTH * np.sqrt(np.median(variances, axis=1))

    def draws(self, fixed: int) -> list[Poses]:
        """Other solutions that the ties allow as well, with one picture held in place."""
        hessian, _ = self._normal_equations(self._whitening())
        held = np.zeros(len(self._free))
        held[fixed * self.poses.own :][: self.poses.own] = 1e6 * hessian.diagonal().max()
        hessian = (hessian + sparse.diags_array(held[self._free])).tocsc()
        # With a symmetric order and no pivoting, U is the Cholesky factor but for its rows' scale.
        factor = self._factor(hessian, 1e-12)
        noise = np.random.default_rng(0).normal(size=(hessian.shape[0], _DRAWS))
        noise = factor.U.T @ (noise / np.sqrt(np.abs(factor.U.diagonal()))[:, None])
        return [self._moved(step) for step in factor.solve(noise[factor.perm_c]).T]

    def _moved(self, step: np.ndarray) -> Poses:
        whole, poses = np.zeros(len(self._free)), self.poses
        whole[self._free] = step
        own, shared = np.split(whole, [len(whole) - poses.shared])
        return poses.moved(own.reshape(-1, poses.own), shared)

    @staticmethod
    def _factor(hessian: sparse.csc_array, damping: float) -> SuperLU:
        diagonal = hessian.diagonal()
        damped = hessian + sparse.diags_array(damping * diagonal + 1e-14 * diagonal.max())
        options = {"SymmetricMode": True}
        return splu(damped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def _sightings(self, poses: Poses, links: slice) -> tuple[np.ndarray, np.ndarray]:
        first, second = self._first[links], self._second[links]
        if poses.lens is None:
            return first, second
        return poses.lens.undistort(first), poses.lens.undistort(second)

    def _residuals(self, poses: Poses, links: slice = slice(None)) -> np.ndarray:
        first, second = self._sightings(poses, links)
        i, j = self._ends[links].T
        return maps.project(poses.matrices[i] @ np.linalg.inv(poses.matrices[j]), second) - first

    def _whitening(self, reach: float = 0.0) -> np.ndarray:
        """What turns a residual into standard deviations.

        A patch that matched less well also lies further off the plane. So the ties' covariances
        keep their proportions, and the residuals give their common factor.
        """
        residuals = self._residuals(self.poses)[self._real]
        (xx, xy), (_, yy) = np.moveaxis(self._covariances[self._real], 0, 2)
        x, y = residuals.T
        squares = (yy * x**2 - 2 * xy * x * y + xx * y**2) / (xx * yy - xy**2)
        factor = max(float(np.median(squares)) / MEDIAN_LENGTH**2, 1.0)
        covariances = factor * self._covariances + reach**2 * np.eye(2)
        (xx, xy), (_, yy) = np.moveaxis(covariances, (2, 3), (0, 1))
        rest = 1 / np.sqrt(yy - xy**2 / xx)
        rows = [[1 / np.sqrt(xx), np.zeros_like(xx)], [-xy / xx * rest, rest]]
        return np.moveaxis(np.array(rows), (0, 1), (2, 3))

    @property
    def _shares(self) -> np.ndarray:
        return self._real * np.minimum(_INDEPENDENT / self._counts, 1)[:, None]

    def _loss(self, poses: Poses, whitening: np.ndarray) -> float:
        if poses.lens is not None and poses.lens.folds:
            return np.inf
        squares = (np.einsum("ltij,ltj->lti", whitening, self._residuals(poses)) ** 2).sum(axis=2)
        ties = CAUCHY**2 * np.sum(self._shares * np.log1p(squares / CAUCHY**2))
        return float(ties + np.sum(poses.own_priors() ** 2) + np.sum(poses.shared_priors() ** 2))

    def _normal_equations(self, whitening: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        nudged, (places, common), terms = self._nudged(), self._columns(), []
        for start in range(0, len(self._ends), _BATCH):
            links = slice(start, start + _BATCH)
            ends = places[self._ends[links]].reshape(-1, 2 * self.poses.own)
            columns = np.hstack([ends, np.tile(common, (len(ends), 1))])
            terms.append(_squared(columns, self._tie_rows(nudged, links, whitening[links])))
        return self._assembled(terms + self._prior_terms(nudged))

    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each picture's own parameters, and of those that all share."""
        places = np.arange(len(self._free) - self.poses.shared).reshape(-1, self.poses.own)
        return places, places.size + np.arange(self.poses.shared)

    def _nudged(self) -> list[Poses]:
        poses, own = self.poses, self.poses.own
        steps = NUDGE * np.eye(own + poses.shared)
        return [poses.moved(np.tile(x[:own], (len(poses.matrices), 1)), x[own:]) for x in steps]

    def _prior_terms(self, nudged: list[Poses]) -> list[tuple[np.ndarray, ...]]:
        poses, (places, common) = self.poses, self._columns()
        prior = poses.own_priors()
        slopes = [(x.own_priors() - prior) / NUDGE for x in nudged]
        columns = np.hstack([places, np.tile(common, (len(places), 1))])
        own = _squared(columns, np.stack([*slopes, prior], axis=1))
        prior = poses.shared_priors()
        slopes = [(x.shared_priors() - prior) / NUDGE for x in nudged[poses.own :]]
        return [own, _squared(common[None], np.array([*slopes, prior])[None])]

    def _assembled(
        self, terms: list[tuple[np.ndarray, ...]]
    ) -> tuple[sparse.csc_array, np.ndarray]:
        values, rows, columns, gradients, pulled = map(np.concatenate, zip(*terms, strict=True))
        hessian = sparse.csc_array((values, (rows, columns)), shape=(len(self._free),) * 2)
        gradient = np.bincount(pulled, gradients, len(self._free))
        return hessian[self._free][:, self._free], gradient[self._free]

    def _tie_rows(self, nudged: list[Poses], links: slice, whitening: np.ndarray) -> np.ndarray:
        """(links, parameters + 1, residuals): the weighted Jacobian, and last the residuals."""
        poses, (i, j) = self.poses, self._ends[links].T
        first, second = self._sightings(poses, links)
        back = np.linalg.inv(poses.matrices[j])
        steps = [x.matrices[i] @ back for x in nudged[: poses.own]]
        steps += [poses.matrices[i] @ np.linalg.inv(x.matrices[j]) for x in nudged[: poses.own]]
        moved = [maps.project(step, second) - first for step in steps]
        moved += [self._residuals(x, links) for x in nudged[poses.own :]]
        residuals = self._residuals(poses, links)
        x, y = np.moveaxis(np.array([*((m - residuals) / NUDGE for m in moved), residuals]), 3, 0)
        x, y = whitening[..., 0, 0] * x, whitening[..., 1, 0] * x + whitening[..., 1, 1] * y
        weights = np.sqrt(self._shares[links] / (1 + (x[-1] ** 2 + y[-1] ** 2) / CAUCHY**2))
        return np.concatenate([x * weights, y * weights], axis=2).swapaxes(0, 1)


def _squared(columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The entries that blocks of a Jacobian add to the Hessian, and to the gradient."""
    products, width = rows @ rows.swapaxes(1, 2), columns.shape[1]
    down, across = np.repeat(columns, width, axis=1), np.tile(columns, width)
    parts = products[:, :-1, :-1], down, across, products[:, :-1, -1], columns
    return tuple(part.ravel() for part in parts)
