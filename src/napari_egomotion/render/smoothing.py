"""The smooth camera path, as a small correction for each frame.

Only the steps between neighbouring frames are used. They stay near the identity however far the
camera travels, while the maps from the reference frame degenerate. The path is the one that best
trades nearness to the real path for low acceleration (a Whittaker smoother), so a steady pan, turn
or zoom needs no correction, at the ends of a shot as in its middle.

Symmetric matrices are held as their lower bands, as `scipy.linalg.solveh_banded` takes them, so the
time is proportional to the length.
"""

import numpy as np
from scipy import linalg, ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import aspect_of, step_between, volume_matrices, volume_model
from napari_egomotion.render.canvas import clearances

_EYE = np.eye(3)
#: A Gaussian halves the waves of this many radians a sigma. The smoother is made to do the same.
_HALVED = np.sqrt(2 * np.log(2))
#: In frames. Longer time scales are lost to rounding.
_LONGEST = 2000.0
#: Shear and tilt that last longer than this many frames are parallax, and undoing them would bend
#: the scene. Quicker ones come from the shake itself and a rolling shutter.
_DEFORMATION_FRAMES = 3.0
#: A step larger than this, in half frames or radians, is no shake: smoothing stops there.
_LARGEST_STEP = 2.0
#: How far each kind of correction may move the picture, in half frames, as `_basis` lists them.
#: Real shake stays well below this, and wild steps would fold the picture over.
_LARGEST_CORRECTION = np.array([2, 2, 0.6, 0.3, 0.1, 0.1, 0.03, 0.03])
#: The condition number from which a segment ended by wearing out, and not with a cut.
_NEARLY_SINGULAR = 1e8
_PINNED = 1e6
_MAX_ROUNDS = 60


class SmoothPath:
    """The corrections of one motion. They map (x, y, 1) in the output to each frame."""

    def __init__(self, motion: Motion, smooth: float) -> None:
        self._shape = motion.frame_shape
        self._unit = models.unit_coordinates(self._shape, aspect_of(motion))
        self._basis = _basis(maps.project(self._unit, maps.grid(self._shape, 9)))
        self._stand_ins = _stand_ins(motion)
        steps, joined = _steps(motion, self._unit)
        self._inner = joined[:-1] & joined[1:]
        scales = np.minimum(smooth, [_LONGEST] * 4 + [_DEFORMATION_FRAMES] * 4)
        self._stiffness = (scales / _HALVED) ** 4
        self._bands = _roughness_bands(_loyalty(motion, self._unit), self._inner, self._stiffness)

        velocities = self._coordinates(_log(steps))
        shake = self._shake(velocities)
        # Maps do not commute, which leaves a tremor. Its slow part is harmless, and would add up.
        for _ in range(2):
            free = _exp(self._combined(shake))
            left = self._coordinates(_log(np.linalg.solve(free[1:], steps @ free[:-1])))
            tremor = (left + np.diff(shake, axis=0) - velocities) * joined[:, None]
            tremor -= ndimage.gaussian_filter1d(tremor, 4, axis=0, mode="nearest")
            shake = self._shake(velocities + tremor)
        self._free = _exp(self._combined(shake))

    def free(self) -> np.ndarray:
        """(T, 3, 3), with no regard for the frame's edges."""
        return self._in_pixels(self._free)

    def within(self, margins: tuple[int, int], inner: np.ndarray = _EYE) -> np.ndarray:
        """The smoothest corrections that fill the frame less (rows, columns) on each side.

        `inner` stretches the box that bent frames are sure to show to the frame's size.
        """
        if not min(margins):
            return np.tile(_EYE, (len(self._free), 1, 1))
        # As I + Σ cᵢ·basisᵢ, a correction keeps a corner in the frame under linear conditions.
        wanted = self._coordinates(self._free / self._free[:, 2:, 2:] - _EYE)
        to_pixels, far = inner @ np.linalg.inv(self._unit), np.subtract(self._shape, margins) - 1
        room = clearances(inner[None], self._shape, margins, far)[0]
        use = -clearances(to_pixels @ self._basis @ self._unit, self._shape, margins, far).T
        # Each kind of motion gives way by its share of the shake, or a zoom would buy the room.
        sizes = np.sqrt(np.mean(wanted**2, axis=0))
        sizes[:2] = sizes[:2].max()
        weights = sizes.max() / (sizes + 1e-6 * sizes.max())
        # Shear is smoothed less, but must not be a cheaper way out for that.
        weights *= (1 + self._stiffness.max()) / (1 + self._stiffness)
        # However hard the path presses on the edge, the picture bends little more than it shook.
        most = np.minimum(2 * np.abs(wanted).max(axis=0) + 1e-4, _LARGEST_CORRECTION)
        shaping = np.diag(1 / most)[2:]
        limits = np.concatenate([use / room[:, None], shaping, -shaping])
        found = _nearest_within(wanted, self._bands * weights[:, None, None], limits)
        return self._in_pixels(_EYE + self._combined(found))

    def _shake(self, velocities: np.ndarray) -> np.ndarray:
        """The real path less the smooth one, found without summing the path up."""
        accelerations = np.diff(velocities, axis=0) * self._inner[:, None]
        gradient = np.zeros((len(velocities) + 1, len(self._basis)))
        if len(accelerations):
            gradient = np.diff(np.pad(accelerations, [(2, 2), (0, 0)]), 2, axis=0) * self._stiffness
        pairs = zip(self._bands, gradient.T, strict=True)
        shake = np.column_stack([linalg.solveh_banded(*pair, lower=True) for pair in pairs])
        return shake / (1 + (shake / _LARGEST_CORRECTION) ** 8) ** (1 / 8)

    def _coordinates(self, changes: np.ndarray) -> np.ndarray:
        changes = changes - changes[:, 2:, 2:] * _EYE
        return changes.reshape(-1, 9) @ np.linalg.pinv(self._basis.reshape(-1, 9))

    def _combined(self, coordinates: np.ndarray) -> np.ndarray:
        return np.tensordot(coordinates, self._basis, 1)

    def _in_pixels(self, corrections: np.ndarray) -> np.ndarray:
        changes = np.linalg.inv(self._unit) @ (corrections - _EYE) @ self._unit
        # Rounding must not resample a frame that needs no correction.
        changes[np.abs(changes).max(axis=(1, 2)) < 1e-9] = 0
        return (_EYE + changes)[self._stand_ins]


def volume_shake(motion: Motion, smooth: float) -> np.ndarray:
    """(T, 4, 4): from the volumes of a smooth path to the real ones, in the motion's own model."""
    model, matrices = volume_model(motion), volume_matrices(motion)
    # Steps are small, so their logarithms add up to a path that has no wrap-around.
    steps = matrices[1:] @ np.linalg.inv(matrices[:-1])
    path = np.cumsum([np.zeros(model.size), *model.logarithm(steps)], axis=0)
    return model.exp(np.column_stack([shake(motion, x, smooth) for x in path.T]))


def shake(motion: Motion, path: np.ndarray, smooth: float) -> np.ndarray:
    """A path with one number a frame, less the smooth one. Guesses are never used."""
    frames = np.flatnonzero(motion.usable)
    result = np.zeros(len(motion))
    stiffness = np.array([min(smooth, _LONGEST) / _HALVED]) ** 4
    for known in np.split(frames, np.flatnonzero(np.diff(motion.segments[frames])) + 1):
        if len(known) > 2:
            span = np.arange(known[0], known[-1] + 1)
            accelerations = np.diff(np.interp(span, known, path[known]), 2)
            bands = _roughness_bands(np.ones(len(span)), np.ones(len(accelerations)), stiffness)
            gradient = np.diff(np.pad(accelerations, 2), 2) * stiffness
            result[span] = linalg.solveh_banded(bands[0], gradient, lower=True)
    # Rounding must not resample a volume that needs no correction.
    return result.round(9)[_stand_ins(motion)]


def _stand_ins(motion: Motion) -> np.ndarray:
    """Each frame's number, but the nearest usable one before and after a segment's usable ones."""
    frames = np.arange(len(motion))
    usable = motion.usable
    for segment in np.split(frames, np.flatnonzero(np.diff(motion.segments)) + 1):
        if len(measured := segment[usable[segment]]):
            segment.clip(measured[0], measured[-1], out=segment)
    return frames


def _steps(motion: Motion, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maps from each frame to the next, and which are known. Guesses are never used."""
    frames = np.flatnonzero(motion.usable)
    starts, ends = frames[:-1], frames[1:]
    leaps = unit @ step_between(motion, starts, ends) @ np.linalg.inv(unit)
    known = (motion.segments[starts] == motion.segments[ends]) & np.isfinite(leaps).all(axis=(1, 2))
    known[known] = np.abs(np.linalg.det(leaps[known] + _EYE)) > 1e-6
    largest = _LARGEST_STEP * (ends - starts)[known]
    known[known] = np.abs(_log(leaps[known])).max(axis=(1, 2)) < largest
    steps, joined = np.tile(_EYE, (len(motion) - 1, 1, 1)), np.zeros(len(motion) - 1, bool)
    steps[starts[known]], joined[starts[known]] = leaps[known], True
    for gap in np.flatnonzero(known & (ends - starts > 1)):
        start, end, whole = starts[gap], ends[gap], _log(leaps[gap])
        even = _exp((whole + np.linalg.matrix_power(whole, 3) / 12) / (end - start))
        steps[start:end], joined[start:end] = even, True
        steps[end - 1] = leaps[gap] @ np.linalg.matrix_power(even, start + 1 - end)
    return steps, joined


def _loyalty(motion: Motion, unit: np.ndarray) -> np.ndarray:
    """How strongly each frame holds the smooth path to the real one."""
    loyalty = np.ones(len(motion))
    # Where the matrices wore out, the shot goes on, and so the correction must not jump.
    for last in np.flatnonzero(np.diff(motion.segments)):
        if np.linalg.cond(unit @ motion.matrices[last] @ np.linalg.inv(unit)) > _NEARLY_SINGULAR:
            loyalty[last : last + 2] = _PINNED
    return loyalty


def _basis(points: np.ndarray) -> np.ndarray:
    """(8, 3, 3) shifts, turn, zoom, shears and tilts, whose flows at `points` are orthonormal."""
    e = np.eye(9).reshape(3, 3, 3, 3)
    similar = [e[0, 2], e[1, 2], e[1, 0] - e[0, 1], e[0, 0] + e[1, 1]]
    plain = np.array([*similar, e[0, 1] + e[1, 0], e[0, 0] - e[1, 1], e[2, 0], e[2, 1]])
    moved = plain[..., :2] @ points.T + plain[..., 2:]
    flows = (moved[:, :2] - points.T * moved[:, 2:]).reshape(8, -1)
    # The small addition keeps a frame of one row or column solvable.
    factor = np.linalg.cholesky(flows @ flows.T / len(points) + 1e-12 * np.eye(8))
    return np.tensordot(np.linalg.inv(factor), plain, 1)


def _log(matrices: np.ndarray) -> np.ndarray:
    """Cayley's stand-in for the logarithm: quick, and a rigid map stays rigid on the way back."""
    return 2 * np.linalg.solve(matrices + _EYE, matrices - _EYE)


def _exp(changes: np.ndarray) -> np.ndarray:
    return np.linalg.solve(_EYE - changes / 2, _EYE + changes / 2)


def _roughness_bands(loyalty: np.ndarray, inner: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """(K, 3, T): for each stiffness, the form Σ loyalty·x² + stiffness·Σ (second difference)².

    `inner` tells which of the T − 2 second differences count.
    """
    bands, taps = np.zeros((3, len(loyalty))), (1, -2, 1)
    for first in range(3):
        for second in range(first, 3):
            bands[second - first, first : first + len(inner)] += taps[first] * taps[second] * inner
    forms = stiffness[:, None, None] * bands
    forms[:, 0] += loyalty
    return forms


def _nearest_within(wanted: np.ndarray, forms: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The (T, K) x nearest to `wanted`, by one form for each column, with `use @ x[t] < 1`.

    This is an interior-point method that starts from 0, so the limits hold wherever it stops.
    """
    count, size = wanted.shape
    hessian = np.zeros((2 * size + 1, count, size))
    hessian[::size] = forms.transpose(1, 2, 0)
    rows, columns = np.tril_indices(size)
    products = use[:, rows] * use[:, columns]
    x, slack = np.zeros_like(wanted), np.ones((count, len(use)))
    force = np.vdot(wanted, _times(forms, wanted)) / slack.size / slack
    for _ in range(_MAX_ROUNDS):
        system = hessian.copy()
        system[rows - columns, :, columns] += ((force / slack) @ products).T
        barrier = 0.2 * np.mean(force * slack) / slack
        descent = _times(forms, wanted - x) - barrier @ use
        try:
            step = linalg.solveh_banded(
                system.reshape(len(system), -1), descent.ravel(), lower=True, check_finite=False
            ).reshape(x.shape)
        except linalg.LinAlgError:
            break  # The limits are met as closely as rounding can tell.
        used = step @ use.T
        change = barrier - force + force * used / slack
        share = 0.99 / max(0.99, (used / slack).max(), (-change / force).max())
        x, slack, force = x + share * step, slack - share * used, force + share * change
        if np.abs(used).max() < 1e-5:
            break
    return x


def _times(forms: np.ndarray, x: np.ndarray) -> np.ndarray:
    product = forms[:, 0].T * x
    for lag in (1, 2):
        band = forms[:, lag, :-lag].T
        product[lag:] += band * x[:-lag]
        product[:-lag] += band * x[lag:]
    return product
