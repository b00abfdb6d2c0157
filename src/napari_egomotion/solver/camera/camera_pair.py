"""What the camera models add to the homography of two pictures."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.geometry import camera as cameras
from napari_egomotion.geometry import maps
from napari_egomotion.solver import status
from napari_egomotion.solver.camera import quadratic
from napari_egomotion.solver.camera.depth import with_depth
from napari_egomotion.solver.camera.planar import Planar, exact
from napari_egomotion.solver.camera.step import Step
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.refine import Fit

#: The quadratic flow's ψ may miss the homography by this share of the template's radius.
_APPROXIMATE = 0.01


class Solved(NamedTuple):
    step: Step
    #: The model's own answer for a plane that faces the camera.
    planar: Planar
    #: The homography's verdict, amended by what the camera's step showed.
    status: str
    #: Whether the model is `quadratic`, and `camera` would do clearly better.
    underfits: bool = False


def pair_intrinsics(
    model: str, shape: maps.Shape, other: maps.Shape, fov: float | None, focal_length: float | None
) -> np.ndarray | None:
    """K, if the camera's motion is asked for."""
    if model not in CAMERA_MODELS:
        if fov is None and focal_length is None:
            return None
        if model != "homography":
            raise ValueError(
                f'The {model} model has no use for a field of view. Pass model="camera" for the '
                "camera's motion, or leave out fov and focal_length."
            )
    if shape != other:
        raise ValueError(
            f"A camera's motion needs two pictures of one size, not {shape} and {other}. "
            'For these, use model="homography" without a field of view.'
        )
    return cameras.intrinsics(shape, cameras.field_of_view(shape, fov, focal_length))


def solve_camera(model: str, verdict: str, fit: Fit, picture: Picture, K: np.ndarray) -> Solved:
    """The camera's step, given a homography `fit` and the `verdict` on it."""
    planar = exact(fit, picture, K)
    step = with_depth(fit.template, picture, fit, planar, K)
    deep = step.solution == status.DEPTH
    # Strong parallax leaves a homography vague, and the camera's motion all the clearer.
    if verdict != status.OK and not (deep and model != "quadratic"):
        unsolved = step._replace(camera=planar.camera, parallax=np.nan, solution=status.NO_SOLUTION)
        return Solved(unsolved, planar, verdict, deep)
    found = step.status if verdict == status.OK else verdict
    if model != "quadratic":
        return Solved(step, planar, found)
    # The flow knows only a plane that faces the camera.
    tilted = step.has_direction and not step.agrees_with(planar.camera)
    planar = quadratic.published(fit, picture, K)
    rough = planar.uncertainty > max(_APPROXIMATE * fit.template.radius, 5 * fit.uncertainty)
    if step.alternative:
        step = step._replace(direction_error=np.inf)
    facing = np.ones(len(step.points))
    step = step._replace(
        camera=planar.camera, solution=status.PLANAR, inverse_depth=facing, alternative=None
    )
    return Solved(step, planar, status.UNDERDETERMINED if rough else found, deep or tilted or rough)
