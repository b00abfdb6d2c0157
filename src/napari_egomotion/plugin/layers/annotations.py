"""Labels, Points, Shapes and Tracks, carried to a stabilized layer and back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import lifted, shift
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.following import FOLLOWERS, Restabilizer, Update
from napari_egomotion.plugin.layers.layers import made_from, source_of
from napari_egomotion.plugin.layers.outlines import moved_outlines
from napari_egomotion.plugin.layers.overlay import Overlay, overlay
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.resampling.labels import move_labels
from napari_egomotion.render.resampling.volumes import has_slices, moved_volumes, slices_per_step
from napari_egomotion.render.stabilize import first_pixel
from napari_egomotion.stacks.arrays import wrap_array
from napari_egomotion.stacks.stack import Stack, axis_sizes

ANNOTATIONS = (Labels, Points, Shapes, Tracks)
#: How many a layer without a time axis may grow to. napari builds a mesh for each shape.
_MOST_COPIES = {"points": 10_000_000, "shapes": 50_000}
_PER_ITEM = (
    "size", "symbol", "shown", "border_width", "border_color", "face_color", "edge_color",
    "edge_width", "z_index",
)  # fmt: skip
_MOST_LABEL_PIXELS = 2**31


def stabilized_layer(viewer: ViewerModel, wanted: Callable[[Layer], bool]) -> Image | None:
    """The topmost of the wanted stabilized layers, and a visible one if there is any."""
    found = [x for x in viewer.layers if isinstance(FOLLOWERS.get(x), Restabilizer)]
    return max(filter(wanted, reversed(found)), key=lambda layer: layer.visible, default=None)


def show_annotations(viewer: ViewerModel, layer: Layer, stabilized: Image, back: bool) -> Layer:
    """Add a copy of `layer` that lies on `stabilized` or, going `back`, on its original."""
    maker = FOLLOWERS[stabilized]
    assert isinstance(maker, Restabilizer)
    motion, options, stack = stabilized.metadata["applied_motion"], maker.geometry, maker.stack
    if layer.metadata.get("view") == (view := "original" if back else "stabilized"):
        raise ValueError(f"{layer.name} already lies on the {view} stack. Choose another layer.")
    applied = correction(motion, **options)
    lying = overlay(layer, stabilized, stack.axes, first_pixel(stack, motion, applied))
    if "Z" in lying.axes:
        # As in `stabilize`, the shifts count the slices of the stack that was measured.
        lying.to_pixels[lying.axes.index("Z")] /= slices_per_step(stack, motion)
    _, state, kind = layer.as_layer_data_tuple()
    for key in ("rotate", "shear", "properties", "property_choices", "multiscale"):
        state.pop(key, None)
    state |= lying.placement()
    state |= {"name": f"{layer.name} {view}", "visible": True}
    state["metadata"] = made_from(layer) | {"applied_motion": motion, "view": view}
    if "features" in state:
        state["features"] = state["features"].copy()

    follower: Callable[[Motion], Update]
    if isinstance(layer, Labels):
        moving = _MovingLabels(layer, lying, stack, options, back)
        data, placement = moving.under(motion, applied)
        result = Layer.create(data, state | placement | {"cache": False}, kind)
        follower = moving.follow
    else:
        _repeat_looks(state, kind, len(layer.data), lying)
        data = _moved_data(layer, state, lying, applied, back)
        result = Layer.create(data, state, kind)
        follower = _MovingVertices(lying, options, applied, back).follow
    # What was traced on a frame and taken back lies on the original's pixels, whatever the motion.
    if lying.gained or not back:
        FOLLOWERS[result] = follower
    viewer.add_layer(result)
    layer.visible = False
    _switch_view(viewer, motion, options, back)
    return result


def _switch_view(viewer: ViewerModel, motion: Motion, options: dict[str, Any], back: bool) -> None:
    """Show each channel in the view that the annotations have moved to."""
    channels = {
        source_of(viewer, layer): layer
        for layer in viewer.layers
        if getattr(FOLLOWERS.get(layer), "geometry", None) == options
        and layer.metadata["applied_motion"] is motion
    }
    for source, stabilized in channels.items():
        if source is not None and (stabilized.visible or source.visible):
            source.visible, stabilized.visible = back, not back


def _repeat_looks(state: dict[str, Any], kind: str, count: int, lying: Overlay) -> None:
    """Give each copy the look and the features of its original."""
    if "ndim" in state:
        state["ndim"] = len(lying.axes)
    if not count:
        for key in (*_PER_ITEM, "shape_type"):
            state.pop(key, None)
    if not (lying.gained and count):
        return
    copies = math.prod(lying.gained)
    if copies * count > _MOST_COPIES[kind]:
        raise ValueError(
            f"{lying.name} has no time axis, and a copy on each picture would make "
            f"{copies * count:,} {kind}, more than {_MOST_COPIES[kind]:,}. Use Labels instead."
        )
    items = np.tile(np.arange(count), copies)
    state["features"] = state["features"].iloc[items].reset_index(drop=True)
    for key in state.keys() & _PER_ITEM:
        values = np.asarray(state[key])[items]
        state[key] = values.tolist() if isinstance(state[key], list) else values
    text = state["text"]
    if text["string"].get("encoding_type") == "ManualStringEncoding":
        text["string"]["array"] = np.asarray(text["string"]["array"])[items]
    if np.ndim(text["translation"]) and np.size(text["translation"]) > 1:
        text["translation"] = np.append(np.zeros(len(lying.gained)), text["translation"])


def _moved_data(
    layer: Layer, state: dict[str, Any], lying: Overlay, applied: Correction, back: bool
) -> Any:
    move = partial(lying.moved, applied=applied, back=back)
    if isinstance(layer, Tracks):
        return np.column_stack([layer.data[:, 0], move(layer.data[:, 1:])])
    if isinstance(layer, Shapes):
        state.pop("shape_type", None)
        copies = zip(*map(lying.repeated, layer.data), strict=True)
        outlines = [pair for copy in copies for pair in zip(copy, layer.shape_type, strict=True)]
        return moved_outlines(outlines, move, lying.bending(applied))
    return move(lying.repeated(layer.data).reshape(-1, len(lying.axes)))


class _MovingVertices:
    """Moves what the layer holds now, so whatever a user has added or dragged since is kept."""

    def __init__(
        self, lying: Overlay, options: dict[str, Any], applied: Correction, back: bool
    ) -> None:
        self._lying, self._options, self._applied, self._back = lying, options, applied, back

    def follow(self, motion: Motion) -> Update:
        return partial(self._update, correction(motion, **self._options))

    def _update(self, applied: Correction, layer: Layer) -> None:
        def move(coordinates: np.ndarray) -> np.ndarray:
            undone = self._lying.moved(coordinates, self._applied, not self._back)
            return self._lying.moved(undone, applied, self._back)

        if isinstance(layer, Tracks):
            # New data wipes these.
            kept = {key: getattr(layer, key) for key in ("features", "graph", "color_by")}
            data = np.column_stack([layer.data[:, 0], move(layer.data[:, 1:])])
            layer.color_by, layer.data = "track_id", data
            for key, value in kept.items():
                setattr(layer, key, value)
        elif isinstance(layer, Shapes):
            outlines = list(zip(layer.data, layer.shape_type, strict=True))
            layer.data = moved_outlines(outlines, move, self._lying.bending(applied))
        else:
            layer.data = move(layer.data)
        self._applied = applied


class _MovingLabels:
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
        depth = axis_sizes(stack)["Z"]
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
