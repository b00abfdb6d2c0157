"""The button that shows the camera's path, with its cameras, in napari's 3-D view."""

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer, Vectors
from qtpy.QtWidgets import QPushButton

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.table import shows_camera
from napari_egomotion.motion.value import aspect_of, path_of
from napari_egomotion.plugin.layers.subject import Subject

_MOST_CAMERAS = 24
#: A camera's length, as a share of the path's extent. That counts as at least so many scene depths.
_CAMERA, _LEAST_EXTENT = 0.08, 0.01
#: From the world's (x, y, z) to napari's axes, of which the first points at the viewer.
_TO_LAYER = np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]])
#: The view starts from behind the reference camera, above it and to its right.
_VIEW, _UP = (-1.0, 0.7, -0.5), (0.0, -1.0, 0.0)


def _frusta(motion: Motion, frames: np.ndarray, length: float) -> np.ndarray:
    """(frames, 10, 2, 3): the ends of each camera's lines. A gable marks the picture's top."""
    assert motion.fov is not None
    rows, columns = motion.frame_shape
    x = np.tan(np.radians(motion.fov) / 2)
    y = x * rows / columns / aspect_of(motion)
    corners = [(0, 0, 0), (-x, -y, 1), (x, -y, 1), (x, y, 1), (-x, y, 1), (0, -1.6 * y, 1)]
    lines = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1), (1, 5), (5, 2)]
    ends, poses = length / max(x, y, 1) * np.array(corners)[lines], motion.poses[frames]
    return np.einsum("tij,nej->tnei", poses[:, :3, :3], ends) + poses[:, None, None, :3, 3]


def _vectors(lines: np.ndarray) -> np.ndarray:
    start, end = (lines.reshape(-1, 2, 3) @ _TO_LAYER.T).swapaxes(0, 1)
    return np.stack([start, end - start], axis=1)


class PathButton(QPushButton):
    """While it is down the other layers are hidden, since napari would load a film as a volume."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__("Show path")
        self.setToolTip("Show the path and its cameras in 3-D. Click a row to light up its camera.")
        self.setCheckable(True)
        self._viewer, self._frame = viewer, 0
        self._subject: Subject | None = None
        self._layers: list[Vectors] = []
        self._hidden: list[Layer] = []
        self.toggled.connect(lambda is_on: self._enter() if is_on else self._leave())

    def show_subject(self, subject: Subject | None) -> None:
        if not (subject and self._subject and subject.motion is self._subject.motion):
            self.turn_off()
        self._subject = subject
        self.setVisible(subject is not None and shows_camera(subject.motion))
        if not all(layer in self._viewer.layers for layer in self._layers):
            self.turn_off()

    def show_frame(self, frame: int) -> None:
        self._frame = frame
        if not (self._layers and self._subject):
            return
        if frame in self._scene:
            lines = _frusta(self._subject.motion, np.array([frame]), self._length)
            self._layers[-1].data = _vectors(lines)
        else:
            # After a cut, the world starts again.
            self._leave()
            self._enter()

    def turn_off(self) -> None:
        self.setChecked(False)

    def follow_display(self) -> None:
        if self._viewer.dims.ndisplay == 2:
            self.turn_off()

    def _enter(self) -> None:
        assert self._subject is not None
        viewer, motion, name = self._viewer, self._subject.motion, self._subject.name
        scenes, frame = path_of(motion).scenes, min(self._frame, len(motion) - 1)
        self._scene = np.flatnonzero(scenes == scenes[frame])
        shown = self._scene[motion.usable[self._scene] | (self._scene == frame)]
        places = motion.poses[shown, :3, 3]
        extent = max(float(np.ptp(places, axis=0).max()), _LEAST_EXTENT)
        self._length = _CAMERA * extent
        some = shown[:: -(-len(shown) // _MOST_CAMERAS)]
        path = np.stack([places, np.vstack([places[1:], places[-1:]])], axis=1)
        cameras = _frusta(motion, some, self._length)
        self._hidden = [layer for layer in viewer.layers if layer.visible]
        for layer in self._hidden:
            layer.visible = False
        # Hidden layers still count in napari's range of depths, so the path is as large as they.
        scale = [float(np.ptp(viewer.layers.extent.world[:, -2:], axis=0).max()) / extent] * 3
        active, layers = viewer.layers.selection.active, []
        for part, lines, frames, width in (
            ("path", path, shown, 1 / 12),
            ("cameras", cameras, some.repeat(cameras.shape[1]), 1 / 25),
            ("camera", _frusta(motion, np.array([frame]), self._length), None, 1 / 10),
        ):
            layers.append(
                Vectors(
                    _vectors(lines),
                    name=f"{name} {part}",
                    features=None if frames is None else {"frame": frames.astype(float)},
                    edge_color="red" if frames is None else "frame",
                    edge_colormap="cool" if len(shown) > 1 else "gray",
                    edge_width=width * self._length,
                    vector_style="line",
                    opacity=1.0,
                    scale=scale,
                    units=("pixel", *self._subject.layer.units[-2:]),
                )
            )
        viewer.dims.ndisplay = 3
        viewer.layers.extend(layers)
        viewer.layers.selection.active, self._layers = active, layers
        self._frame = frame
        low, high = layers[1].extent.world
        camera = viewer.scene.camera
        camera.set_view_direction(_VIEW, _UP)
        camera.center = tuple((low + high) / 2)
        camera.zoom = 0.95 * min(viewer.canvas.size) / float(np.linalg.norm(high - low))

    def _leave(self) -> None:
        viewer, frame, layers, self._layers = self._viewer, self._frame, self._layers, []
        for layer in layers:
            if layer in viewer.layers:
                viewer.layers.remove(layer)
        viewer.dims.ndisplay = 2
        for other in self._hidden:
            other.visible = True
        self._hidden = []
        # The path's depth lay along the time slider.
        if self._subject and self._subject.clock and self._subject.image in viewer.layers:
            self._subject.clock.go_to(frame)
        viewer.fit_to_view()
