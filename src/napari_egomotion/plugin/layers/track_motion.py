"""The motion that keeps one track of a Tracks layer in the middle of a film."""

import numpy as np
from napari.layers import Image, Tracks

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.plugin.layers.overlay import overlay
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import Stack


def track_motion(tracks: Tracks, number: int, image: Image, stack: Stack) -> Motion:
    """Frames without a point are excluded, and lie between their neighbours."""
    points = tracks.data[tracks.data[:, 0] == number, 1:]
    if not len(points):
        low, high = tracks.data[:, 0].min(), tracks.data[:, 0].max()
        raise ValueError(
            f"{tracks.name} has no track {number}. Its numbers run from {low:g} to {high:g}."
        )
    lying = overlay(tracks, image, stack.axes, {})
    pixels = dict(zip(lying.axes, lying.to_pixels[:-1] @ maps.rays(points).T, strict=True))
    frames, first = np.unique(lying.frames(pixels["T"], len(stack)), return_index=True)
    every = np.arange(len(stack))
    x, y, z = (
        np.interp(every, frames, pixels[axis][first]) - (stack._sizes[axis] - 1) / 2
        if axis in pixels
        else 0.0 * every
        for axis in "XYZ"
    )
    return Motion(
        np.array([*map(maps.shift, x, y)]),
        stack.frame_shape,
        status=tuple(np.where(np.isin(every, frames), status.OK, status.EXCLUDED)),
        z_shifts=z,
        reference=int(frames[0]),
        settings=Settings(model="translation"),
        times=stack.times,
        pixel_size=stack.pixel_size,
        z_step=stack.z_step,
        unit=stack.unit,
    )
