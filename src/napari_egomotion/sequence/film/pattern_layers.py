"""Telling a few small frames apart into a sample that moves and a pattern that stays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry import maps, models
from napari_egomotion.sequence.film.pattern_solve import (
    Overlap,
    difference,
    improved_pattern,
    typical,
)
from napari_egomotion.sequence.recipe import Recipe
from napari_egomotion.solver import status
from napari_egomotion.solver.search.search import Search

#: Pairs that move less than this many pixels say nothing about the pattern.
_STILL = 0.15
#: Rounds end when the pairs move by less than this many pixels,
_SETTLED = 0.04
#: and lost pairs are sought again while they move by more than this.
_ROUGH = 0.3
_TRIAL_ROUNDS, _MORE_ROUNDS = 2, 5
#: An explanation is clearly better where it leaves less than this share of the other's energy.
_BETTER = 0.7
#: A cell is explained well where less is left than this many times the median.
_WELL = 4.0
#: A cell has texture if it holds this many times the energy by which two frames differ.
_TEXTURED = 3.0
#: Pixels that nearly always differ by this many times the usual are covered by something opaque,
_OPAQUE = 3.0
#: if they are not more than this share of the frame.
_MOST_COVERED = 0.3


class Layers(NamedTuple):
    pattern: np.ndarray
    overlaps: list[Overlap]
    #: How far most pairs moved at most in the last round, in pixels.
    change: float = np.inf


class Separation:
    """`frames` is (n, rows, columns), in logarithms. `recipe` is for frames of that size."""

    def __init__(self, frames: np.ndarray, recipe: Recipe, pause: Callable[[], None]) -> None:
        self._frames, self._recipe, self._pause = frames, recipe, pause
        self._shape, self._mean = recipe.shape, frames.mean(axis=0)
        unit = models.unit_coordinates(self._shape, recipe.aspect)
        pixels = np.indices(self._shape).reshape(2, -1)[::-1].T
        flows = models.small_motions(maps.project(unit, pixels))
        flows = flows @ models.BASES[recipe.settings.model] / np.diag(unit)[:2, None]
        self._moves = np.ascontiguousarray(flows.transpose(1, 2, 0), np.float32)

    def layers(self) -> Layers | None:
        """The best explanation, or None where the sample does not move."""
        # With no pattern the start may be pinned. With all that stays taken for the pattern, it
        # may follow whatever crosses a still view.
        plain = self._rounds(self._start(np.zeros(self._shape, np.float32)), 1)
        staying = np.nan_to_num(np.median(self._frames, axis=0))
        freed = self._rounds(self._start(staying), _TRIAL_ROUNDS)
        best = self._rounds(freed if self._wins(freed, plain) else plain, _MORE_ROUNDS)
        return best if self._moving(best) else None

    def covered(self, layers: Layers) -> np.ndarray:
        """True where the sample does not show through, as under text."""
        sizes = []
        for first, second, matrix in self._moving(layers):
            self._pause()
            for pair in (first, second, matrix), (second, first, np.linalg.inv(matrix)):
                sizes.append(np.abs(self._left(layers, Overlap(*pair))))
        known = np.isfinite(sizes).sum(axis=0)
        usual = np.take_along_axis(np.sort(sizes, axis=0), known[None] // 2, axis=0)[0]
        # Thinner than two pixels is a speck, which the solver removes by itself.
        found = ndimage.binary_opening(
            (known >= len(sizes) / 4) & (usual > _OPAQUE * max(typical(usual), 1e-3)),
            np.ones((2, 2)),
        )
        found = ndimage.binary_dilation(found, np.ones((5, 5)))
        return found & (found.mean() < _MOST_COVERED)

    def _start(self, pattern: np.ndarray) -> Layers:
        return Layers(pattern, self._measured(pattern, {}, search=True))

    def _measured(
        self, pattern: np.ndarray, known: dict[tuple[int, int], np.ndarray], *, search: bool
    ) -> list[Overlap]:
        """The pairs that match. Those with no `known` map are tried only with `search`."""
        pictures = [self._recipe.picture(frame - pattern) for frame in self._frames]
        templates = [self._recipe.template(picture) for picture in pictures]
        found = []
        for pair in _pairs(len(pictures)) if search else known:
            self._pause()
            if any(pictures[k].is_flat for k in pair):
                continue
            look = Search(templates[pair[0]], pictures[pair[1]], known.get(pair, np.eye(3)))
            near = pair in known
            match = look.nearby(reach=2) if near else look.at_a_glance()
            if match.status == status.OK:
                found.append(Overlap(*pair, match.fit.matrix))
        return found

    def _moving(self, layers: Layers) -> list[Overlap]:
        return [pair for pair in layers.overlaps if self._gap(pair.matrix, np.eye(3)) > _STILL]

    def _gap(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(maps.distance(a, b, self._shape))

    def _rounds(self, layers: Layers, count: int) -> Layers:
        for _ in range(count):
            if layers.change < _SETTLED or not (moving := self._moving(layers)):
                break
            pattern = improved_pattern(
                self._frames, layers.pattern, moving, self._moves, self._pause
            )
            pattern = _sparsest(pattern, self._mean)
            before = {pair[:2]: pair.matrix for pair in layers.overlaps}
            # Pairs that the start hid from each other get a second chance.
            overlaps = self._measured(pattern, before, search=layers.change > _ROUGH)
            changes = [self._gap(pair.matrix, before.get(pair[:2], np.eye(3))) for pair in overlaps]
            layers = Layers(pattern, overlaps, float(np.quantile(changes or [0], 0.75)))
        return layers

    def _left(self, layers: Layers, pair: Overlap) -> np.ndarray:
        first, second = (self._frames[k] - layers.pattern for k in pair[:2])
        return difference(first, second, pair.matrix)

    def _wins(self, freed: Layers, plain: Layers) -> bool:
        """Whether `freed` moves most of the textured area, and leaves less unexplained."""
        rivals = {pair[:2]: pair for pair in plain.overlaps}
        moved = held = lead = 0.0
        for pair in self._moving(freed):
            self._pause()
            first, second = self._frames[pair.first], self._frames[pair.second]
            rival = rivals.get(pair[:2], pair._replace(matrix=np.eye(3)))
            planes = self._left(freed, pair), self._left(plain, rival), second - first, first
            new, old, at_rest, whole = _cell_energies(np.array(planes))
            if not len(new):
                continue
            better = new < _BETTER * at_rest
            # An opaque thing that crosses the view is explained better, but never well.
            moved += np.count_nonzero(better & (new < _WELL * np.median(new)))
            held += np.count_nonzero(~better & (whole > _TEXTURED * at_rest))
            lead += np.log(old / new).sum()
        # A view that moves even without a pattern is not a still one.
        moves = moved > held or 2 * len(self._moving(plain)) >= len(self._moving(freed))
        return moves and lead > 0 and 4 * len(freed.overlaps) >= len(plain.overlaps)


def _sparsest(pattern: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The pattern without the share of the sample that has leaked into it.

    A strong sample that moves a little looks like a weak one that moves a lot. But only the right
    share leaves the pattern with no trace of the sample's detail.
    """
    sample = np.nan_to_num(mean - pattern)
    leak, detail = (ndimage.gaussian_laplace(x, 2)[::2, ::2].ravel() for x in (pattern, sample))
    # Where the pattern itself is strong, what is left of it in the sample would count as a leak.
    some = (detail != 0) & (np.abs(leak) <= 2 * np.quantile(np.abs(detail), 0.9))
    if not some.any():
        return pattern
    shares, weights = leak[some] / detail[some], np.abs(detail[some])
    order = shares.argsort()
    total = weights[order].cumsum(dtype=float)
    share = shares[order[total.searchsorted(total[-1] / 2)]]
    return pattern - float(np.clip(share, -0.5, 1)) * sample


def _pairs(count: int) -> list[tuple[int, int]]:
    """Near pairs overlap in a fast pan, and far pairs have moved in a slow drift."""
    if count <= 8:
        return [(first, second) for second in range(count) for first in range(second)]
    pairs = [(k, k + (3 if k % 2 else 1)) for k in range(count)]
    pairs += [(k, count - 1 - k) for k in range(count // 2 - 2)]
    pairs += [(k, k + count // 2) for k in range(0, count // 2, 3)]
    return sorted({pair for pair in pairs if pair[1] < count})


def _cell_energies(planes: np.ndarray) -> np.ndarray:
    """(planes, cells): the energy of the slopes, over the pixels that all the planes know."""
    detail = ndimage.gaussian_filter(planes, 2, axes=(1, 2), radius=4)[:, ::2, ::2]
    detail = np.diff(detail, axis=1)[:, :, 1:] ** 2 + np.diff(detail, axis=2)[:, 1:] ** 2
    known = np.isfinite(detail).all(axis=0)
    rows, columns = known.shape
    side = max(int(np.sqrt(rows * columns) / 12), 2)
    cells = np.add.outer(np.arange(rows) // side * columns, np.arange(columns) // side)[known]
    sizes = np.bincount(cells)
    full = sizes > side**2 / 2
    return np.array([np.bincount(cells, x)[full] / sizes[full] for x in detail[:, known]]) + 1e-12
