"""What every task needs to know to measure frames in the same way."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.tasks.shared import Shared
from napari_egomotion.solver.engines.selection import Engine, get_engine
from napari_egomotion.solver.pair import within
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template


class Setup(Shared):
    def __init__(self, settings: Settings, shape: maps.Shape, aspect: float) -> None:
        name = "rigid" if settings.model == "rigid3d" else settings.matrix_model
        self.settings = replace(settings, model=name, control_points=None)
        self.shape, self.aspect = shape, aspect
        self.model = MotionModel(name, shape, aspect)
        #: True where to look, in every frame.
        self.sensor_mask: np.ndarray | None = None
        #: The number of a frame that all others are compared with.
        self.anchor: int | None = None

    @property
    def engine(self) -> Engine:
        return get_engine(self.settings.engine)

    def picture(self, plane: np.ndarray, region: np.ndarray | None = None) -> Picture:
        """Of the whole plane, or of the part of it where `region` is True."""
        mask = self.sensor_mask
        if region is not None:
            mask = region if mask is None else region & mask
        return Picture(plane, self.engine, mask)

    def template(self, picture: Picture, region: np.ndarray | None = None) -> Template:
        if region is not None:
            picture = self.picture(picture.plane, region)
        return Template(picture, self.settings.model, self.aspect)

    def allows(self, start: np.ndarray, steps: int) -> Callable[[np.ndarray], bool]:
        """The test of `max_shift`, for a frame that comes `steps` after the one at `start`."""
        if self.settings.max_shift is None:
            return lambda matrix: True
        limit = self.settings.max_shift * max(abs(steps), 1)
        return partial(within, start=start, point=maps.centre(self.shape), limit=limit)
