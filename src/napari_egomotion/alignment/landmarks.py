"""A transform from points that a user has paired."""

from typing import Any

import numpy as np

from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.transform import Field, Transform
from napari_egomotion.solver.matching.fitting import Matches, conformed, fitted
from napari_egomotion.solver.matching.image import Image

#: A picture's field through landmarks has so many nodes along the longer side.
_NODES = 64
#: Points lie on a line if they spread this much less across it than along it.
_THIN = 0.02


def checked(landmarks: Any, model: str) -> Matches:
    count, order = (3, "(z, row, column)") if model in VOLUME_MODELS else (2, "(row, column)")
    try:
        fixed, moving = (
            np.array(getattr(x, "data", x) if hasattr(x, "scale") else x, float) for x in landmarks
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"landmarks must be two lists of {order} points: those in the fixed image, and "
            "the same ones in the moving image."
        ) from None
    if fixed.ndim != 2 or fixed.shape[1] != count or fixed.shape != moving.shape:
        raise ValueError(
            f"landmarks must be two arrays of the same shape (N, {count}), not {fixed.shape} and "
            f"{moving.shape}. Give each {order} point in both images."
        )
    if not np.isfinite([fixed, moving]).all():
        raise ValueError("landmarks must be finite. Remove the pairs that are not.")
    fewest = {"translation": 1, "rigid": 2, "similarity": 2, "affine3d": 4}.get(model, 3)
    if len(fixed) < fewest:
        raise ValueError(f"The {model} model needs {fewest} pairs of landmarks, not {len(fixed)}.")
    for points in (fixed, moving) if fewest > 1 else ():
        spreads = np.linalg.svdvals(points - points.mean(axis=0))
        if not spreads[fewest - 2] > max(_THIN * spreads[0], 1):
            where = "in one plane" if fewest > 3 else "on one line or spot"
            raise ValueError(f"The landmarks lie {where}. Spread them over the image.")
    return Matches.even(fixed[:, ::-1], moving[:, ::-1])


def through(matches: Matches, model: str, fixed: Image, moving: Image) -> tuple[np.ndarray, float]:
    """The model's least-squares matrix, and the root mean square that it leaves in fixed pixels."""
    p, q = matches.fixed * fixed.spacing, matches.moving * moving.spacing
    middles, start = (p.mean(axis=0), q.mean(axis=0)), np.eye(3)
    p, q = p - middles[0], q - middles[1]
    spreads = np.linalg.svdvals(p)
    if len(p) > 2 and spreads[1] > _THIN * spreads[0]:
        start[:2, :2] = np.linalg.lstsq(p, q)[0].T
    elif spreads[0]:
        a, b = p @ [1, 1j], q @ [1, 1j]
        start = maps.similarity(np.vdot(a, b) / np.vdot(a, a))
    start = maps.shift(*middles[1]) @ start @ maps.shift(*-middles[0])
    start = np.linalg.inv(moving.to_physical) @ start @ fixed.to_physical
    start = conformed(start, model, fixed, moving, matches.fixed.mean(axis=0))
    model = "affine" if model == "homography" and len(p) < 4 else model
    matrix = fitted(start, matches, model, fixed.spacing[0] / fixed.spacing[1], np.inf).matrix
    gaps = Transform(matrix).backward(matches.moving) - matches.fixed
    return matrix, float(np.sqrt(2 * np.mean(gaps**2)))


def bent_through(
    matches: Matches, matrix: np.ndarray, shape: tuple[int, ...], sides: np.ndarray
) -> Transform:
    """With a thin-plate spline on top. `sides` are those of the fixed image's pixels."""
    from scipy.interpolate import RBFInterpolator

    count = len(shape)
    checked((matches.fixed, matches.moving), "affine" if count == 2 else "affine3d")
    spacing = np.max(sides * shape[::-1]) / _NODES ** (2 / count) / sides
    nodes = np.ceil(np.divide(shape[::-1], spacing)).astype(int) + 1
    field = Field(np.zeros((count, *nodes[::-1])), np.zeros(count), spacing)
    gaps = Transform(matrix).backward(matches.moving) - matches.fixed
    # A point that was clicked twice would leave no exact solution.
    spline = RBFInterpolator(matches.fixed / spacing, gaps, smoothing=1e-6)
    moves = spline(field.nodes.reshape(-1, count) / spacing).T.reshape(field.moves.shape)
    return Transform(matrix, field._replace(moves=moves).unfolded())
