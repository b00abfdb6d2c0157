"""napari's time slider, counted in the frames of one layer."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer


class Clock:
    """Holds under any scale or offset of time, and beside layers with more axes."""

    def __init__(self, viewer: ViewerModel, layer: Layer, time_axis: int) -> None:
        self._dims, self._layer = viewer.dims, layer
        # napari lines layers up by their last axes.
        self._axis = time_axis - layer.ndim

    @property
    def frame(self) -> int:
        """The frame on show. It lies outside the stack where another layer is longer."""
        return int(np.round(self._layer.world_to_data(self._dims.point)[self._axis]))

    def go_to(self, frame: int) -> None:
        if frame != self.frame:
            position = np.array(self._layer.world_to_data(self._dims.point), dtype=float)
            position[self._axis] = frame
            time = self._layer.data_to_world(position)[self._axis]
            self._dims.set_point(self._dims.ndim + self._axis, time)
