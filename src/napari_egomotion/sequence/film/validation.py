"""Which frames of an aligned film can be believed, and how far.

All evidence is held out: a frame is judged by a template that does not hold it, and its error by a
jackknife that leaves out one cell of the view at a time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.models import MotionModel
from napari_egomotion.sequence.film.aligned import Aligned
from napari_egomotion.sequence.film.film import NONE
from napari_egomotion.sequence.film.hypotheses import Choice, falls_apart
from napari_egomotion.sequence.film.refinement import Step
from napari_egomotion.sequence.film.relocation import around, unexpected
from napari_egomotion.solver import status, underfit, verdict
from napari_egomotion.solver.dense.blocks import TINY, explained, mean_of, over_patches, smoothed
from napari_egomotion.solver.dense.correlation import SIGNIFICANT, WITHIN_REACH, locate, step_cost
from napari_egomotion.solver.dense.register import register

#: The logarithm of the odds by which a frame must show its template rather than noise.
_ODDS = 8.0
#: The jackknife takes cells as independent. Neighbours share light, blur and moving things, so a
#: view has up to this many times fewer independent parts: once this share of it is unexplained.
_SHARED, _TROUBLED = 2.5, 0.03
#: A frame is compared with so many around it, since a changing film matches worst at its ends.
_AROUND = 13
#: At a cut, frames have less than this share of the correlation that they have before and after
#: it. A sample that changes, however fast, does so on both sides too.
_DIP = 0.4
#: A dip to under this share is a cut, however well a logo or chance makes the two sides match.
_DEEP = 0.25
#: A scene has returned if it matches with this share of the correlation of neighbours.
_RETURNS = 0.7
#: So many frames on each side are compared: one finds short scenes, and more find faint ones.
_REACHES = (1, 4, 12)
#: In standard errors: more correlation than any search finds between different scenes.
_BEYOND_SEARCH = 7.0
#: A richer model is advised only if it leaves under this share of a frame unexplained.
_WELL_FITTED = 0.25
#: A path is smoothed only from so many frames, and by no more standard errors than this.
_FEWEST_FOR_PRIOR, _MOST_SMOOTHED = 12, 2.0


class Scene(NamedTuple):
    """Frames that were aligned together."""

    frames: np.ndarray
    #: From the scene's own coordinates to each frame.
    matrices: np.ndarray
    status: list[str]
    #: (frames, samples, k): small motions of each frame, whose outer products sum to its
    #: covariance. One sample has one cause in all frames, so differences keep what is shared.
    errors: np.ndarray
    #: (frames, 3): the inlier share, the residual, and the sample's own motion in pixels.
    figures: np.ndarray
    #: The share of what aligned neighbours differ by that the sample's own motion explains.
    flow_share: float
    #: Whether a second motion in the view is nearly as plausible.
    is_contested: bool
    #: Whether the scene stands still, and `fixed_pattern` would choose that second motion.
    may_be_dust: bool
    #: A richer model that was tried, and fits clearly better.
    better_model: str
    #: Whether far frames still predict each other, which they do not in a scene with depth.
    lasts: bool
    #: Whether something stays with the sensor while the scene moves.
    has_layer: bool
    #: Whether interference was taken out.
    is_notched: bool


def present(step: Step, may_be_noise: Collection[int]) -> np.ndarray:
    """Which frames show what the others do."""
    # The levels share their noise in part.
    heights = np.sort([np.zeros(len(step.film)), *(x.certainty for x in step.aligned.values())], 0)
    costs = step_cost(
        np.sum(unexpected(step.start.matrices, step.film.model.shape) ** 2, axis=1)
        / 4**step.film.searched
    )
    is_noisy = np.isin(step.film.times, list(may_be_noise))
    return shows_scene(np.hypot(heights[-1], heights[-2] / 2), costs, is_noisy)


def is_tied(step: Step) -> bool:
    """Whether frames match as well at another shift, as on a lattice."""
    aligned, limit = step.searched, 2 * step.film.longest_steps[1]
    for t in np.argsort(-aligned.explained, kind="stable")[:2]:
        frame, template = aligned.band.evened(np.array([aligned.frames[t], aligned.templates[t]]))
        if not locate(aligned.band, frame, template, np.zeros(2), limit, is_fitted=True).is_tied:
            return False
    return True


def shows_scene(heights: np.ndarray, costs: np.ndarray, may_be_noise: np.ndarray) -> np.ndarray:
    """From each frame's correlation in standard errors, and the cost of its step."""
    # Searching and fitting lift noise by a few standard errors, so what may be noise needs more
    # proof if it shows the scene far more faintly than the other frames do.
    fainter = np.log(max(np.median(heights), 1) / 2 / heights.clip(1)).clip(0)
    shown = heights.clip(0) ** 2 / 2 - costs > _ODDS * (1 + 2 * fainter * may_be_noise)
    # Frames of noise that were aligned to each other correlate a little, but none stands out.
    return shown & (np.median(heights[shown]) > SIGNIFICANT if shown.any() else False)


def first_cut(choice: Choice) -> int | None:
    """The index of the frame that most clearly starts a new scene, if any does."""
    step = choice.step
    # Between two rival motions the correlation dips too, but stays significant.
    is_alone = not choice.others and step.film.hidden is None
    cut = _cut(list(step.aligned.values()), _DEEP * is_alone)
    if cut is not None or not step.start.layers:
        return cut
    # A sensor layer can be made of two scenes, and then makes them alike.
    film, plain = step.film, step.start._replace(layers=NONE)
    bands = [film.aligned(plain, level, step.memory) for level in step.levels]
    if (cut := _cut(bands, 0.0)) is None:
        return None
    # With its dust, a film also dips at each long step. But then the unaligned frames match.
    across = film.aligned(film.at_rest(), step.levels[0], step.memory).ncc[:cut, cut:].mean()
    return cut if across < _DIP * np.median(bands[0].ncc.diagonal(1)) else None


def interruption(step: Step, cut: int) -> np.ndarray:
    """The frames around a cut that match nothing across it, if frames beyond them do."""
    ncc = step.searched.ncc
    across = np.append(ncc[:cut, cut:].max(axis=1), ncc[:cut, cut:].max(axis=0))
    matching = np.flatnonzero(across > _RETURNS * np.median(ncc.diagonal(1)))
    if not len(matching):
        return matching
    return np.arange(matching[matching < cut][-1] + 1, matching[matching >= cut][0])


def _cut(bands: list[Aligned], deep: float) -> int | None:
    sizes = np.array([np.median(aligned.independent_pixels) / 2 + 1e-9 for aligned in bands])
    # Near the focus, it is open which frames show the scene in negative.
    ncc, pixels = np.average([np.abs(x.ncc) for x in bands], axis=0, weights=sizes), sizes.sum()
    if len(ncc) < 4:
        return None
    edges, table = np.arange(1, len(ncc)), np.pad(ncc.cumsum(axis=0).cumsum(axis=1), (1, 0))
    earlier, later = (np.triu(np.tril(ncc, _REACHES[1]), 1).max(axis=axis) for axis in (0, 1))
    skipping = np.minimum(earlier[1:], later[:-1])

    def total(top: np.ndarray, end: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(
            table[end, right] - table[top, right] - table[end, left] + table[top, left]
        )

    for reach in _REACHES:
        before, after = ((edges - reach).clip(0), edges), (edges, (edges + reach).clip(0, len(ncc)))
        pairs = (edges - before[0]) * (after[1] - edges)
        across = total(*before, *after) / pairs
        padded = np.concatenate([[np.inf] * reach, across, [np.inf] * reach])
        beside, usual = np.minimum(padded[: -2 * reach], padded[2 * reach :]), np.median(across)
        beside = np.where(np.isfinite(beside), np.minimum(beside, usual), -np.inf)
        if not (dips := across < _DIP * beside).any():
            continue
        scatter = 1.48 * np.median(np.abs(across - usual)) if reach == 1 else 0
        dips &= beside - across > SIGNIFICANT * np.maximum((pairs * pixels) ** -0.5, scatter)
        # A lone frame at either end has been judged by itself.
        dips[[0, -1]] = False
        # Something that passes close by leaves two frames nothing in common, but spares the others.
        dips &= skipping < _DIP * usual if reach == 1 else True
        # A jump that leaves an object behind makes a dip too, but the scene still matches.
        energy = total(*before, *before) * total(*after, *after)
        heights = across * pairs * np.sqrt(pixels / (energy + TINY))
        dips &= (heights < _BEYOND_SEARCH) | (across < deep * beside.clip(0))
        for cut in edges[dips][across[dips].argsort(kind="stable")].tolist():
            if not _matches_widely(bands[0], cut):
                return int(cut)
    return None


def _matches_widely(aligned: Aligned, cut: int) -> bool:
    """Whether much of the view matches across a cut. An object may have most of the energy."""
    size = min(_REACHES[1], cut // 2, (len(aligned.frames) - cut) // 2)
    banks = np.array([*map(mean_of, np.split(aligned.frames[cut - 2 * size : cut + 2 * size], 4))])
    pixels, *energies = over_patches(np.array(aligned.band.moments(banks[1:], banks[:-1])[:4]))
    seen = pixels > aligned.band.block**2 / 2
    matching = np.sum(seen & (explained(*energies) > 0.5), axis=(1, 2))
    before, across, after = matching / (seen.sum(axis=(1, 2)) + TINY)
    return bool(across > _DIP * max(min(before, after), _DIP))


def judged(choice: Choice, step: Step, *, may_tie: bool) -> Scene:
    """`step` is the last of the fit. With `may_tie`, other shifts could match as well."""
    film, model, matrices = step.film, step.film.model, step.result.matrices
    left = 1 - np.median(step.searched.explained)
    errors = step.jackknife * np.sqrt(1 + (_SHARED - 1) * np.clip(left / _TROUBLED, 0, 1))
    # What spoils one frame tends to spoil all of its cells alike, which no jackknife sees.
    heights = step.searched.certainty.clip(1)
    usual = np.median(heights[around(len(film), _AROUND)], axis=1)
    errors *= np.maximum(usual / heights, 1)[:, None]
    variance = model.squares(errors - errors[:, :1]).sum(axis=0)
    # The distance to a motion that nearly won is one more sample of the error.
    rival = np.zeros_like(errors[0])
    for chance, other in choice.others:
        moves = model.log(
            np.linalg.solve(
                matrices, other.matrices @ np.linalg.solve(other.matrices[0], matrices[0])
            )
        )
        rival = max(rival, np.sqrt(chance) * moves, key=lambda x: model.squares(x).max())
    most = verdict.most_uncertainty(max(model.shape) / 2) ** 2
    is_contested = bool(model.squares(rival).max() > max(_SHARED * most, variance.max()))

    # A frame is judged by the better step to its two nearest, not by the error that has added up,
    beside = around(len(film), 3)[:, ::2]
    beside[[0, -1], 0] = (2, -3) if len(film) > 2 else (1, 0)
    steps = model.squares(step.jackknife[:, beside] - step.jackknife[:, :, None]).sum(0).min(axis=1)
    # and by the error that neither side shares. At an end that may be the chain's, so it is spared.
    near = (np.arange(len(film))[:, None] + np.arange(_AROUND) - _AROUND // 2).clip(
        0, len(film) - 1
    )
    alone = np.concatenate([errors, step.remaining[None]])
    alone -= np.sort(alone[:, near], axis=2)[:, :, _AROUND // 2]
    # The jackknife of one frame is rough, so a frame must also stand out from the rest.
    spread = model.squares(alone).sum(axis=0)
    is_precise = steps < max(4 * most, 25 * np.median(steps))
    is_precise &= spread < max(most, 25 * np.median(spread))
    statuses = np.where(is_precise, status.OK, status.UNDERDETERMINED).tolist()
    if step.weakest_direction() < verdict.WEAKEST / 2 or not np.median(steps) < 4 * most:
        statuses = [status.UNDERDETERMINED] * len(film)
    elif is_contested or (may_tie and is_tied(step)):
        statuses = [status.AMBIGUOUS] * len(film)

    matrices = _denoised(matrices, step.jackknife, model)
    own, flow_share = _sample_motion(step.searched)
    suspects = rival, step.remaining, _unconfirmed(step, float(np.median(own)))
    rival = max(suspects, key=lambda x: model.squares(x).max())
    errors = np.concatenate([errors, rival[None]]).swapaxes(0, 1)
    return Scene(
        film.times,
        matrices,
        statuses,
        errors @ model.adjoint(matrices).swapaxes(1, 2),
        np.column_stack([*_fit_figures(step), own]),
        flow_share,
        is_contested,
        choice.may_be_dust,
        _better_model(step, matrices),
        bool(step.memory.floor),
        bool(step.start.layers),
        film.notched,
    )


def _unconfirmed(step: Step, own: float) -> np.ndarray:
    """(frames, k): the part of the path that may be the sample's `own` motion, in pixels a frame.

    Where nothing lasts, no far frame tells a stream of particles from a stage that drifts.
    """
    model, matrices = step.film.model, step.result.matrices
    path = model.log(np.linalg.solve(matrices[0], matrices))
    if not (step.memory.floor and falls_apart(step)):
        return np.asarray(0 * path)
    steady = np.outer(np.linspace(0, 1, len(path)), path[-1])
    pace = np.sqrt(model.squares(path[-1])) / (len(path) - 1)
    return np.asarray(steady * min(own / (pace + 1e-9), 1) / 2)


def _fit_figures(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """The share of patches that are no outliers, and the residual over the contrast."""
    weights, _, _, energy, left, inliers = step.weights[step.levels[0]]
    seen = np.count_nonzero(step.aligned[step.levels[0]].sums.pixels, axis=(1, 2))
    left, energy = (np.einsum("tij,tij->t", x, weights) for x in (left, energy))
    return inliers.sum(axis=(1, 2)) / (seen + TINY), np.sqrt(left / (energy + TINY))


def _sample_motion(aligned: Aligned) -> tuple[np.ndarray, float]:
    """How far the texture still moves from the frame before, as a root mean square in pixels.

    Each block's gradient is multiplied by the Lucas-Kanade flow of the blocks around it. Their
    noise is independent, so it drops out of the mean square. Also gives the `flow_share`.
    """
    s = aligned.band.moments(aligned.frames[1:], aligned.frames[:-1])
    gain = s.ft.clip(0) / (s.tt + TINY)
    own = np.array([s.xf - gain * s.xt, s.yf - gain * s.yt, s.shared_xx, s.shared_xy, s.shared_yy])
    x, y, xx, xy, yy = smoothed(own, 1.0) - own / (2 * np.pi)
    # Where there is more noise than texture, the flow is shrunk towards zero.
    ridge = 0.05 * (smoothed(s.xx + s.yy, 1.0) + np.abs(xx + yy).mean()) + TINY
    xx, yy = xx.clip(0) + ridge, yy.clip(0) + ridge
    xy = xy.clip(-0.9 * np.sqrt(xx * yy), 0.9 * np.sqrt(xx * yy))
    flow = np.array([yy * x - xy * y, xx * y - xy * x]) / (xx * yy - xy**2 + TINY)
    products = np.sum(own[:2] * flow.clip(-WITHIN_REACH, WITHIN_REACH), axis=0)
    # Only what stands out of chance counts. Each product occurs twice, once from either side.
    total = products.sum(axis=(1, 2)) - 2 * np.sqrt(2 * np.sum(products**2, axis=(1, 2)))
    squares = 2 * total / (np.abs((own[2] + own[4]).sum(axis=(1, 2))) + TINY)
    squares = squares.clip(max=(2 * WITHIN_REACH) ** 2)
    share = float(np.median(total / ((s.ff - gain * s.ft).sum(axis=(1, 2)) + TINY)))
    return np.append(0, np.sqrt(squares.clip(0)) * aligned.band.pixel), share


def _better_model(step: Step, matrices: np.ndarray) -> str:
    """The simplest model that explains the step from the first frame to the last far better."""
    film, model = step.film, step.film.model
    if model.name == "homography" or not step.standard_error > underfit.VISIBLE / 20:
        return ""
    # No model makes the two ends match better than neighbours do.
    if 1 - step.searched.ncc.diagonal(1).max() ** 2 > 2 * _WELL_FITTED:
        return ""
    first, last = np.array([[0], [len(film) - 1]])
    whole = maps.normalized(matrices[-1:] @ np.linalg.inv(matrices[0]))
    richest = MotionModel("homography", model.shape, model.aspect)
    found, before, after = register([film.band(film.searched)], first, last, whole, richest)
    # A richer model can also fit a trouble better, and then it makes the result worse.
    if not 1 - after[0] < min(underfit.REMAINING * (1 - before[0]), _WELL_FITTED):
        return ""
    # What the model itself can hold of the difference is only the drift of a chain.
    nearest = models.nearest(found[0], model.name, model.shape, model.aspect)
    return underfit.simplest(found[0], nearest, model, 0.0)


def _denoised(matrices: np.ndarray, jackknife: np.ndarray, model: MotionModel) -> np.ndarray:
    """A Wiener filter on the path, taken for a steady drift plus a random walk of fitted size.

    It takes noise out of a parameter that moves less than that noise. Real jitter is left alone.
    """
    if len(matrices) < _FEWEST_FOR_PRIOR:
        return matrices
    steps = model.log(matrices[1:] @ np.linalg.inv(matrices[:-1]))
    # Errors that last cannot be told from motion, so only those of the steps count.
    errors, steps = np.diff(jackknife, axis=1), steps - steps.mean(axis=0)
    flat = errors.reshape(-1, model.size)
    # Along these axes both the steps and their errors are uncorrelated.
    other = steps.T @ steps / len(steps) + 1e-12 * model.metric
    axes = linalg.eigh(flat.T @ flat, other)[1]
    path = np.cumsum(np.vstack([0 * steps[0], steps @ axes]), axis=0)
    noise = np.median(np.sum((errors @ axes) ** 2, axis=0), axis=0) / 2 + 1e-30

    # The cosines of a random walk are independent, and their variance falls with the frequency.
    cosines = fft.dct(path, axis=0, norm="ortho")[1:]
    walk = 1 / (2 * np.sin(np.pi * np.arange(1, len(path)) / len(path) / 2)) ** 2
    totals = 1 + np.geomspace(1e-3, 1e6, 28)[:, None] * walk
    costs = np.log(totals).sum(axis=1, keepdims=True) + (1 / totals) @ (cosines**2 / noise)
    errors = np.vstack([0 * noise, cosines / totals[costs.argmin(axis=0)].T])
    limit = _MOST_SMOOTHED * np.sqrt(noise)
    errors = fft.idct(errors, axis=0, norm="ortho").clip(-limit, limit)
    return models.conformed(model.exp(-errors @ np.linalg.inv(axes)) @ matrices, model.name)
