"""Whether the film contradicts the field of view that it was measured with."""

from collections.abc import Sequence

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.motion.camera_path import runs_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.camera.camera_step import CameraStep
from napari_egomotion.solver.camera.reconstruction import Focal

#: No window knows the focal length's logarithm better than this, whatever its own error says.
_SUREST = 0.02
#: The logarithms that are tried for a camera that only turns.
_EXCESSES = np.linspace(-1.5, 1.5, 151)
#: So many pairs of views are tried, which must be at least this many pixels from being turns.
_VIEWS, _CLEAR = 16, 1.0
#: Another focal length must bring them so many times nearer.
_BETTER = 10


def suited_focal(motion: Motion, steps: Sequence[CameraStep], lens: np.ndarray) -> Focal | None:
    """Self-calibration: from bundle adjustment, or else from a camera that only turns."""
    windows = [step.focal for step in steps if step.focal]
    return _pooled(windows) if windows else _of_turns(motion, lens)


def fov_advice(motion: Motion, steps: Sequence[CameraStep], focal: Focal) -> str:
    """The warning, or an empty string."""
    if not focal.contradicts:
        return ""
    assert motion.fov is not None
    fov = focal.fov(motion.fov)
    remedy = "Pass" if any(step.focal for step in steps) else "If the camera only turned, pass"
    return (
        f"The film suits a field of view of about {fov:.0f}°, not {motion.fov:.0f}°, so the poses "
        f"may show turns and travel that did not happen. {remedy} fov={fov:.0f}. A lens that "
        "zooms or distorts can have the same effect."
    )


def _pooled(windows: Sequence[Focal]) -> Focal:
    """The weighted median. Windows in which the camera hardly turns say little."""
    excess, errors = np.array(windows).T
    middle = np.quantile(excess, 0.5, weights=1 / (errors**2 + _SUREST**2), method="inverted_cdf")
    return Focal(float(middle), float(np.sum(1 / (errors**2 + 1e-12)) ** -0.5))


def _of_turns(motion: Motion, lens: np.ndarray) -> Focal | None:
    """The focal length with which the matrices are mere turns, if the given one is far from it."""
    run = max((run[motion.usable[run]] for run, _ in runs_of(motion, motion.segments)), key=len)
    if len(run) < 2:
        return None
    # From each of a few frames to the last one that still shows most of it.
    views = []
    for start in range(0, len(run) - 1, -(-len(run) // _VIEWS)):
        later = motion.matrices[run[start + 1 :]] @ np.linalg.inv(motion.matrices[run[start]])
        near = (maps.overlap(later, motion.frame_shape) > 0.6).cumprod().sum()
        views.append(later[max(near - 1, 0)])

    def miss(excess: float) -> float:
        K = lens @ np.diag([np.exp(excess), np.exp(excess), 1])
        turns = planes.nearest_turns(np.linalg.solve(K, views @ K))
        return float(
            maps.distance(K @ turns @ np.linalg.inv(K), np.array(views), motion.frame_shape).mean()
        )

    if not (given := miss(0)) > _CLEAR:
        return None
    misses = np.array([miss(excess) for excess in _EXCESSES])
    best = int(misses.argmin())
    # Travel along a wall is a turn with an endless focal length.
    is_clear = 0 < best < len(misses) - 1 and _BETTER * misses[best] < given
    return Focal(float(_EXCESSES[best]), 0.0) if is_clear else None
