"""The optical flow that a motion causes, as arrows on a thin grid, made one frame at a time."""

from collections.abc import Callable

import numpy as np

from napari_egomotion.choices import check_choice
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import from_frame, to_frame
from napari_egomotion.geometry.camera import CameraMotion, intrinsics
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import aspect_of

WHOLE, DEFORMATION = "whole", "deformation"
#: The parts of a camera's step. Each is the motion with the other parameters at zero.
PARTS: dict[str, Callable[[CameraMotion], CameraMotion]] = {
    "translation": lambda step: CameraMotion(A=step.A, B=step.B, C=step.C),
    "rotation": lambda step: CameraMotion(step.theta, step.alpha, step.beta),
    "projective part": lambda step: step.split()[0],
    "similarity": lambda step: step.split()[1],
    "shift": lambda step: CameraMotion(A=step.A, B=step.B),
    "zoom": lambda step: CameraMotion(C=step.C),
    "roll": lambda step: CameraMotion(beta=step.beta),
}
COMPONENTS = WHOLE, *PARTS, DEFORMATION
_ARROWS_ALONG = 16
_SAMPLED_FRAMES = 50
# Beyond this, the arrows of a still camera would show only the error of the estimate.
_LARGEST_GAIN = 100


class Flow:
    """The flow from each frame's predecessor to it: whole, or one of `PARTS`.

    The whole flow is that of `motion.matrices`, through any bend. The parts are those of
    `motion.camera`, for a scene at one depth, so they need a field of view. `DEFORMATION` is each
    frame's own field: from where its matrix puts a point to where that lies.
    """

    def __init__(self, motion: Motion, component: str = WHOLE) -> None:
        check_choice("component", component, COMPONENTS)
        self._is_field = component == DEFORMATION
        self._motion, self._part = motion, PARTS.get(component)
        self._bend = bend_of(motion)
        if self._part:
            if motion.fov is None:
                raise ValueError("The parts of the flow need a motion with a field of view.")
            self._lens = intrinsics(motion.frame_shape, motion.fov, aspect_of(motion))
        usable = motion.usable
        self._measured = np.r_[False, usable[1:] & usable[:-1] & (np.diff(motion.segments) == 0)]
        if self._is_field:
            self._measured = usable
        #: The distance between arrows, in pixels.
        self.spacing = max(motion.frame_shape) / _ARROWS_ALONG
        counts = np.maximum(np.round(np.divide(motion.frame_shape, self.spacing)), 1).astype(int)
        cells = np.indices(tuple(counts)).reshape(2, -1).T
        self._points = ((cells + 0.5) * motion.frame_shape / counts - 0.5)[:, ::-1]

    def arrows(self, frame: int) -> np.ndarray:
        """(N, 2, 2): each arrow's start and its length, as (row, column) in pixels.

        A frame has none if the step to it was not measured.
        """
        if frame not in range(len(self._motion)) or not self._measured[frame]:
            return np.empty((0, 2, 2))
        if self._is_field:
            return self._to(to_frame(self._bend, self._points, frame))
        if self._part:
            psi = self._part(self._motion.camera(frame - 1, frame)).psi
            step = self._lens @ psi @ np.linalg.inv(self._lens)
        else:
            before, after = self._motion.matrices[frame - 1 : frame + 1]
            step = after @ np.linalg.inv(before)
        straight = from_frame(self._bend, self._points, frame - 1)
        # A part of the camera's step has no share in how the bend changed.
        return self._to(
            to_frame(self._bend, maps.project(step, straight), frame - bool(self._part))
        )

    def _to(self, ends: np.ndarray) -> np.ndarray:
        return np.stack([self._points, ends - self._points], axis=1)[..., ::-1]

    def gain(self) -> float:
        """A round factor that makes all but the longest arrows fit between their neighbours."""
        frames = np.flatnonzero(self._measured)
        if not len(frames):
            return 1.0
        sampled = frames[:: -(-len(frames) // _SAMPLED_FRAMES)]
        lengths = np.linalg.norm([self.arrows(int(frame))[:, 1] for frame in sampled], axis=-1)
        fitting = self.spacing / max(np.quantile(lengths, 0.8), self.spacing / _LARGEST_GAIN)
        decade = 10.0 ** np.floor(np.log10(fitting))
        return float(decade * max(digit for digit in (1, 2, 5) if digit <= fitting / decade + 1e-9))
