"""Between napari's layers and stacks: calibration in, and outputs that look like their source."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.save_guard import guard_saves
from napari_egomotion.stacks.stack import Stack, whereabouts

T = TypeVar("T")

# An output's metadata holds its source's id, which outlasts renaming, and the name that it had.
_SOURCE_ID, _SOURCE_NAME = "source_id", "source_layer"
LOOK = (
    "blending", "colormap", "contrast_limits", "gamma", "opacity", "interpolation2d",
    "interpolation3d", "rendering", "projection_mode", "rgb",
)  # fmt: skip
_CALIBRATION = ("scale", "rotate", "shear", "units", "axis_labels")


class Opened(NamedTuple):
    """How the reader came by a layer, which is `channel` of the `channels` layers that it gave."""

    paths: tuple[str, ...]
    position: int | str | None
    channel: int
    channels: int


def unproxied(thing: T) -> T:
    """The viewer or layer behind the proxy that napari gives plugins, so that `is` works."""
    return getattr(thing, "__wrapped__", thing)


def motion_of(layer: Layer | None) -> Motion | None:
    motion = None if layer is None else layer.metadata.get("motion")
    return motion if isinstance(motion, Motion) else None


def made_from(source: Layer) -> dict[str, str]:
    """The metadata that marks a layer as an output of `source`."""
    return {_SOURCE_ID: str(source.unique_id), _SOURCE_NAME: source.name}


def is_output(layer: Layer) -> bool:
    return _SOURCE_ID in layer.metadata


def is_made_from(layer: Layer, source: Layer) -> bool:
    return layer.metadata.get(_SOURCE_ID) == str(source.unique_id)


def source_of(viewer: ViewerModel, layer: Layer) -> Layer | None:
    """None if `layer` is no output, or if its source was deleted."""
    return next((other for other in viewer.layers if is_made_from(layer, other)), None)


def source_name(viewer: ViewerModel, layer: Layer) -> str:
    """The present or last known name of the layer's source. Any other layer gives its own."""
    source = source_of(viewer, layer)
    return layer.metadata.get(_SOURCE_NAME, layer.name) if source is None else source.name


def show_only(viewer: ViewerModel, source: Image, *shown: Layer) -> None:
    """Of `source` and its outputs, make these visible and hide the rest."""
    for layer in viewer.layers:
        if layer is source or is_made_from(layer, source):
            layer.visible = layer in shown


def image_options(stack: Stack) -> dict[str, Any]:
    """Arguments for `add_image(stack.data)`. Time counts frames, as the table does."""
    rgb = stack.axes.endswith("S") and stack.data.shape[-1] in (3, 4)
    axes = stack.axes[:-1] if rgb else stack.axes
    steps = dict(zip("YX", stack.pixel_size, strict=True)) if stack.pixel_size else {}
    if stack.z_step:
        steps["Z"] = stack.z_step
    starts = dict(zip("YX", whereabouts(stack).origin or (), strict=False))
    return {
        "rgb": rgb,
        "translate": [starts.get(letter, 0.0) for letter in axes],
        "scale": [steps.get(letter, 1.0) for letter in axes],
        "units": [stack.unit if stack.unit and letter in steps else "pixel" for letter in axes],
        "axis_labels": list(axes),
        "metadata": {"stack": stack},
    }


def placement(
    source: Image, origin: Mapping[int, float] | None = None, axes: list[int] | None = None
) -> dict[str, Any]:
    """Arguments for a layer that lies on `source`. `origin` and `axes` are as in `add_output`."""
    offset = np.zeros(source.ndim)
    for axis, start in (origin or {}).items():
        offset[axis] = start
    in_world = np.subtract(source.data_to_world(offset), source.data_to_world(0 * offset))
    whole = {
        "affine": source.affine.affine_matrix.copy(),
        "translate": source.translate + np.linalg.solve(source.affine.linear_matrix, in_world),
        **{key: getattr(source, key) for key in _CALIBRATION},
    }
    if axes is None:
        return whole
    homogeneous, shear = [*axes, source.ndim], np.eye(source.ndim)
    shear[np.triu_indices(source.ndim, 1)] = whole["shear"]
    listed = ("scale", "translate", "units", "axis_labels")
    return {
        "affine": whole["affine"][np.ix_(homogeneous, homogeneous)],
        "rotate": whole["rotate"][np.ix_(axes, axes)],
        "shear": shear[np.ix_(axes, axes)],
        **{key: [whole[key][axis] for axis in axes] for key in listed},
    }


def add_output(
    viewer: ViewerModel,
    source: Image,
    data: Any,
    *,
    name: str,
    origin: Mapping[int, float] | None = None,
    axes: list[int] | None = None,
    look: dict[str, Any] | None = None,
    metadata: dict[str, Any] | None = None,
    placed: dict[str, Any] | None = None,
) -> Image:
    """Add `data`, an array or a list of levels, with the calibration and look of `source`.

    `origin` gives, by axis number, where its first pixel lies in the pixels of `source`. `axes`
    are the source's axes that it has, by default all. `look` replaces the source's look, for data
    that is not a picture like it, and `placed` its `placement`.
    """
    guard_saves()
    layer = Image(
        data,
        name=name,
        multiscale=isinstance(data, list),
        metadata=made_from(source) | (metadata or {}),
        **(placed or placement(source, origin, axes)),
        **(look or {key: getattr(source, key) for key in LOOK}),
    )
    if look is None:
        layer.contrast_limits_range = source.contrast_limits_range
    viewer.add_layer(layer)
    return layer


def fit_view(viewer: ViewerModel) -> None:
    """A mosaic and its frames differ in size or unit, so among them the active layer is fitted."""
    viewer.fit_to_view()
    layer, units = viewer.layers.selection.active, {str(x.units[-1]) for x in viewer.layers}
    is_mixed = len(units) > 1 or any("mosaic" in x.metadata for x in viewer.layers)
    if layer is not None and is_mixed and viewer.dims.ndisplay == 2:
        # Given `layers`, `fit_to_view` fails on one with fewer axes than the viewer.
        corners = np.pad(layer.extent.world, ((0, 0), (viewer.dims.ndim - layer.ndim, 0)))
        low, high = corners[:, viewer.dims.displayed]
        viewer.scene.camera.center = tuple((low + high) / 2)
        viewer.scene.camera.zoom = 0.95 / np.max((high - low) / viewer.canvas.size)
