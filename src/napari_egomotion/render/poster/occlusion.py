"""What hides a poster in each frame, found on a clean plate that moves with it."""

from collections.abc import Callable

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, offsets_of, project_ahead, sampled
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.poster.placement import share_in_view, straight_pixels
from napari_egomotion.render.poster.plate import Plate
from napari_egomotion.render.poster.surroundings import Window
from napari_egomotion.render.resampling.resample import resample
from napari_egomotion.sequence.tasks.monitor import Progress

#: A plate is made from at least and at most so many frames.
_FEWEST_VIEWS, _MOST_VIEWS = 3, 24


class Occlusion:
    """`read(t)` gives frame t as (planes, rows, columns, samples). `usable` frames are sampled."""

    def __init__(
        self,
        read: Callable[[int], np.ndarray],
        placements: np.ndarray,
        usable: np.ndarray,
        frame: int,
        shape: Shape,
        bend: Bend | None,
        progress: Progress | None,
    ) -> None:
        self._window, self._bend = Window(placements[frame]), bend
        showing = np.flatnonzero(usable & (share_in_view(placements, shape) > 0))
        if len(showing) < _FEWEST_VIEWS:
            raise ValueError(
                f"Only {len(showing)} measured frames show the poster, too few to tell the scene "
                "from what passes. Move the corners into view, or turn occlusion off."
            )
        spread = showing[np.linspace(0, len(showing) - 1, _MOST_VIEWS).round().astype(int)]
        chosen, views = sorted({frame, *map(int, spread)}), {}
        for done, t in enumerate(chosen):
            if progress:
                progress(done, len(chosen))
            views[t] = self._view(read(t), t, placements[t])
        self._plate = Plate([views.pop(frame), *views.values()])
        if progress:
            progress(len(chosen), len(chosen))

    def hidden(
        self, planes: np.ndarray, t: int, placement: np.ndarray, rows: slice, columns: slice
    ) -> np.ndarray:
        """From 0 to 1: how far the poster is hidden in that part of frame `t`."""
        matte = self._plate.matte(self._view(planes, t, placement))
        back = np.linalg.inv(placement @ self._window.to_poster)
        if (straight := straight_pixels(self._bend, t, rows, columns)) is not None:
            return sampled(matte, project_ahead(back, straight[1:-1, 1:-1]), outside=0)
        back = back @ maps.shift(columns.start, rows.start)
        return resample(matte, back, (rows.stop - rows.start, columns.stop - columns.start))

    def _view(self, planes: np.ndarray, t: int, placement: np.ndarray) -> np.ndarray:
        colours = planes[..., : 1 if planes.shape[-1] < 3 else 3]
        picture = colours[0] if len(colours) == 1 else colours.mean(axis=0, dtype=np.float32)
        return self._window.view(picture, placement, offsets_of(self._bend, t))
