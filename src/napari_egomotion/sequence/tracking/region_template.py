"""A region of the sample: where it lies in other frames, and how it is looked for."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver.pictures.grid import motions_and_forms
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.guess import detail

#: A region is sought on the coarsest level where it still has this many pixels.
_SOUGHT_PIXELS = 400
_MOST_PLACES = 4


class Region:
    """A mask on the reference frame. Matrices map that frame to another."""

    def __init__(self, mask: np.ndarray) -> None:
        self._mask = mask
        rim = np.concatenate([mask[0], mask[-1], mask[:, 0], mask[:, -1]])
        #: Whether it is everything but some holes, and so takes in what comes into view later.
        self.is_open = bool(rim.mean() > 0.5)
        points = np.argwhere(mask)[:, ::-1]
        self._points = points[np.linspace(0, len(points) - 1, 499).astype(int)].astype(float)

    def mask(self, matrix: np.ndarray) -> np.ndarray:
        from skimage import transform

        # A hole that the edge cuts may go on beyond it.
        mode = "edge" if self.is_open else "constant"
        moved = transform.warp(self._mask.astype(np.float32), np.linalg.inv(matrix), mode=mode)
        return np.asarray(moved > 0.5)

    def centre(self, matrix: np.ndarray) -> np.ndarray:
        """The (x, y) of its middle in a frame, or of the frame's if it has no bounds."""
        if self.is_open:
            return maps.centre(self._mask.shape)
        return maps.project(matrix, self._points).mean(axis=0)

    def in_view(self, matrix: np.ndarray) -> float:
        """The share of it that a frame shows."""
        if self.is_open:
            return 1.0
        points, size = maps.project(matrix, self._points), np.array(self._mask.shape[::-1])
        return float(np.all((points > -1) & (points < size), axis=1).mean())


class RegionTemplate(Template):
    """A template whose fits are judged over its unmasked part, and not over the whole frame."""

    def __init__(self, picture: Picture, model: str, aspect: float = 1.0) -> None:
        super().__init__(picture, model, aspect)
        (top, bottom), (left, right) = (e[[0, -1]].astype(int) for e in (self.rows, self.columns))
        self._size = max(int(bottom - top), 2), max(int(right - left), 2)
        self._corner = maps.shift(left, top)
        self.to_unit = models.unit_coordinates(self._size, aspect) @ np.linalg.inv(self._corner)
        self.from_unit = np.linalg.inv(self.to_unit)
        self.radius = float(self.from_unit[1, 1])
        self.metric = models.pixel_metric(self._size, aspect)
        centres = maps.project(self.to_unit, self.centres)
        self.cell_motions, self.cell_forms = motions_and_forms(centres, model)

    def conform(self, matrix: np.ndarray) -> np.ndarray:
        nearest = models.nearest(matrix @ self._corner, self.model, self._size, self.aspect)
        return nearest @ np.linalg.inv(self._corner)

    def places(self, picture: Picture, guess: np.ndarray) -> Iterator[np.ndarray]:
        """`guess` moved to where the picture looks most like the region, the best place first."""
        from skimage import feature, transform

        area = np.count_nonzero(np.isfinite(self.picture.levels[0]))
        level = min(int(np.log2(max(area / _SOUGHT_PIXELS, 1)) / 2), len(picture.levels) - 1)
        down, up = maps.to_level(level), maps.to_level(-level)
        # The region keeps its last turn and size, and is put where all of it shows.
        middle = self.from_unit[:2, 2]
        turned = maps.shift(*maps.centre(picture.shape) - maps.project(guess, middle[None])[0])
        turned = turned @ guess
        to_source = down @ np.linalg.inv(turned) @ up
        patch = transform.warp(self.picture.levels[level], to_source, cval=np.nan, clip=False)
        boxes = ndimage.find_objects(np.isfinite(patch).astype(np.uint8))
        if not boxes:
            return
        rows, columns = boxes[0]
        patch = detail(patch)[rows, columns]
        pad = max(patch.shape) // 2
        likeness = feature.match_template(np.pad(detail(picture.levels[level]), pad), patch)
        peaks = feature.peak_local_max(
            likeness, 2, threshold_rel=0.5, exclude_border=False, num_peaks=_MOST_PLACES
        )
        for row, column in peaks - pad:
            yield up @ maps.shift(column - columns.start, row - rows.start) @ down @ turned
