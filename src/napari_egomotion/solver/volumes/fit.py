"""Robust Gauss-Newton between two volumes, on small blocks that are weighted by their residuals.

The gradient comes from the fixed volume alone, so interpolated noise favours no fraction of a
voxel. The Hessian pairs the two volumes' gradients, so noise cancels out of it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.volume_models import VolumeModel
from napari_egomotion.solver.dense.normal_equations import CELLS
from napari_egomotion.solver.volumes.volume import Blocks, Level, Volume

#: Under the B-spline, so many voxels of noise count as one.
_SHARED = 6.0
#: Change may leave this share of any block's energy. With less, the parts of a swollen sample that
#: happen to match would hold the fit.
_SLACK = 0.2
#: A block's residual counts against it from this many times the noise. Below, a weight that
#: followed the residual would confirm whatever map it was measured at.
_DISTINCT = 1.5
#: Cauchy's weight halves at this many times the typical block's displacement.
_CAUCHY = 3.0
#: A step is at most as long as if noise made up all but this share of the gradients.
_LEAST_SHARED = 0.15
#: In voxels of the level: a step that ends the fit on a coarse level, and on the finest.
_NEAR, _SETTLED = 0.15, 0.03
_MOST_STEPS = 15
#: In voxels of a level: the error that sampling leaves, and that no residual shows.
_ALIASED = 0.015
#: Under this share of the strongest axis's, the Hessian's diagonal is rounding error.
_FLAT = 1e-3


class Evidence(NamedTuple):
    """For each block, in the voxels of its level. Its displacement is `hessian⁻¹ gradient`."""

    #: (N, 8, 8): products among the fixed value and gradient, and the moving ones, at one gain.
    gram: np.ndarray
    counts: np.ndarray
    #: The inverse variance of its residual, times the share of signal in it.
    weights: np.ndarray

    @classmethod
    def of(
        cls,
        fixed: Level,
        moving: Level,
        blocks: Blocks,
        matrix: np.ndarray,
        moves: np.ndarray | float = 0.0,
    ) -> "Evidence":
        """`matrix` is between the volumes' own voxels. Each block `moves` before it."""
        between, engine = moving.from_voxels @ matrix @ fixed.to_voxels, fixed.engine
        samples = engine.sample_blocks(moving.values, between, blocks.corners + moves, fixed.size)
        gram, counts = engine.block_products(blocks.samples, samples)
        tt, ff, ft = np.array([gram[:, 0, 0], gram[:, 4, 4], gram[:, 0, 4]]) / counts.clip(1)
        is_seen = (counts > math.prod(fixed.size) / 4) & (tt * ff > 0)
        if not is_seen.any():
            return cls(gram, counts, np.zeros(len(gram)))
        weights = is_seen * counts
        for _ in range(2):
            gain = math.sqrt(weights @ tt / (weights @ ff))
            energy = (tt + gain**2 * ff) / 2
            residual = energy - gain * ft
            noise = np.sort(residual[is_seen])[is_seen.sum() // 3] + _FLAT**2 * energy.mean()
            weights = is_seen * (1 - noise / (energy + 1e-30)).clip(0.05)
            weights /= np.maximum(residual, _DISTINCT * noise) + _SLACK * energy
        change = np.diag([1, 1, 1, 1, *[gain] * 4])
        change[5:, 5:] = gain * between[:3, :3]
        return cls(change.T @ gram @ change, counts, weights)

    @property
    def gradient(self) -> np.ndarray:
        return np.asarray(self.gram[:, 0, 1:4] - self.gram[:, 4, 1:4])

    @property
    def hessian(self) -> np.ndarray:
        return np.asarray(self.gram[:, 1:4, 5:] + self.gram[:, 5:, 1:4]) / 2

    @property
    def own(self) -> np.ndarray:
        """The Hessian from the fixed volume alone, which includes its noise."""
        return self.gram[:, 1:4, 1:4]

    @property
    def displacements(self) -> np.ndarray:
        """How far each block would move on its own, roughly."""
        diagonal = np.einsum("nii->n", self.own) / 3 + 1e-30
        return np.asarray(np.linalg.norm(self.gradient, axis=1) / diagonal)

    @property
    def score(self) -> float:
        """How clearly the blocks match, in standard errors of chance. None counts by much."""
        energies = np.einsum("nii->ni", self.gram) + 1e-30
        both = np.sqrt(energies[:, 0] * energies[:, 4])
        # A smooth block has few independent values, and correlates well by chance.
        roughness = np.sqrt(
            np.maximum(energies[:, 1:4] / energies[:, :1], energies[:, 5:] / energies[:, 4:5])
        )
        freedom = self.counts / _SHARED * (roughness.clip(0.15, 0.8) / 0.8).prod(axis=1)
        presence = (self.weights > 0) * both / (both + both.mean())
        heights = self.gram[:, 0, 4] / both * np.sqrt(freedom)
        return float(heights @ presence / (np.linalg.norm(presence) + 1e-9))


class Fit(NamedTuple):
    matrix: np.ndarray
    #: (CELLS, parameters): Lie algebra vectors before `matrix`, whose outer products sum to its
    #: covariance.
    errors: np.ndarray
    score: float
    #: The typical correlation of the blocks that count.
    ncc: float
    #: For x, y and z: how clearly the two volumes' gradients agree, in standard errors.
    agreement: np.ndarray
    inlier_share: float
    #: How far the typical block would still move, in voxels, beyond what noise explains.
    scatter: float
    level: int
    #: For x, y and z: the error that sampling leaves, in voxels.
    grain: np.ndarray


NO_FIT = Fit(np.eye(4), np.empty((CELLS, 0)), 0.0, 0.0, np.zeros(3), 0.0, math.nan, 0, np.zeros(3))


def fit_level(fixed: Volume, moving: Volume, model: VolumeModel, start: np.ndarray, k: int) -> Fit:
    """On the fixed volume's level `k`."""
    level, matrix = fixed.levels[k], start
    blocks, other = fixed.blocks(level), moving.like(level)
    jacobian = model.jacobian(project_ahead(level.to_voxels, blocks.corners + level.half))
    jacobian = jacobian / level.steps[:, None]
    metric = model.metric
    for _ in range(_MOST_STEPS):
        found = Evidence.of(level, other, blocks, matrix)
        if not found.weights.any():
            return NO_FIT._replace(matrix=start, errors=np.zeros((CELLS, model.size)), level=k)
        lengths = found.displacements
        says = found.weights * found.gram[:, 0, 0]
        typical = float(np.quantile(lengths, 0.5, weights=says, method="inverted_cdf"))
        weights = found.weights / (1 + (lengths / max(_CAUCHY * typical, _NEAR)) ** 2)
        weighted = jacobian * weights[:, None, None]
        rows, total = weighted.reshape(-1, model.size).T, np.tensordot(weights, found.gram, 1)
        hessian, own = (
            rows @ (x @ jacobian).reshape(-1, model.size) for x in (found.hessian, found.own)
        )
        # What a change of gain can mimic says nothing: Schur's complement.
        mimic = np.outer(*(rows @ x.ravel() for x in (found.gram[:, 4, 1:4], found.gram[:, 0, 5:])))
        hessian -= (mimic + mimic.T) / 2 / max(total[0, 4], total[0, 0] / 10)
        own += _FLAT * np.trace(own) / np.trace(metric) * metric
        shares, axes = linalg.eigh(hessian, own, check_finite=False)
        gradients = np.einsum("nak,na->nk", weighted, found.gradient) @ axes
        step = axes @ (gradients.sum(axis=0) / shares.clip(_LEAST_SHARED))
        length = math.sqrt(np.sum((jacobian @ step) ** 2, axis=1) @ says / says.sum())
        # The linearization holds for about a voxel.
        matrix = matrix @ model.exp(step / max(length / 1.5, 1))
        if length < (_NEAR if k else _SETTLED):
            break
    errors = _by_region(gradients, says) / shares.clip(_FLAT) @ axes.T
    ncc = total[0, 4] / math.sqrt(total[0, 0] * total[4, 4])
    diagonal = np.diag(total[1:4, 5:]) - total[4, 1:4] * total[0, 5:] / max(
        total[0, 4], total[0, 0] / 10
    )
    energies = np.einsum("nii->ni", found.gram)
    chance = (weights**2 * _SHARED / found.counts.clip(1)) @ (energies[:, 1:4] * energies[:, 5:])
    agreement = diagonal / np.sqrt(chance + 1e-30) * (diagonal > _FLAT * diagonal.max())
    inliers = float(says @ (lengths < max(_CAUCHY * typical, 0.5)) / says.sum())
    scatter = typical * float(level.steps.max())
    return Fit(
        matrix, errors, found.score, ncc, agreement, inliers, scatter, k, _ALIASED * level.steps
    )


def refined(fixed: Volume, moving: Volume, model: VolumeModel, fit: Fit) -> Fit:
    """On finer levels, while those make it surer. A faint or changing sample stays coarse."""
    for k in reversed(range(fit.level)):
        finer = fit_level(fixed, moving, model, fit.matrix, k)
        coarse, fine = (model.squares(x.errors).sum() + x.grain @ x.grain for x in (fit, finer))
        if not finer.score or (fine > coarse and finer.agreement.min() < 2 * fit.agreement.min()):
            return fit._replace(score=max(fit.score, finer.score))
        fit = finer._replace(score=max(fit.score, finer.score))
    return fit


def _by_region(gradients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Neighbouring blocks share their errors, so runs of equal weight are summed."""
    regions = (
        ((np.cumsum(weights) - weights / 2) / weights.sum() * CELLS).astype(int).clip(max=CELLS - 1)
    )
    sums = np.zeros((CELLS, gradients.shape[1]))
    np.add.at(sums, regions, gradients)
    count = len(np.unique(regions[weights > 0]))
    return np.asarray(sums * math.sqrt(count / max(count - gradients.shape[1] / 3, 1)))
