"""The weight map, as a tint over its source."""

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils import Colormap

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.layers import add_output, motion_of, show_only
from napari_egomotion.render.weights import weight_maps
from napari_egomotion.stacks.stack import Stack

# Magenta is rare in footage, and noise alone leaves weights above the last but one stop.
_TINT = Colormap(
    [(1, 0, 1, 1), (1, 0, 1, 0.9), (1, 0, 1, 0), (1, 0, 1, 0)],
    controls=[0, 0.4, 0.8, 1],
    name="moved on its own",
)


def prepare_weights(stack: Stack, motion: Motion, mask: np.ndarray | None) -> da.Array:
    """The weights with the stack's axes but colour, alike on all slices and channels."""
    weights = weight_maps(stack, motion, mask)
    # The first frame loads or compiles the kernels, which would otherwise freeze the viewer.
    weights[motion.reference].compute()
    axes = stack.axes.replace("S", "") if stack.axes.endswith("S") else stack.axes
    weights = weights.transpose(["TYX".index(axis) for axis in axes if axis in "TYX"])
    spread = tuple(slice(None) if axis in "TYX" else None for axis in axes)
    return da.broadcast_to(weights[spread], stack.data.shape[: len(axes)])


def show_weights(viewer: ViewerModel, source: Image, weights: da.Array) -> None:
    """Add the weights over `source`, which they lie on, and bring that back into view."""
    if weights.ndim < source.ndim:  # Colours that napari shows on a slider.
        weights = da.broadcast_to(weights[..., None], (*weights.shape, source.data.shape[-1]))
    look = {"colormap": _TINT, "contrast_limits": (0, 1), "opacity": 0.7, "rgb": False}
    name, held = f"{source.name} weights", {"applied_motion": motion_of(source)}
    layer = add_output(viewer, source, weights, name=name, look=look, metadata=held)
    show_only(viewer, source, source, layer)
