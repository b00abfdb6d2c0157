"""One volume onto another: a search over shifts and turns, the fit, and a verdict."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.volume_models import VolumeModel, corners, shift
from napari_egomotion.solver import status, underfit
from napari_egomotion.solver.search import overlap
from napari_egomotion.solver.volumes.fit import NO_FIT, Fit, fit_level, refined
from napari_egomotion.solver.volumes.volume import Volume

#: In standard errors: the score of a match next to the start, and of one at any place. The
#: wider a search, the more it finds by chance.
_EXPECTED, _CONVINCING = 5.5, 12.0
#: Gradients that agree by so many standard errors fix an axis.
_SIGNIFICANT = 4.5
#: Two volumes share at least this much of the smaller one.
_LEAST_OVERLAP = 0.15
#: So many peaks are fitted, while they have this share of the best one's height.
_TRIED, _RIVAL = 3, 0.7
#: In voxels of the coarsest level: maps this near each other end as one.
_APART = 1.5
#: In degrees: the step between the turns that are tried. A fit bridges half of it.
_TURN = 15
#: An error of this share of the volume's side makes a result useless.
_USELESS = 0.02
_LADDER = "rigid", "similarity", "rigid3d", "affine", "affine3d"


class Registration(NamedTuple):
    fit: Fit
    status: str


class Advice(NamedTuple):
    """A richer model that was tried, and how far it moves the volume, in voxels."""

    model: str
    gap: float

    def sentence(self, model: str, *, knows_spacing: bool) -> str:
        text = underfit.advice(model, self.model)
        if model != "rigid3d" or knows_spacing:
            return text
        return (
            f"{text} It also needs no distance between slices, which is not stated here and was "
            "taken to be a pixel's. To state it, set z_step of the Stack or the layer's scale."
        )


def register(
    fixed: Volume,
    moving: Volume,
    model: VolumeModel,
    start: np.ndarray,
    reach: int,
    *,
    allows: Callable[[np.ndarray], bool] = lambda matrix: True,
    pause: Callable[[], None] = lambda: None,
    is_expected: bool = True,
) -> Registration:
    """From `start`, with a search of the given `reach`.

    At 0 there is none, 1 tries all shifts, 2 also tilts and turns about Z, and 3 every turn. If
    the start `is_expected`, a fainter match near it counts.
    """
    if fixed.is_flat or moving.is_flat:
        return Registration(NO_FIT._replace(matrix=start), status.BLANK)
    coarsest, rough, fits = len(fixed.levels) - 1, list[Fit](), list[Fit]()

    def is_new(matrix: np.ndarray, known: list[Fit]) -> bool:
        return all(model.distance(matrix, x.matrix, fixed.levels[-1].steps) > _APART for x in known)

    for starts in _starts(fixed, moving, model, start, reach, pause):
        for matrix in starts:
            if not is_new(matrix, rough):
                continue
            pause()
            fit = fit_level(fixed, moving, model, matrix, coarsest)
            if is_new(fit.matrix, rough) and all(
                fit.score > x.score / 2 for x in rough if allows(x.matrix)
            ):
                fits.append(refined(fixed, moving, model, fit))
            rough.append(fit)
        if any(x.score > _CONVINCING and allows(x.matrix) for x in fits):
            break

    def is_match(fit: Fit) -> bool:
        share = (
            min(2 * model.distance(fit.matrix, start) / max(model.shape), 1) if is_expected else 1
        )
        return fit.score > _EXPECTED + share * (_CONVINCING - _EXPECTED)

    if not (matches := [x for x in fits if is_match(x)]):
        return Registration(NO_FIT._replace(matrix=start), status.NO_MATCH)
    best, *others = sorted(matches, key=lambda x: (allows(x.matrix), x.score), reverse=True)
    is_tied = any(
        x.score > _RIVAL * best.score
        and 1 - x.ncc < 1.2 * (1 - best.ncc) + 0.005
        and is_new(x.matrix, [best])
        and allows(x.matrix)
        for x in others
    )
    word = _judged(best, model) if allows(best.matrix) else status.TOO_FAR
    return Registration(best, status.AMBIGUOUS if is_tied and word == status.OK else word)


def confirm(
    fixed: Volume, moving: Volume, model: VolumeModel, start: np.ndarray, level: int
) -> Registration:
    """Near a start that is about right, from that level on."""
    fit = fit_level(fixed, moving, model, start, level)
    if level == len(fixed.levels) - 1:
        fit = refined(fixed, moving, model, fit)
    return Registration(fit, _judged(fit, model) if fit.score > _CONVINCING else status.NO_MATCH)


def better_model(fixed: Volume, moving: Volume, fit: Fit, model: VolumeModel) -> list[Advice]:
    """The simplest model that fits clearly better, if there is one."""
    if model.name == _LADDER[-1] or fit.scatter < underfit.VISIBLE:
        return []

    def tried(name: str) -> Fit:
        level = min(fit.level + 1, len(fixed.levels) - 1)
        richer = model.as_model(name)
        return refined(fixed, moving, richer, fit_level(fixed, moving, richer, fit.matrix, level))

    richest, general = tried(_LADDER[-1]), model.as_model(_LADDER[-1])
    gap, error = (
        model.distance(richest.matrix, fit.matrix),
        math.sqrt(general.squares(richest.errors).sum()),
    )
    is_clear = gap > max(underfit.VISIBLE, _SIGNIFICANT * error)
    if not (is_clear and _judged(richest, general) == status.OK and richest.score > fit.score):
        return []
    simpler = (x for x in _LADDER[:-1] if model.as_model(x).size > model.size)
    holds = (
        x
        for x in simpler
        if model.distance(tried(x).matrix, richest.matrix) < max(gap / 10, 3 * error)
    )
    return [Advice(next(holds, _LADDER[-1]), gap)]


def _judged(fit: Fit, model: VolumeModel) -> str:
    is_vague = math.sqrt(model.squares(fit.errors).sum()) > _USELESS * max(model.shape)
    return status.UNDERDETERMINED if is_vague or fit.agreement.min() < _SIGNIFICANT else status.OK


def _starts(
    fixed: Volume,
    moving: Volume,
    model: VolumeModel,
    start: np.ndarray,
    reach: int,
    pause: Callable[[], None],
) -> Iterator[list[np.ndarray]]:
    """Groups of starts, each from a wider search than the one before."""
    if not reach:
        yield [start]
    for width in range(1, reach + 1):
        found = []
        for turn in model.turned(_turns(width, model.name)):
            pause()
            found += _shifted(fixed, moving, start @ turn, is_turned=width > 1)
        found.sort(key=lambda x: -x[0])
        best = [matrix for height, matrix in found[:_TRIED] if height > _RIVAL * found[0][0]]
        yield [*best, start] if width == 1 else best


def _shifted(
    fixed: Volume, moving: Volume, matrix: np.ndarray, *, is_turned: bool
) -> list[tuple[float, np.ndarray]]:
    """The map after the shifts that correlate best on the coarsest level, with their heights."""
    level = fixed.levels[-1]
    other = moving.like(level)
    between = other.from_voxels @ matrix @ level.to_voxels
    box = project_ahead(np.linalg.inv(between), corners(other.values.shape))
    first, last = box.min(axis=0).round(), box.max(axis=0).round()
    if is_turned:
        # So many turns are affordable only where the two volumes share most of their content.
        first, last = np.zeros(3), np.subtract(level.values.shape[::-1], 1)
    if np.prod(last - first + 1) > 64 * level.values.size:
        return []
    onto = (between @ shift(first))[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
    shape = (last - first + 1).astype(int)[::-1]
    view = ndimage.affine_transform(other.detail, onto, 0, shape, order=1, cval=np.nan)
    return [
        (x.height, matrix @ level.to_voxels @ shift(first + x.shift[::-1]) @ level.from_voxels)
        for x in overlap.peaks(
            level.detail, view, *((0.5, 1) if is_turned else (_LEAST_OVERLAP, _TRIED))
        )
    ]


@cache
def _turns(width: int, model: str) -> np.ndarray:
    """(N, 3, 3) rotations that a search of this width adds."""
    from scipy.spatial.transform import Rotation

    if width == 1 or model == "translation":
        return np.eye(3)[None][: width == 1]
    vectors: list[tuple[int, ...]]
    about_z: list[tuple[int, ...]] = [(0, 0, angle) for angle in range(_TURN, 360, _TURN)]
    if not model.endswith("3d"):
        vectors = about_z * (width == 2)
    elif width == 2:
        vectors = [*about_z, *(x for x in product((0, -_TURN, _TURN), repeat=3) if any(x[:2]))]
    else:
        # A cubic lattice of rotation vectors, at twice the step, fills the ball of all turns.
        lattice = product(range(-180, 181, 2 * _TURN), repeat=3)
        vectors = [x for x in lattice if _TURN < math.hypot(*x) <= 180]
    return np.asarray(Rotation.from_rotvec(np.reshape(vectors, (-1, 3)), degrees=True).as_matrix())
