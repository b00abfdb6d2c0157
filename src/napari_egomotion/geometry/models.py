"""The matrix models, each a subspace of the eight small motions of a homography.

Small motions are written in a picture's unit coordinates: centred, square, and about ±1 wide.
Their eight numbers are the entries of a 3 × 3 matrix, row by row, without the last.
"""

from functools import lru_cache

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.geometry.quiet import quietly

_ENTRY = np.eye(8)
_SHIFTS = [_ENTRY[2], _ENTRY[5]]
_TURN = _ENTRY[3] - _ENTRY[1]
_ZOOM = _ENTRY[0] + _ENTRY[4]

#: For each model, an (8, parameters) matrix whose columns are the motions that it allows.
BASES = {
    "translation": np.column_stack(_SHIFTS),
    "rigid": np.column_stack([*_SHIFTS, _TURN]),
    "similarity": np.column_stack([*_SHIFTS, _TURN, _ZOOM]),
    "affine": _ENTRY[:, :6].copy(),
    "homography": _ENTRY.copy(),
}
MODELS = tuple(BASES)


@lru_cache(maxsize=64)
def unit_coordinates(shape: Shape, aspect: float = 1.0) -> np.ndarray:
    """The map from pixels to unit coordinates. `aspect` is a pixel's width over its height."""
    radius = max(shape[0], shape[1] * aspect) / 2
    return np.diag([aspect / radius, 1 / radius, 1]) @ maps.shift(*-maps.centre(shape))


def small_motions(points: np.ndarray) -> np.ndarray:
    """(N, 2, 8): how each of the eight small motions moves (N, 2) points in unit coordinates."""
    x, y = points.T
    zero, one = np.zeros_like(x), np.ones_like(x)
    along_x = [x, y, one, zero, zero, zero, -x * x, -x * y]
    along_y = [zero, zero, zero, x, y, one, -x * y, -y * y]
    return np.moveaxis(np.array([along_x, along_y]), -1, 0)


@lru_cache(maxsize=64)
def pixel_metric(shape: Shape, aspect: float = 1.0) -> np.ndarray:
    """The (8, 8) form that gives a small motion's mean squared displacement, in pixels."""
    unit = unit_coordinates(shape, aspect)
    moves = small_motions(maps.project(unit, maps.grid(shape, 9))) / np.diag(unit)[:2, None]
    return np.einsum("nki,nkj->ij", moves, moves) / len(moves)


def exponential(small: np.ndarray) -> np.ndarray:
    """The map, in unit coordinates, of a small motion or of each in a stack of them."""
    matrix = np.concatenate([small, np.zeros_like(small[..., :1])], axis=-1)
    return matrix_exponential(matrix.reshape(*small.shape[:-1], 3, 3))


def matrix_exponential(matrix: np.ndarray) -> np.ndarray:
    """By scaling and squaring, on a whole stack at once: SciPy's `expm` loops over it."""
    squarings = max(int(np.frexp(np.abs(matrix).max(initial=0))[1]) + 7, 0)
    matrix = matrix / 2.0**squarings
    total = identity = np.eye(matrix.shape[-1])
    for order in range(5, 0, -1):
        total = identity + matrix @ total / order
    return np.linalg.matrix_power(total, 2**squarings)


def in_pixels(parameters: np.ndarray, model: str, shape: Shape, aspect: float) -> np.ndarray:
    """The maps of small motions that are given in a model's parameters."""
    unit = unit_coordinates(shape, aspect)
    return np.linalg.inv(unit) @ exponential(parameters @ BASES[model].T) @ unit


class MotionModel:
    """A model on frames of one shape: the space in which small motions are solved for."""

    def __init__(self, name: str, shape: Shape, aspect: float = 1.0) -> None:
        self.name, self.shape, self.aspect, self.basis = name, shape, aspect, BASES[name]
        self.size = self.basis.shape[1]
        self.unit = unit_coordinates(shape, aspect)
        self.from_unit, self._to_parameters = np.linalg.inv(self.unit), _pseudo_inverse(name)
        #: The form that gives the parameters' mean squared displacement, in pixels.
        self.metric = self.basis.T @ pixel_metric(shape, aspect) @ self.basis

    def exp(self, parameters: np.ndarray) -> np.ndarray:
        """The maps of pixels that small motions make."""
        return self.from_unit @ exponential(parameters @ self.basis.T) @ self.unit

    def log(self, matrices: np.ndarray) -> np.ndarray:
        """`exp` undone, to first order."""
        return small_part(self.unit @ matrices @ self.from_unit) @ self._to_parameters.T

    def adjoint(self, matrices: np.ndarray) -> np.ndarray:
        """(N, size, size): the small motions after each map that equal those before it."""
        return self._to_parameters @ adjoint(self.unit @ matrices @ self.from_unit) @ self.basis

    def covariance_after(
        self, matrix: np.ndarray, covariance: np.ndarray, unit: np.ndarray
    ) -> np.ndarray:
        """An (8, 8) covariance before a map, in other `unit` coordinates, as one after it."""
        move = self._to_parameters @ adjoint((self.unit @ matrix @ np.linalg.inv(unit))[None])[0]
        return np.asarray(move @ covariance @ move.T)

    def squares(self, parameters: np.ndarray) -> np.ndarray:
        """The mean squared displacement of each small motion, in pixels."""
        return np.sum(parameters @ self.metric * parameters, axis=-1)


@lru_cache
def _pseudo_inverse(model: str) -> np.ndarray:
    return np.linalg.pinv(BASES[model])


def small_part(matrices: np.ndarray) -> np.ndarray:
    """The small motion of maps near the identity: `exponential` undone, to first order."""
    return (matrices / matrices[..., 2:, 2:] - np.eye(3)).reshape(*matrices.shape[:-2], 9)[..., :8]


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """(N, 8, 8): the small motions after each map that equal the eight before it."""
    motions = np.eye(9)[:8].reshape(8, 3, 3)
    after = matrices[:, None] @ motions @ np.linalg.inv(matrices)[:, None]
    after = after - after[..., 2:, 2:] * np.eye(3)
    return after.reshape(-1, 8, 9)[..., :8].swapaxes(1, 2)


def conformed(matrices: np.ndarray, model: str) -> np.ndarray:
    """Matrices of a model, without the rounding in the entries that the model fixes."""
    matrices = maps.normalized(matrices)
    if model != "homography":
        matrices[..., 2, :] = 0, 0, 1
    if model == "translation":
        matrices[..., :2, :2] = np.eye(2)
    return matrices


def nearest(matrix: np.ndarray, model: str, shape: Shape, aspect: float = 1.0) -> np.ndarray:
    """The model's map that does what `matrix` does at the picture's centre."""
    if model == "homography":
        return maps.normalized(matrix)
    centre, size = maps.centre(shape), np.array([aspect, 1.0])
    linear = maps.jacobian(matrix, centre)
    if model == "translation":
        linear = np.eye(2)
    elif model != "affine":
        (a, b), (c, d) = linear * size[:, None] / size
        turn = complex(a + d, c - b) / 2
        turn /= abs(turn) if model == "rigid" else 1
        linear = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) * size / size[:, None]
    result = np.eye(3)
    result[:2, :2], result[:2, 2] = linear, maps.project(matrix, centre[None])[0] - linear @ centre
    return result


def between(a: np.ndarray, b: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Maps at the given shares of the way from `a` to `b`, moving and turning evenly."""
    from scipy import linalg

    step, identity = maps.step(a, b) if len(a) == 3 else b @ np.linalg.inv(a), np.eye(len(a))
    if np.array_equal(step[:, :-1], identity[:, :-1]):
        return (identity + shares[:, None, None] * (step - identity)) @ a
    with quietly():
        logarithm = linalg.logm(step)
    # Half a turn has no shortest way.
    if np.abs(logarithm.imag).max() > 1e-6 or not np.isfinite(logarithm).all():
        return np.where(shares[:, None, None] < 0.5, a, b)
    return linalg.expm(shares[:, None, None] * logarithm.real) @ a


def fitted(
    start: np.ndarray, p: np.ndarray, q: np.ndarray, model: str, shape: Shape, tolerance: float
) -> np.ndarray:
    """The map near `start` that takes the most of the (N, 2) points `p` to `q`.

    Points count less and less beyond `tolerance` pixels. What they leave open stays as it was.
    """
    if not abs(np.linalg.det(start)) > 0:
        start = maps.shift(*np.median(q - p, axis=0))
    unit, basis = unit_coordinates(shape), BASES[model]
    here, matrix = maps.project(unit, p), start @ np.linalg.inv(unit)
    moves = small_motions(here) @ basis
    for reach in np.array([4, 2, 1, 1]) * tolerance * unit[0, 0]:
        gaps = maps.project(np.linalg.inv(matrix), q) - here
        weights = (1 - (gaps**2).sum(axis=1) / (2 * reach) ** 2).clip(0) ** 2
        weighted = (moves * weights[:, None, None]).reshape(-1, basis.shape[1]).T
        hessian = weighted @ moves.reshape(-1, basis.shape[1]) + 0.01 * np.eye(basis.shape[1])
        step = np.linalg.solve(hessian, weighted @ gaps.ravel())
        # Points that gather in one place ask for a map without an inverse. The exponential has one.
        matrix = matrix @ exponential(basis @ step / max(float(np.linalg.norm(step)), 1.0))
    return nearest(matrix @ unit, model, shape)
