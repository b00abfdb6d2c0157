"""One window of frames, aligned to its own mean."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tracking.readings import Link
from napari_egomotion.sequence.tracking.region_template import RegionTemplate
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.engine import get_engine
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.ranking import Match
from napari_egomotion.solver.search.search import Search

#: A frame's own noise would hold it in place, so each fold is measured against the others' mean.
_FOLDS = 6
_MOST_ROUNDS = 10
#: A mean starts from so many frames, if need be as they lie.
_SEED = 12
#: Pixels with less than this share of the best-covered one's frames are left out of a mean.
_COVERED = 0.3


class Window(NamedTuple):
    """Consecutive frames, and what the first pass found for them."""

    frames: list[int]
    #: From the window's own coordinates to each frame.
    matrices: np.ndarray
    #: The frames that the first pass tied together.
    tied: list[int]
    #: Where to look, in the window's coordinates.
    region: np.ndarray | None


class Mean(NamedTuple):
    """A mean of the pictures' finest levels, NaN where too few cover it, and a frame's noise."""

    plane: np.ndarray
    noise: float

    def picture(self, recipe: Recipe) -> Picture:
        picture = Picture(self.plane, get_engine(recipe.settings.engine))
        # The mean is blurred already. The points are chosen for a pair with one noisy side.
        picture.levels[0] = (self.plane / picture.scale + picture.black).astype(np.float32)
        picture.noise = self.noise / picture.scale / 2
        return picture

    def template(self, recipe: Recipe, region: np.ndarray | None) -> Template:
        if region is None:
            return recipe.template(self.picture(recipe))
        inside = self._replace(plane=np.where(region, self.plane, np.nan))
        return RegionTemplate(inside.picture(recipe), recipe.settings.model, recipe.aspect)


class Aligned(NamedTuple):
    #: For the frames that match the mean, the maps to them from the window's coordinates.
    links: dict[int, Link]
    mean: Mean | None


def align(read: Reader, window: Window, recipe: Recipe, monitor: Monitor) -> Aligned:
    pictures = {}
    for frame in window.frames:
        monitor.tick()
        if not (picture := recipe.picture(read(frame))).is_flat and picture.contrast > 0:
            pictures[frame] = picture
    if len(pictures) < 3:
        return Aligned({}, None)
    return _Alignment(pictures, window, recipe, monitor).result()


class _Alignment:
    """Measures frames against the mean and makes the mean of those that match, in turns."""

    def __init__(
        self, pictures: dict[int, Picture], window: Window, recipe: Recipe, monitor: Monitor
    ) -> None:
        self._pictures, self._window = pictures, window
        self._recipe, self._monitor = recipe, monitor
        self._contrast = np.median([picture.contrast for picture in pictures.values()])
        self._noise = float(np.median([p.noise * p.scale / p.contrast for p in pictures.values()]))
        self._folds = [list(pictures)[k::_FOLDS] for k in range(min(_FOLDS, len(pictures)))]
        #: For each fold, the weighted sum of its frames and the sum of the weights.
        self._sums = np.zeros((len(self._folds), 2, *recipe.shape), np.float32)
        self._links: dict[int, Link] = {}
        starts = dict(zip(window.frames, window.matrices, strict=True))
        #: The frames that make up the mean.
        self._members = {t: starts[t] for t in window.tied if t in pictures}
        self._is_blind = len(self._members) < min(_SEED, len(pictures) / 2)
        if self._is_blind:
            middle = np.median(list(self._members or pictures))
            nearest = sorted(pictures, key=lambda t: abs(t - middle))[:_SEED]
            self._members = {t: starts[t] for t in nearest}
        for k in range(len(self._folds)):
            self._sum(k)

    def result(self) -> Aligned:
        for turn in range(_MOST_ROUNDS):
            before = dict(self._members)
            for k in range(len(self._folds)):
                self._measure(k, lenient=turn == 0)
            if self._has_settled(before):
                break
        if self._links and self._is_blind and not self._is_one_scene():
            return Aligned({}, None)
        return Aligned(self._links, self._mean() if self._links else None)

    def _is_one_scene(self) -> bool:
        """A mean that was started across a cut shows both scenes, and so both match it."""
        from_all, members = (self._sums, self._folds), sorted(self._members)
        third = max(len(members) // 3, 1)
        self._folds, self._sums = [members[:third], members[-third:]], np.zeros_like(self._sums[:2])
        self._sum(0)
        self._sum(1)
        late, early = self._mean(without=0), self._mean(without=1)
        self._sums, self._folds = from_all
        template = early.template(self._recipe, self._window.region)
        search = Search(template, late.picture(self._recipe), np.eye(3))
        return search.nearby(reach=2).status == status.OK

    def _has_settled(self, before: dict[int, np.ndarray]) -> bool:
        """Whether no frames join any more, and the mean has become as sharp as it will."""
        moves = [
            maps.distance(link.matrix, before[t], self._recipe.shape) - 2 * link.uncertainty
            for t, link in self._links.items()
            if t in before
        ]
        joined = len(self._members.keys() - before.keys())
        return not self._links or (joined <= len(before) / 50 and np.mean(moves or [0]) < 0.05)

    def _mean(self, without: int | None = None) -> Mean:
        total, weight = np.sum([x for k, x in enumerate(self._sums) if k != without], axis=0)
        covered = weight > _COVERED * weight.max()
        return Mean(total / np.where(covered, weight, np.float32(np.nan)), self._noise)

    def _sum(self, fold: int) -> None:
        """Add up a fold's frames at one brightness, so that their edges leave no steps."""
        from skimage import transform

        self._sums[fold] = 0
        for frame in (t for t in self._folds[fold] if t in self._members):
            picture = self._pictures[frame]
            view = transform.warp(
                picture.levels[0], self._members[frame], order=3, cval=np.nan, clip=False
            )
            view *= picture.scale / picture.contrast
            seen = np.isfinite(view)
            total, weight = self._sums[:, :, ::3, ::3].sum(axis=0)
            shared = seen[::3, ::3] & (weight > 0)
            if shared.any():
                view -= np.mean(view[::3, ::3][shared] - total[shared] / weight[shared])
            elif seen.any():
                view -= view[seen].mean()
            # A bleached frame brings more noise, and a flash no more signal than its neighbours.
            share = np.float32(min(picture.contrast / self._contrast, 1))
            self._sums[fold, 0] += np.where(seen, view * share, 0)
            self._sums[fold, 1] += seen * share

    def _measure(self, fold: int, *, lenient: bool) -> None:
        """If `lenient`, a frame that fails stays in the mean, which may not be sharp yet."""
        mean = self._mean(without=fold)
        if not np.isfinite(mean.plane).any():
            return
        template = mean.template(self._recipe, self._window.region)
        for frame in self._folds[fold]:
            self._monitor.tick()
            match = self._match(template, frame)
            if match.status == status.OK:
                self._members[frame] = match.fit.matrix
                self._links[frame] = Link.of(frame, frame, match)
            else:
                self._links.pop(frame, None)
                if not lenient:
                    self._members.pop(frame, None)
        self._sum(fold)

    def _match(self, template: Template, frame: int) -> Match:
        picture, members = self._pictures[frame], self._members
        if frame in members:
            search = Search(template, picture, members[frame], pause=self._monitor.tick)
            match = search.nearby(reach=2)
            if match.status == status.OK or self._window.region is not None:
                return match
        neighbour = min((t for t in members if t != frame), key=lambda t: abs(t - frame))
        allows = self._recipe.allows(members[neighbour], frame - neighbour)
        search = Search(template, picture, members[neighbour], allows, self._monitor.tick)
        return search.at_a_glance()
