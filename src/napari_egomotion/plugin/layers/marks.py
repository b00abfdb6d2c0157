"""What a Shapes or Labels layer marks, in the pixels of an Image layer."""

from abc import ABC, abstractmethod

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from skimage import draw, transform

from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.layers.outlines import ellipse_outline
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack


class Marks(ABC):
    """Made on the main thread, and read on any. Marks on all slices and channels count."""

    def __init__(self, layer: Layer, image: Image, stack: Stack) -> None:
        self.name, self._shape = layer.name, stack.frame_shape
        # napari lines layers up by their last axes, so axes are counted from the end.
        self._time, *self._plane = (stack.axes.index(axis) - image.ndim for axis in "TYX")
        if layer.ndim < -min(self._plane):
            raise ValueError(f"The mask {self.name} lacks the rows or columns of {image.name}.")
        self._has_time = layer.ndim >= -self._time
        self._linear, self._offset = _into_image(layer, image)

    @abstractmethod
    def frames(self, progress: Progress) -> list[int | None]:
        """For each piece of the drawing, its frame, or None if the layer has no time axis."""

    @abstractmethod
    def draw(self, pieces: list[int], progress: Progress) -> np.ndarray:
        """True where any of these pieces lies, which are counted as `frames` lists them."""

    def _frame_at(self, point: np.ndarray) -> int | None:
        return round((self._linear @ point + self._offset)[self._time]) if self._has_time else None


class ShapeMarks(Marks):
    """Each shape is a piece."""

    def __init__(self, layer: Shapes, image: Image, stack: Stack) -> None:
        super().__init__(layer, image, stack)
        if {"line", "path"} & set(layer.shape_type):
            raise ValueError(
                f"The mask {self.name} holds a line, which has no area. Delete it, and draw "
                "rectangles, ellipses or polygons."
            )
        self._outlines = [
            ellipse_outline(corners) if kind == "ellipse" else np.array(corners, float)
            for corners, kind in zip(layer.data, layer.shape_type, strict=True)
        ]

    def frames(self, progress: Progress) -> list[int | None]:
        return [self._frame_at(outline[0]) for outline in self._outlines]

    def draw(self, pieces: list[int], progress: Progress) -> np.ndarray:
        marked = np.zeros(self._shape, bool)
        for piece in pieces:
            progress(0, 0)
            outline = self._outlines[piece] @ self._linear.T + self._offset
            marked |= draw.polygon2mask(self._shape, outline[:, self._plane])
        return marked


class LabelMarks(Marks):
    """Each time point with any label but 0 is a piece."""

    def __init__(self, layer: Labels, image: Image, stack: Stack) -> None:
        super().__init__(layer, image, stack)
        self._data = layer.data[0] if layer.multiscale else layer.data
        self._ndim = layer.ndim
        self._painted: list[int] = []

    def frames(self, progress: Progress) -> list[int | None]:
        self._painted = []
        for index in range(self._data.shape[self._time] if self._has_time else 1):
            progress(0, 0)
            if self._picture(index).any():
                self._painted.append(index)
        along = np.eye(self._ndim)[self._time if self._has_time else 0]
        return [self._frame_at(index * along) for index in self._painted]

    def draw(self, pieces: list[int], progress: Progress) -> np.ndarray:
        marked = np.zeros([self._data.shape[axis] for axis in self._plane], bool)
        for piece in pieces:
            progress(0, 0)
            marked |= self._picture(self._painted[piece])
        xy = self._plane[::-1]
        forward = np.eye(3)
        forward[:2, :2], forward[:2, 2] = self._linear[np.ix_(xy, xy)], self._offset[xy]
        return transform.warp(marked, np.linalg.inv(forward), output_shape=self._shape, order=0) > 0

    def _picture(self, index: int) -> np.ndarray:
        where = [slice(None)] * self._ndim
        if self._has_time:
            where[self._time] = slice(index, index + 1)
        labels = np.moveaxis(computed(self._data[tuple(where)]), self._plane, (-2, -1))
        return np.asarray(labels.any(axis=tuple(range(self._ndim - 2))))


def _into_image(layer: Layer, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The linear part and the offset of the map from the layer's data to the image's."""
    shared = min(layer.ndim, image.ndim)
    # napari draws a layer in nanometres to scale beside one in micrometres.
    factors = [
        (1 * own).to(other).magnitude if own.is_compatible_with(other) else 1
        for own, other in zip(layer.units[-shared:], image.units[-shared:], strict=True)
    ]
    mapped = []
    for point in np.eye(layer.ndim + 1, layer.ndim, -1):
        world = np.zeros(image.ndim)
        world[-shared:] = np.multiply(layer.data_to_world(point)[-shared:], factors)
        mapped.append(image.world_to_data(world))
    offset, *ends = np.array(mapped, float)
    return (np.array(ends) - offset).T, offset
