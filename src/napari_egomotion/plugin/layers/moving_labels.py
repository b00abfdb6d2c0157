"""A Labels layer's data, moved to a stabilized layer or back as it is read."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Labels

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import project_ahead
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import lifted, shift
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.following import Update
from napari_egomotion.plugin.layers.overlay import Overlay
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.resampling.labels import move_labels
from napari_egomotion.render.resampling.volumes import has_slices, moved_volumes, slices_per_step
from napari_egomotion.stacks.arrays import wrap_array
from napari_egomotion.stacks.stack import Stack

_MOST_LABEL_PIXELS = 2**31


class MovingLabels:
    """The result has the labels' own resolution, and covers the picture that it lies on."""

    def __init__(
        self, layer: Labels, lying: Overlay, stack: Stack, options: dict[str, Any], back: bool
    ) -> None:
        self._lying, self._stack, self._options, self._back = lying, stack, options, back
        data = layer.data[0] if layer.multiscale else layer.data
        if isinstance(data, np.ndarray):
            # Views, so that what is painted on the original later shows here too.
            data = wrap_array(np.broadcast_to(data, (*lying.gained, *data.shape)), lying.axes)
        else:
            data = data if isinstance(data, da.Array) else da.from_array(data, name=False)
            chunks = (*[1] * len(lying.gained), *data.chunks)
            data = da.broadcast_to(data, (*lying.gained, *data.shape), chunks=chunks)
        self._data = data

    def under(self, motion: Motion, applied: Correction) -> tuple[da.Array, dict[str, Any]]:
        """The moved labels, and the placement of their layer."""
        axes, to_pixels = self._lying.axes, self._lying.to_pixels
        t, x, y = map(axes.index, "TXY")
        times = np.arange(self._data.shape[t]) * to_pixels[t, t] + to_pixels[t, -1]
        frames = self._lying.frames(times, len(motion))
        plane = to_pixels[np.ix_([x, y, -1], [x, y, -1])]
        matrices = applied.matrices[frames] @ maps.shift(-applied.origin[1], -applied.origin[0])
        origin, shape = applied.origin, applied.shape
        if self._back:
            matrices = np.linalg.inv(matrices)
            origin, shape = (0, 0), motion.frame_shape
        edges = maps.grid((shape[0] + 1, shape[1] + 1), 2) + origin[::-1] - 0.5
        corners = maps.project(np.linalg.inv(plane), edges).round(6)
        start = np.ceil(corners.min(axis=0))
        columns, rows = (np.ceil(corners.max(axis=0)) - start).clip(1).astype(int).tolist()
        if rows * columns > _MOST_LABEL_PIXELS:
            raise ValueError(
                f"At the scale of {self._lying.name}, the picture is {columns:,} × {rows:,} "
                "pixels, which is too large. Check that layer's scale against the image's."
            )
        onto, off = plane @ maps.shift(*start), np.linalg.inv(plane)
        moves = (
            off @ matrices @ onto
            if applied._bend is None
            else partial(_through_bend, applied, frames, onto, off, self._back)
        )
        offset = np.zeros(len(axes))
        offset[[x, y]] = start
        if "Z" not in axes:
            return move_labels(self._data, axes, moves, (rows, columns)), self._lying.placement(
                offset
            )
        z, depth = axes.index("Z"), self._data.shape[axes.index("Z")]
        if applied._z_growth and has_slices(self._stack):
            offset[z], depth = self._slices(motion, applied)
        labels = Stack(self._data, axes)
        if applied._tilt:
            space = to_pixels[np.ix_([x, y, z, -1], [x, y, z, -1])]
            first = np.array([*applied.origin[::-1], applied._z_origin])
            whole = applied._volume_matrices[frames] @ shift(-first)
            whole = np.linalg.inv(whole) if self._back else whole
            whole = np.linalg.inv(space) @ whole @ space @ shift(offset[[x, y, z]])
            moved = moved_volumes(
                labels, [*map(Transform, whole)], (depth, rows, columns), "nearest"
            )
        else:
            # Only a shift is left along Z, whatever a homography or a bend does to the slices.
            steps = (applied.z_shifts[frames] - applied._z_origin) / to_pixels[z, z]
            steps = offset[z] + (-steps if self._back else steps)
            along = [Transform(lifted(np.eye(3), step)) for step in steps]
            level = moved_volumes(labels, along, (depth, *labels.frame_shape), "nearest")
            moved = move_labels(level, axes, moves, (rows, columns))
        return moved, self._lying.placement(offset)

    def _slices(self, motion: Motion, applied: Correction) -> tuple[int, int]:
        """The first of the labels' slices that lie on the picture, and their number."""
        stack, z, to_pixels = self._stack, self._lying.axes.index("Z"), self._lying.to_pixels
        depth = stack._sizes["Z"]
        edges = np.array([-0.5, depth - 0.5]) / slices_per_step(stack, motion)
        if not self._back:
            edges += applied._z_origin, applied._z_origin + applied._z_growth
        first, stop = np.sort(np.ceil(((edges - to_pixels[z, -1]) / to_pixels[z, z]).round(6)))
        return int(first), max(int(stop - first), 1)

    def follow(self, motion: Motion) -> Update:
        data, placement = self.under(motion, correction(motion, **self._options))

        def update(layer: Labels) -> None:
            layer.data = data
            layer.translate, layer.affine = placement["translate"], placement["affine"]

        return update


def _through_bend(
    applied: Correction,
    frames: np.ndarray,
    onto: np.ndarray,
    off: np.ndarray,
    back: bool,
    t: int,
    points: np.ndarray,
) -> np.ndarray:
    """`onto` maps the result to the picture's pixels, and `off` those to the labels."""
    pixels = project_ahead(onto, points)[..., ::-1]
    if back:
        places = applied.to_stabilized(pixels, frames[t]) + applied.origin
    else:
        places = applied.to_source(pixels - applied.origin, frames[t])
    return project_ahead(off, places[..., ::-1])
