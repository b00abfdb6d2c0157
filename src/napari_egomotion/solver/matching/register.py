"""The path of one image onto another: starts, their verification, refinement, and a verdict."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.deformation import STEEPEST
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.solver import status, underfit, verdict
from napari_egomotion.solver.matching.blocks import MOST_PIXELS, Matcher
from napari_egomotion.solver.matching.fitting import Fitted, Matches, conformed, fitted
from napari_egomotion.solver.matching.orientation import CELL
from napari_egomotion.solver.matching.starts import SWEEPS, starts
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.refine import refine

#: Scores, in standard errors. Searching and fitting lift unrelated images to about 8 ± 1.2.
#: The first is a match, the second ends the search, and a start under the third is given up.
_MATCHED, _CONVINCING, _HOPELESS = 12.5, 14.0, 5.0
#: So many starts of a sweep are verified, while they have this share of the best one's height.
_TRIED, _RIVAL = 3, 0.7
#: Another place that scores this share of the best is as likely.
_TIED = 0.9
#: Shares of the overlap's side: two starts are one, and a result is of no use.
_SAME, _USELESS = 0.04, 0.02
#: No match squeezes one direction to under this share of the other.
_SQUEEZE = 0.5
#: Brightness is fitted too if the pictures' gradients correlate this well.
_ALIKE = 0.8


class Registration(NamedTuple):
    transform: Transform
    status: str
    #: In the fixed image's pixels: the matrix's error, and how far the typical cell is still off.
    uncertainty: float = math.inf
    residual: float = math.nan
    advice: str = ""


class _Candidate(NamedTuple):
    score: float
    fit: Fitted


def register(
    matcher: Matcher,
    model: str,
    given: Sequence[np.ndarray],
    zooms: Sequence[float],
    *,
    nonrigid: bool = False,
) -> Registration:
    """From the `given` starts, and from a search around each of the `zooms`."""
    fixed, moving = matcher.fixed, matcher.moving
    fallback = Transform(conformed(given[0], model, fixed, moving, maps.centre(fixed.shape)))
    if fixed.overview.is_flat or moving.overview.is_flat:
        return Registration(fallback, status.BLANK)
    general = model if model == "homography" else "affine"
    found: list[_Candidate] = []
    for group in _groups(matcher, given, zooms):
        found += filter(None, (_verified(matcher, start, general) for start in group))
        if group is not given and any(x.score > _CONVINCING for x in found):
            break
    if all(x.score < _MATCHED for x in found):
        return Registration(fallback, status.NO_MATCH)
    best, *others = sorted(found, key=lambda x: -x.score)
    is_tied = any(
        x.score > _TIED * best.score and not _are_same(matcher, best.fit.matrix, x.fit.matrix)
        for x in others
    )
    result = _finished(matcher, _refined(matcher, best.fit, general), model, nonrigid=nonrigid)
    return result._replace(status=status.AMBIGUOUS) if is_tied else result


def _groups(
    matcher: Matcher, given: Sequence[np.ndarray], zooms: Sequence[float]
) -> Iterator[Sequence[np.ndarray]]:
    yield given
    for sweep in SWEEPS:
        for zoom in zooms[: 1 if sweep.least_zoom > 1 else None]:
            found = starts(matcher.fixed, matcher.moving, sweep, zoom, matcher.pause)
            chosen: list[np.ndarray] = []
            for height, matrix in found[:40]:
                if height < _RIVAL * found[0].height or len(chosen) == _TRIED:
                    break
                if not any(_are_same(matcher, x, matrix) for x in chosen):
                    chosen.append(matrix)
            yield chosen


def _gap(matcher: Matcher, a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """How far two maps differ over the overlap, and its side, in the fixed image's pixels."""
    if len(points := matcher.overlap(a)) < 2:
        return math.inf, 1.0
    gaps = project_ahead(np.linalg.solve(a, b), points) - points
    return math.sqrt(2 * np.mean(gaps**2)), math.sqrt(np.ptp(points, axis=0).prod())


def _are_same(matcher: Matcher, a: np.ndarray, b: np.ndarray) -> bool:
    gap, side = _gap(matcher, a, b)
    return gap < _SAME * side


def _verified(matcher: Matcher, matrix: np.ndarray, model: str) -> _Candidate | None:
    """A start after block matching on the first two levels, with its score on those."""
    if not (steps := matcher.steps(matrix)):
        return None
    # A homography would bend to the chance matches of a rough start.
    fit = matcher.improved(matrix, steps[0], "affine", is_rough=True)
    if not (fit and _is_sane(matcher, fit.matrix)):
        return None
    fit = matcher.improved(fit.matrix, steps[0], model)
    if not (fit and _is_sane(matcher, fit.matrix) and (steps := matcher.steps(fit.matrix))):
        return None
    score = matcher.score(fit.matrix, steps[0])
    if score > _HOPELESS and len(steps) > 1:
        fit = matcher.improved(fit.matrix, steps[1], model) or fit
        score = max(score, (score + matcher.score(fit.matrix, steps[1])) / math.sqrt(2))
    return _Candidate(score, fit)


def _is_sane(matcher: Matcher, matrix: np.ndarray) -> bool:
    if not (np.isfinite(matrix).all() and len(points := matcher.overlap(matrix))):
        return False
    linear = maps.jacobian(matrix, points.mean(axis=0))
    most, least = np.linalg.svdvals(
        linear * matcher.moving.spacing[:, None] / matcher.fixed.spacing
    )
    return bool(least > _SQUEEZE * most)


def _refined(matcher: Matcher, fit: Fitted, model: str) -> Fitted:
    """Finer levels are used while their cells can reach what the matrix leaves."""
    steps = matcher.steps(fit.matrix)
    for step in steps[2:] or steps[-1:]:
        if fit.residual > CELL / 4 * step:
            break
        fit = matcher.improved(fit.matrix, step, model) or fit
    return fit


def _finished(matcher: Matcher, fit: Fitted, model: str, *, nonrigid: bool) -> Registration:
    """In the model that was asked for. The rest counts as error, or goes to a field."""
    general, advice, points = fit, "", matcher.overlap(fit.matrix)
    if not (steps := matcher.steps(fit.matrix)):
        return Registration(Transform(fit.matrix), status.NO_MATCH)
    gap, side = 0.0, _gap(matcher, fit.matrix, fit.matrix)[1]
    if model not in ("affine", "homography"):
        nearest = _nearest(matcher, general.matrix, model, points)
        gap, fit = _gap(matcher, general.matrix, nearest)[0], fit._replace(matrix=nearest)
        if gap > max(underfit.VISIBLE * steps[-1], 3 * general.uncertainty):
            similar = _nearest(matcher, general.matrix, "similarity", points)
            is_similar = _gap(matcher, general.matrix, similar)[0] < gap / 3
            advice = underfit.advice(model, "similarity" if is_similar else "affine")
        else:
            gap = 0.0
            fit = matcher.improved(nearest, max(steps[-1], fit.residual / 4), model) or fit
    fit = fit if gap else _polished(matcher, fit, model, steps[-1])
    transform = Transform(fit.matrix)
    if nonrigid and (bent := matcher.bent(general.matrix)).field:
        nodes = bent.field.nodes
        moves = np.moveaxis(transform.backward(bent.forward(nodes)) - nodes, -1, 0)
        field = bent.field._replace(moves=np.nan_to_num(moves))
        if np.median(field.slopes()) < STEEPEST / 2:
            transform, gap, advice = Transform(fit.matrix, field.unfolded()), 0.0, ""
    uncertainty = math.hypot(fit.uncertainty, gap)
    word = status.OK if uncertainty < _USELESS * side else status.UNDERDETERMINED
    word = status.NO_MATCH if gap > _USELESS * side else word
    return Registration(transform, word, uncertainty, fit.residual, advice)


def _nearest(matcher: Matcher, matrix: np.ndarray, model: str, points: np.ndarray) -> np.ndarray:
    start = conformed(matrix, model, matcher.fixed, matcher.moving, points.mean(axis=0))
    matches = Matches.even(points, project_ahead(matrix, points))
    return fitted(start, matches, model, matcher.aspect, math.inf).matrix


def _polished(matcher: Matcher, fit: Fitted, model: str, step: float) -> Fitted:
    """Pictures of one modality are fitted by their brightness, which is more exact."""
    canvas = matcher.canvas(fit.matrix, step)
    if fit.residual > step / 2 or math.prod(canvas.shape) > MOST_PIXELS:
        return fit
    fixed, moving = matcher.views(Transform(fit.matrix), canvas)
    sign = np.sign(np.nansum(np.diff(fixed) * np.diff(moving)))
    first, second = (Picture(x, matcher.fixed.engine) for x in (fixed, sign * moving))
    if first.is_flat or second.is_flat:
        return fit
    found = refine(Template(first, model), second, np.eye(3), reach=1)
    is_near = (
        maps.distance(found.matrix, np.eye(3), canvas.shape) < 0.1 + 5 * fit.uncertainty / step
    )
    if not (found.correlation > _ALIKE and is_near and verdict.judge(found) == status.OK):
        return fit
    change = canvas.to_fixed @ found.matrix @ np.linalg.inv(canvas.to_fixed)
    matrix = models.conformed(
        fit.matrix @ change, "homography" if model == "homography" else "affine"
    )
    return fit._replace(matrix=matrix, uncertainty=found.uncertainty * step)
