"""A calibration of colour channels, applied together with a film's drift."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, Offsets
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.wording import name_frames


def calibration_for(channels: Any, motion: Motion) -> Motion:
    """The checked `channels` of `stabilize`."""
    if isinstance(channels, str | os.PathLike):
        channels = Motion.load(channels)
    if not isinstance(channels, Motion) or channels.settings.along != "C":
        raise ValueError(
            "channels must be a motion that was estimated with along='C', or its file."
        )
    if motion.settings.along == "C":
        raise ValueError("The motion is itself one of channels. Leave out channels.")
    if channels.frame_shape != motion.frame_shape:
        raise ValueError(
            f"The channels were calibrated on pictures of the shape {channels.frame_shape}, and "
            f"these have {motion.frame_shape}. Calibrate with the same binning and region."
        )
    if len(lost := np.flatnonzero(~channels.usable | (channels.segments != 0))):
        raise ValueError(
            f"The calibration could not place the channel {name_frames(lost)}. Estimate it again, "
            "on beads that show in every channel."
        )
    if channels.deformation is not None and (motion.deformation is not None or motion.distortion):
        raise ValueError("Both the drift and the channels have a field. Estimate one without it.")
    return channels


def reach(channels: Motion) -> int:
    """The furthest that a point moves from one channel to another, in whole pixels."""
    corners = maps.project(channels.matrices, maps.grid(channels.frame_shape, 2))
    bend = channels.deformation
    extra = 0 if bend is None else bend.unit * np.abs(bend.controls).max()
    return math.ceil(np.ptp(corners, axis=0).max() + extra - 1e-6)


@dataclass(frozen=True)
class SameBend:
    """One entry of a bend, for every frame."""

    bend: Bend
    entry: int

    def to_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self.bend.to_frame(points, self.entry)

    def from_frame(self, points: np.ndarray, frames: ArrayLike) -> np.ndarray:
        return self.bend.from_frame(points, self.entry)

    def offsets(self, frame: int) -> Offsets:
        return self.bend.offsets(self.entry)
