"""Quadratic flows: the general one of twelve coefficients, and the camera's one of six.

A flow is a (2, 6) array. It moves the point (x, y) by `flow @ (1, x, y, x², xy, y²)`.
"""

import math

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.camera import CameraMotion

_ALONG_X, _ALONG_Y = np.eye(12).reshape(2, 6, 12)

#: (12, parameters): the flows that each model allows, flattened row by row.
GENERAL = np.eye(12)
#: The paper's c₁, c₂, a₁, a₂, q₁ and q₂, in focal lengths from the optical axis.
CAMERA = np.column_stack(
    [
        _ALONG_X[0],
        _ALONG_Y[0],
        _ALONG_X[1] + _ALONG_Y[2],
        _ALONG_X[2] - _ALONG_Y[1],
        _ALONG_X[3] + _ALONG_Y[4],
        _ALONG_X[4] + _ALONG_Y[5],
    ]
)
#: From those six to the rotation vector and A, B, C, to first order.
TO_MOTION = np.array(
    [
        [0, 0, 0, 0, 0, 1],
        [0, 0, 0, 0, -1, 0],
        [0, 0, 0, 1, 0, 0],
        [1, 0, 0, 0, -1, 0],
        [0, 1, 0, 0, 0, -1],
        [0, 0, -1, 0, 0, 0],
    ],
    float,
)


def monomials(points: np.ndarray) -> np.ndarray:
    """(N, 6): 1, x, y, x², xy and y² of (N, 2) points."""
    x, y = points.T
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T


def design(points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(N, 2, parameters): how each parameter of a model moves each point."""
    return (monomials(points) @ basis.reshape(2, 6, -1)).swapaxes(0, 1)


def jacobians(flow: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(N, 2, 2): the linear part of the map from a point to where it moves, near each point."""
    x, y = points.T[:, :, None, None]
    return np.eye(2) + flow[:, 1:3] + x * flow[:, 3:5] * [2, 1] + y * flow[:, 4:6] * [1, 2]


def nearest(matrix: np.ndarray, points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The parameters of the model's flow that moves the points most as `matrix` does."""
    moves = maps.project(matrix, points) - points
    return np.linalg.lstsq(design(points, basis).reshape(moves.size, -1), moves.ravel())[0]


def rescaled(flow: np.ndarray, unit: float) -> np.ndarray:
    """The same flow in coordinates that are `unit` times as large."""
    return flow * unit ** np.array([1.0, 0, 0, -1, -1, -1])


def to_camera(parameters: np.ndarray) -> CameraMotion:
    """The motion whose flow, by the paper's Theorem 2, has these six parameters.

    That theorem gives q₁ = −α sin θ and q₂ = α cos θ. The paper's own cases for θ have the wrong
    sign at q₂ = 0, and leave ]−π, π] for q₂ < 0.
    """
    along, across, beta, a, b, c = (TO_MOTION @ parameters).tolist()
    alpha = math.hypot(along, across)
    theta = math.atan2(across, along) if alpha else 0.0
    return CameraMotion(math.pi if theta == -math.pi else theta, alpha, beta, a, b, c)
