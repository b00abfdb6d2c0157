"""The camera's motion over a scene of constant depth: the exact map ψ, fitted to the pictures."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.solver.engines.engine import SLOPE_RIDGE, Evidence
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Density, Template
from napari_egomotion.solver.refine import Fit, facing_level

_PROJECTIONS, _DIRECT_STEPS = 10, 2
#: In pixels of the fit's level: a step that is small enough, and how far gradients can see.
_DONE, _LINEAR = 0.005, 0.5
#: Noise alone leaves ψ within this many of the homography's uncertainties from it.
_CHANCE = 2.0
_NUDGE = 1e-7


class Planar(NamedTuple):
    """A camera's motion, if the scene is a plane that faces it."""

    camera: CameraMotion
    #: The ψ of `camera`, from the template's pixels to the picture's.
    matrix: np.ndarray
    #: The expected error of `matrix` in pixels. It includes what ψ cannot describe.
    uncertainty: float
    #: (6, 6), of the rotation vector and A, B, C.
    covariance: np.ndarray


def exact(fit: Fit, picture: Picture, K: np.ndarray) -> Planar:
    """The ψ that matches the pictures best, given their homography `fit` and the intrinsics `K`.

    Near its optimum the homography's cost is quadratic, so its lowest ψ is found without the
    pictures. Gauss-Newton steps on the pictures then remove what that approximation misses.
    """
    template, pixel = fit.template, 2**fit.level
    hessian = _reduced_hessian(fit.evidence, template)
    parameters = _decomposed(np.linalg.solve(K, fit.matrix @ K))
    for _ in range(_PROJECTIONS):
        apart, tangents = _linearized(parameters, fit.matrix, template, K)
        step = np.linalg.solve(tangents.T @ hessian @ tangents, tangents.T @ hessian @ apart)
        parameters = parameters - step
        if _length(tangents @ step, template) < _DONE:
            break
    response = np.linalg.solve(tangents.T @ hessian @ tangents, tangents.T @ hessian)
    covariance = response @ fit.covariance @ response.T

    # Further from the homography, the biweight would choose one strip of a slanted scene.
    if _length(apart - tangents @ step, template) < _LINEAR * pixel:
        parameters = _polished(parameters, tangents, fit, picture, K)
    camera = CameraMotion.from_rotation_vector(parameters[:3], parameters[3:])
    return planar(camera, covariance, fit, K)


def planar(camera: CameraMotion, covariance: np.ndarray, fit: Fit, K: np.ndarray) -> Planar:
    """A measured motion, made less certain by as much as its ψ misses the homography."""
    template = fit.template
    turn = Rotation.from_matrix(camera.rotation).as_rotvec()
    parameters = np.r_[turn, camera.A, camera.B, camera.C]
    matrix = maps.normalized(_psi(parameters[None], K)[0])
    tangents = _linearized(parameters, matrix, template, K)[1]
    metric = tangents.T @ template.metric @ tangents
    gap = maps.distance(matrix, fit.matrix, template.shape)
    misfit = max(gap**2 - (_CHANCE * fit.uncertainty) ** 2, 0)
    # The misfit could have pulled the parameters in any direction.
    covariance = covariance + misfit * np.linalg.pinv(metric, hermitian=True) / 6
    return Planar(camera, matrix, float(np.sqrt(max(np.vdot(covariance, metric), 0))), covariance)


def _psi(parameters: np.ndarray, K: np.ndarray) -> np.ndarray:
    """In pixels, for each row of a rotation vector and A, B, C."""
    matrices = Rotation.from_rotvec(-parameters[:, :3]).as_matrix()
    matrices[:, :, 2] += parameters[:, 3:]
    return K @ matrices @ np.linalg.inv(K)


def _decomposed(matrix: np.ndarray) -> np.ndarray:
    """The parameters of a ψ in focal lengths, whose first two columns are those of a rotation."""
    left, sizes, right = np.linalg.svd(matrix[:, :2], full_matrices=False)
    first, second = (left @ right).T
    third = np.cross(first, second)
    turn = Rotation.from_matrix(np.array([first, second, third])).as_rotvec()
    return np.r_[turn, matrix[:, 2] / sizes.mean() - third]


def _linearized(
    parameters: np.ndarray, matrix: np.ndarray, template: Template, K: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The template's small motion from `matrix` to ψ, and (8, 6) how each parameter changes it."""
    nudged = _psi(parameters + _NUDGE * np.eye(7, 6, -1), K)
    steps = template.to_unit @ np.linalg.inv(matrix) @ nudged @ template.from_unit
    small = models.small_part(steps)
    return small[0], (small[1:] - small[0]).T / _NUDGE


def _length(small: np.ndarray, template: Template) -> float:
    return float(np.sqrt(max(small @ template.metric @ small, 0)))


def _steadied(found: Evidence) -> np.ndarray:
    """The Hessian, with the ridge that holds the light's slope."""
    return found.hessian + np.diag(found.hessian.diagonal() * SLOPE_RIDGE * (np.arange(12) > 9))


def _reduced_hessian(found: Evidence, template: Template) -> np.ndarray:
    """(8, 8): the cost of a small motion away from a fit, with the light free to follow."""
    full = _steadied(found)
    hessian = full[:8, :8] - full[:8, 8:] @ np.linalg.lstsq(full[8:, 8:], full[8:, :8])[0]
    # Noise can bend a direction that the picture hardly fixes the wrong way.
    eigenvalues, directions = np.linalg.eigh(hessian + hessian.T)
    if not eigenvalues[-1] > 0:
        return template.metric
    return directions * np.maximum(eigenvalues / eigenvalues[-1], 1e-6) @ directions.T


def _polished(
    parameters: np.ndarray, tangents: np.ndarray, fit: Fit, picture: Picture, K: np.ndarray
) -> np.ndarray:
    template, light, pixel = fit.template, fit.light, 2**fit.level
    points = template.points(fit.level, Density.FINAL)
    target = facing_level(fit, picture, fit.level, Density.FINAL)
    basis = linalg.block_diag(tangents, np.eye(4))
    for _ in range(_DIRECT_STEPS):
        warp = _psi(parameters[None], K)[0] @ template.from_unit
        found = Evidence(*template.engine.evidence(points, fit.votes.trust, *target, warp, light))
        gradient = found.gradients.sum(axis=0)
        gradient[10:] -= SLOPE_RIDGE * found.hessian.diagonal()[10:] * light[2:]
        try:
            step = np.linalg.solve(basis.T @ _steadied(found) @ basis, basis.T @ gradient)
        except np.linalg.LinAlgError:
            break
        length = _length(tangents @ step[:6], template) / pixel
        if not length < _LINEAR:
            break
        parameters, light = parameters - step[:6], light + step[6:]
        if length < _DONE:
            break
    return parameters
