"""The motion models of volumes, each a subspace of the twelve generators of an affine map.

Maps are 4 × 4 matrices on (x, y, z, 1), and a `shape` is (slices, rows, columns). A model of
pictures acts on every slice alike, and adds a shift along Z.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry import models

_ENTRY = np.eye(12).reshape(12, 3, 4)
_SHIFTS = _ENTRY[3::4]
_TURNS = _ENTRY[[9, 2, 4]] - _ENTRY[[6, 8, 1]]
#: For each model, its (parameters, 3, 4) generators. A homography is measured as an affine map.
_GENERATORS = {
    name: np.concatenate(
        [np.tensordot(basis[:6, :6].T, _ENTRY[[0, 1, 3, 4, 5, 7]], 1), _ENTRY[11:]]
    )
    for name, basis in models.BASES.items()
} | {"rigid3d": np.concatenate([_SHIFTS, _TURNS]), "affine3d": _ENTRY}
#: The entries of a 4 × 4 matrix that act within a slice.
_ROWS, _COLUMNS = np.ix_([0, 1, 3], [0, 1, 3])
#: A slice that is foreshortened to under this share is seen too nearly edge-on to be a picture.
_EDGE_ON = 0.5


def shift(by: ArrayLike) -> np.ndarray:
    """The maps that move by (..., 3) vectors."""
    matrices = np.tile(np.eye(4), (*np.shape(by)[:-1], 1, 1))
    matrices[..., :3, 3] = by
    return matrices


def scaling(by: np.ndarray) -> np.ndarray:
    return np.diag([*by, 1.0])


def centre(shape: tuple[int, ...]) -> np.ndarray:
    return (np.array(shape[::-1]) - 1) / 2


def voxel_sides(pixel_size: tuple[float, float] | None, z_step: float | None) -> np.ndarray:
    """Along x, y and z. Slices at an unknown distance are taken to be a pixel apart."""
    height, width = pixel_size or (1.0, 1.0)
    return np.array([width, height, z_step if z_step and pixel_size else (width * height) ** 0.5])


def corners(shape: tuple[int, ...], margin: float = 0.0) -> np.ndarray:
    """The (x, y, z) of the outermost voxels, moved outwards by `margin`."""
    return np.array(list(product(*((-margin, n - 1 + margin) for n in shape[::-1]))))


def lifted(matrices: np.ndarray, z_shifts: np.ndarray | float) -> np.ndarray:
    """Maps of pictures, with a shift along Z. Those of a homography are only good for `flat`."""
    result = np.zeros((*matrices.shape[:-2], 4, 4))
    result[..., _ROWS, _COLUMNS], result[..., 2, 2], result[..., 2, 3] = matrices, 1, z_shifts
    return result


def flat(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`lifted` undone."""
    return matrices[..., _ROWS, _COLUMNS], matrices[..., 2, 3]


def nearest_flat(matrices: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each map does to the slice through a point, seen along Z, and that point's shift."""
    linear, moved = matrices[:, :2, :2].copy(), matrices[:, :3] @ np.append(point, 1)
    most, least = np.linalg.svdvals(linear).T
    edge_on = least < _EDGE_ON * np.maximum(most, 1)
    (a, b), (c, d) = np.moveaxis(linear[edge_on], 0, -1)
    turns = np.exp(1j * np.arctan2(c - b, a + d))
    linear[edge_on] = np.column_stack([turns.real, -turns.imag, turns.imag, turns.real]).reshape(
        -1, 2, 2
    )
    result = np.tile(np.eye(3), (len(matrices), 1, 1))
    result[:, :2, :2], result[:, :2, 2] = linear, moved[:, :2] - linear @ point[:2]
    return result, moved[:, 2] - point[2]


@dataclass(frozen=True, eq=False)
class Tilt:
    """What a 3-D model holds beyond the matrices and the shifts along Z."""

    #: (T, 4, 4), in each frame's own voxels. They come after the rest.
    matrices: np.ndarray
    #: The number of slices in the volumes that were measured.
    slices: int

    def __post_init__(self) -> None:
        matrices = np.array(self.matrices, float)
        is_affine = matrices.shape[1:] == (4, 4) and (matrices[:, 3] == (0, 0, 0, 1)).all()
        if not (is_affine and np.isfinite(matrices).all() and np.linalg.det(matrices).all()):
            raise ValueError("a tilt's matrices must be affine, 4 × 4 and have an inverse.")
        if type(self.slices) is not int or self.slices < 2:
            raise ValueError("a tilt's slices must be a whole number above 1.")
        matrices.flags.writeable = False
        object.__setattr__(self, "matrices", matrices)

    @classmethod
    def beyond(cls, whole: np.ndarray, rest: tuple[np.ndarray, np.ndarray], slices: int) -> "Tilt":
        matrices = whole @ np.linalg.inv(lifted(*rest))
        matrices[:, 3] = 0, 0, 0, 1
        return cls(matrices, slices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tilt):
            return NotImplemented
        return self.slices == other.slices and np.array_equal(self.matrices, other.matrices)


class VolumeModel:
    """As `MotionModel`, for volumes whose voxels have this width, height and depth."""

    def __init__(self, name: str, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self.name, self.shape, self.spacing = name, shape, np.asarray(spacing, float)
        self.generators = _GENERATORS[name]
        self.size = len(self.generators)
        radius = np.max(self.spacing * shape[::-1]) / 2
        self.unit = scaling(self.spacing / radius) @ shift(-centre(shape))
        self.from_unit = np.linalg.inv(self.unit)
        self._to_parameters = np.linalg.pinv(self.generators.reshape(-1, 12))
        # These eight points have the second moments of the whole box.
        moves = self.jacobian(centre(shape) + (corners(shape, 0.5) - centre(shape)) / 3**0.5)
        #: For x, y and z, the form that gives the parameters' mean squared displacement in voxels.
        self.axial_metrics = np.einsum("nak,nal->akl", moves, moves) / len(moves)
        self.metric = self.axial_metrics.sum(axis=0)

    def as_model(self, name: str) -> "VolumeModel":
        return VolumeModel(name, self.shape, self.spacing)

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """(N, 3, size): how each parameter moves (N, 3) points, in voxels."""
        rays = points @ self.unit[:, :3].T + self.unit[:, 3]
        moves = (rays @ self.generators.reshape(-1, 4).T).reshape(len(points), -1, 3).mT
        return np.asarray(moves / np.diag(self.unit)[:3, None])

    def exp(self, parameters: np.ndarray) -> np.ndarray:
        small = np.zeros((*parameters.shape[:-1], 4, 4))
        small[..., :3, :] = np.tensordot(parameters, self.generators, 1)
        return self.from_unit @ models.matrix_exponential(small) @ self.unit

    def log(self, matrices: np.ndarray) -> np.ndarray:
        """`exp` undone, to first order."""
        small = (self.unit @ matrices @ self.from_unit - np.eye(4))[..., :3, :]
        return np.asarray(small.reshape(*small.shape[:-2], 12) @ self._to_parameters)

    def logarithm(self, matrices: np.ndarray) -> np.ndarray:
        """`exp` undone, by Newton's steps, for maps that turn by up to about a right angle."""
        parameters = self.log(matrices)
        for _ in range(6):
            half = self.exp(-parameters / 2)
            parameters = parameters + self.log(half @ matrices @ half)
        return parameters

    def adjoint(self, matrices: np.ndarray) -> np.ndarray:
        """(N, size, size): the small motions after each map that equal those before it."""
        maps = (self.unit @ matrices @ self.from_unit)[:, None]
        after = maps[..., :3, :3] @ self.generators @ np.linalg.inv(maps)
        return np.asarray(after.reshape(len(maps), -1, 12) @ self._to_parameters).mT

    def squares(self, parameters: np.ndarray) -> np.ndarray:
        """The mean squared displacement of each small motion, in voxels."""
        return np.sum(parameters @ self.metric * parameters, axis=-1)

    def distance(self, a: np.ndarray, b: np.ndarray, steps: np.ndarray | float = 1.0) -> float:
        """How far apart two maps put the volume's points, as a root mean square in `steps`."""
        points = centre(self.shape) + (corners(self.shape, 0.5) - centre(self.shape)) / 3**0.5
        gaps = points @ (a - b)[:3, :3].T + (a - b)[:3, 3]
        return float(np.sqrt(3 * np.mean((gaps / steps) ** 2)))

    def turned(self, rotations: np.ndarray) -> np.ndarray:
        """The maps of (N, 3, 3) rotations about the volume's centre."""
        matrices = np.tile(np.eye(4), (len(rotations), 1, 1))
        matrices[:, :3, :3] = rotations
        return np.asarray(self.from_unit @ matrices @ self.unit)
