"""A short film that no matrices hold: through a lens, or with rows that wobble in each frame."""

from dataclasses import dataclass, replace

import numpy as np
from scenes import picture
from scipy import ndimage

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Offsets
from napari_egomotion.motion import bending
from napari_egomotion.motion.motion import Motion

SHAPE = (96, 128)
STEPS = [(0, 0, 0), (7, -3, 2), (-6, 5, -2), (9, 6, 1), (-8, -6, 3)]
LENSES = {"barrel": (0.1, 0.02), "pincushion": (-0.08, 0.0), "wobble": (0.0, 0.0)}


class Wobble:
    """Each row is shifted along itself, differently in each frame."""

    def shifts(self, points, frames):
        along = 1.5 * np.sin(points[..., 1] / 7 + 2.0 * np.asarray(frames))
        return np.stack([along, np.zeros_like(along)], axis=-1)

    def to_frame(self, points, frames):
        return points + self.shifts(points, frames)

    def from_frame(self, points, frames):
        return points - self.shifts(points, frames)

    def offsets(self, frame):
        nodes = np.dstack(np.meshgrid([0.0, 1.0], np.arange(-1.0, SHAPE[0] + 1)))
        return Offsets(self.shifts(nodes, frame).astype(np.float32), (0.0, -1.0), (1.0, 1.0))


@dataclass
class BentFilm:
    kind: str
    motion: Motion
    scene: np.ndarray

    def in_scene(self, points, t):
        """(row, column) in frame t, to those of the straight reference frame."""
        points = np.asarray(points, float)[..., ::-1]
        if self.kind == "wobble":
            points = Wobble().from_frame(points, t)
        else:
            points = self.motion._lens.undistort(points)
        found = maps.project(np.linalg.inv(self.motion.matrices[t]), points.reshape(-1, 2))
        return found.reshape(points.shape)[..., ::-1]

    def scene_at(self, points):
        return ndimage.map_coordinates(self.scene, np.moveaxis(points + 60, -1, 0), order=1)

    def __post_init__(self):
        pixels = np.moveaxis(np.indices(SHAPE), 0, -1)
        views = [self.scene_at(self.in_scene(pixels, t)) for t in range(len(self.motion))]
        self.frames = np.array(views, np.float32)


def bent_film(kind, monkeypatch):
    motion = Motion(np.tile(np.eye(3), (len(STEPS), 1, 1)), SHAPE)
    for t, (x, y, turn) in enumerate(STEPS[1:], 1):
        motion = motion.corrected(t, shift_x=x, shift_y=y, rotation=turn)
    motion = replace(Motion(motion.matrices, SHAPE), distortion=LENSES[kind])
    if kind == "wobble":
        monkeypatch.setattr(bending, "LensBend", lambda _: Wobble())
    grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((256, 256)), 2.5)
    scene = 0.25 + ndimage.gaussian_filter(picture(side=256), 1.5) / 2 + 0.5 * grain
    return BentFilm(kind, motion, scene)
