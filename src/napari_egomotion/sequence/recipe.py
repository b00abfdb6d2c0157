"""What every task needs to know to measure frames in the same way."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.settings import Settings
from napari_egomotion.solver.engine import get_engine
from napari_egomotion.solver.pair import within
from napari_egomotion.solver.picture import Picture
from napari_egomotion.solver.template import Template


class Recipe:
    def __init__(self, settings: Settings, shape: maps.Shape, aspect: float) -> None:
        self.settings, self.shape, self.aspect = settings, shape, aspect

    def picture(self, plane: np.ndarray) -> Picture:
        return Picture(plane, get_engine(self.settings.engine))

    def template(self, picture: Picture) -> Template:
        return Template(picture, self.settings.model, self.aspect)

    def allows(self, start: np.ndarray, steps: int) -> Callable[[np.ndarray], bool]:
        """The test of `max_shift`, for a frame that comes `steps` after the one at `start`."""
        limit = self.settings.max_shift and self.settings.max_shift * max(abs(steps), 1)
        return partial(within, start=start, point=maps.centre(self.shape), limit=limit)
