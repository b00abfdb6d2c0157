"""The flow as a Vectors layer, which holds only the arrows of the frame on show."""

import weakref
from functools import partial

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Vectors

from napari_egomotion.files.opening import as_stack
from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.layers.following import FOLLOWERS, Update
from napari_egomotion.plugin.layers.layers import is_made_from, made_from, placement, show_only
from napari_egomotion.render.flow_arrows import WHOLE, Flow

_FLOW = "flow"


def show_flow(
    viewer: ViewerModel, source: Image, motion: Motion, component: str = WHOLE
) -> Vectors:
    """Draw the flow over `source` in place of its earlier flow, and bring that back into view."""
    flow, axes = (
        Flow(motion, component),
        as_stack(source, source.metadata.get("axes"), along=motion.settings.along).axes,
    )
    for earlier in list(viewer.layers):
        if _FLOW in earlier.metadata and is_made_from(earlier, source):
            viewer.layers.remove(earlier)
    gain = flow.gain()
    layer = Vectors(
        # An empty layer would show no colour in its controls.
        np.zeros((1, 2, source.ndim)),
        name=f"{source.name} {'flow' if component == WHOLE else component} ×{gain:g}",
        length=gain,
        edge_width=flow.spacing / 20,
        edge_color="yellow",
        vector_style="arrow",
        opacity=0.9,
        metadata=made_from(source) | {_FLOW: component, "applied_motion": motion},
        **placement(source),
    )
    viewer.add_layer(layer)
    FOLLOWERS[layer] = _Feeder(viewer, layer, flow, axes).follow
    show_only(viewer, source, source, layer)
    return layer


class _Feeder:
    """Gives the layer the arrows of each slice that comes into view, until it is deleted."""

    def __init__(self, viewer: ViewerModel, layer: Vectors, flow: Flow, axes: str) -> None:
        self._viewer, self._layer, self._flow = weakref.ref(viewer), layer, flow
        self._time, self._picture = axes.index("T"), [axes.index("Y"), axes.index("X")]
        self._slice: np.ndarray | None = None
        # napari holds bound methods only weakly, and nothing else holds this object.
        self._on_slide, self._on_removal = partial(self._feed), partial(self._leave)
        viewer.dims.events.point.connect(self._on_slide)
        layer.events.visible.connect(self._on_slide)
        viewer.layers.events.removed.connect(self._on_removal)
        self._feed()

    def follow(self, motion: Motion) -> Update:
        flow = Flow(motion, self._layer.metadata[_FLOW])

        def update(_: Vectors) -> None:
            self._flow, self._slice = flow, None
            self._feed()

        return update

    def _feed(self, *_: object) -> None:
        viewer = self._viewer()
        # napari does not slice a hidden layer, and then fails to colour it.
        if viewer is None or self._layer not in viewer.layers or not self._layer.visible:
            return
        position = np.round(self._layer.world_to_data(viewer.dims.point))
        position[self._picture] = 0
        if self._slice is not None and np.array_equal(position, self._slice):
            return
        self._slice = position
        arrows = self._flow.arrows(int(position[self._time]))
        vectors = np.zeros((len(arrows), 2, len(position)))
        vectors[:, 0] = position
        vectors[..., self._picture] = arrows
        # A frame without arrows would otherwise lose the colour that the user chose.
        if len(self._layer.data):
            self._colour = self._layer.edge_color[0]
        self._layer.data = vectors
        if len(vectors):
            self._layer.edge_color = self._colour

    def _leave(self, *_: object) -> None:
        viewer = self._viewer()
        if viewer is not None and self._layer not in viewer.layers:
            FOLLOWERS.pop(self._layer, None)
            viewer.dims.events.point.disconnect(self._on_slide)
            viewer.layers.events.removed.disconnect(self._on_removal)
