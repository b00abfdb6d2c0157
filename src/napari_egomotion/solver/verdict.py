"""Whether a fit can be believed."""

import numpy as np

from napari_egomotion.geometry.maps import on_level
from napari_egomotion.solver import status
from napari_egomotion.solver.engines import engine as e
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.refine import Fit, count

#: Standard errors by which a similarity must exceed chance. The search itself gains about three.
_SIGNIFICANT = 6.0
#: With less than this share of the cells in view, a match is too easily an accident.
_LEAST_OVERLAP = 0.1
#: A direction with less than this share of the best one's gradient energy is not fixed.
WEAKEST = 0.005
#: The largest uncertainty of a usable fit: in pixels, but between two shares of the radius.
_VAGUE_PIXELS, _VAGUE_SHARES = 2.0, (0.01, 0.025)
#: Texture within this share of the radius from one point may be a single round object.
_GATHERED = 0.4
#: What the blurs and the third differences leave of white noise, at most.
_NOISE_IN_DETAIL = 0.25


def judge(fit: Fit, like: Fit | None = None) -> str:
    """The fit's status. `like` is an earlier fit that was found sound."""
    if not is_match(fit):
        return status.NO_MATCH
    vague = not fit.uncertainty < most_uncertainty(fit.template.radius)
    # The cells that fixed every direction before still do.
    as_before = (
        like is not None
        and like.template is fit.template
        and fit.votes.keeps(like.votes.agrees)
        and fit.uncertainty < 4 * like.uncertainty
    )
    free = not (vague or as_before) and _has_free_direction(fit)
    return status.UNDERDETERMINED if vague or free else status.OK


def most_uncertainty(radius: float) -> float:
    least, most = (share * radius for share in _VAGUE_SHARES)
    return min(max(_VAGUE_PIXELS, least), most)


def is_match(fit: Fit) -> bool:
    """Whether the pictures show the same scene: a little everywhere, or clearly in a few places."""
    if count(fit.votes.seen) < max(_LEAST_OVERLAP * count(fit.sizes), 1) or not fit.light[0] > 0:
        return False
    if not fit.template.is_plausible(fit.matrix):
        return False
    if fit.overall_correlation > 0.8 and fit.inlier_share > 0.5:
        return True
    # One changing cell in darkness fills few of the grid's cells, and those match only fairly.
    gathered = count(fit.votes.agrees) >= 10 + 2 * fit.template.basis.shape[1]
    if gathered and fit.overall_correlation > 0.65 and fit.inlier_share > 0.8:
        return True
    seen = fit.votes.correlation[fit.votes.seen]
    # Free parameters buy some similarity for nothing.
    free = max(len(seen) - fit.template.basis.shape[1], 0)
    mean = seen.sum() / len(seen)
    spread = np.sqrt(max(seen @ seen / len(seen) - mean**2, 0))
    # A few cells can agree by chance, so their spread is trusted less, as in Student's test.
    needed = _SIGNIFICANT * (1 + _SIGNIFICANT**2 / (4 * max(free, 1)))
    return bool(mean * np.sqrt(free) > needed * spread and mean > 0.1)


def _has_free_direction(fit: Fit) -> bool:
    """Whether some motion of the model leaves the picture as it is, as along stripes."""
    template = fit.template
    cells = fit.evidence.cells * fit.votes.trust[:, None]
    shared, own = cells[:, e.FGXX : e.FGYY + 1], cells[:, e.FXX : e.FYY + 1]
    # How much of a motion's displacement the gradients see, least first.
    forms = template.cell_forms
    size = template.basis.shape[1]
    hessian = (shared.ravel() @ forms.reshape(shared.size, -1)).reshape(size, size)
    energy = own[:, 0] + own[:, 2]
    reach = (energy @ (forms[:, 0] + forms[:, 2]).reshape(len(cells), -1)).reshape(size, size)
    whiten = np.linalg.inv(
        np.linalg.cholesky(reach + 1e-9 * (reach.trace() + 1e-30) * np.eye(size))
    )
    seen, directions = np.linalg.eigh(whiten @ hessian @ whiten.T)
    if seen[0] > 0.1 * seen[-1] > 0:
        return False
    if not seen[0] > WEAKEST * seen[-1]:
        return True
    weakest = directions[:, 0] @ whiten
    along = forms @ weakest @ weakest
    chance = np.sqrt(np.sum((own * along).sum(axis=1) ** 2 / np.maximum(cells[:, e.COUNT], 1)))
    total = (own * along).sum() + 1e-30
    similarity = np.clip((shared * along).sum() / (fit.light[0] * total), 0, 0.99)
    # Fisher's transform: a few points are enough if they agree closely.
    return bool(np.arctanh(similarity) * total < _SIGNIFICANT * chance)


def shares_detail(fit: Fit, picture: Picture) -> bool:
    """False if both pictures have clear detail and it differs: then only their shading matched."""
    first = fit.template.picture
    level = min(fit.level + 1, len(first.levels) - 1, len(picture.levels) - 1)
    fixed = first.levels[level]
    y, x = np.indices(fixed.shape, np.float32).reshape(2, -1)
    rows, columns = (
        np.searchsorted(edges[1:-1], np.arange(n) * 2**level)
        for edges, n in zip((fit.template.rows, fit.template.columns), fixed.shape, strict=True)
    )
    trusted = fit.votes.trust.reshape(len(fit.template.rows) - 1, -1)[np.ix_(rows, columns)]
    both = []
    for source, matrix in (first, np.eye(3)), (picture, on_level(fit.matrix, level)):
        view = first.engine.sample(source.levels[level], matrix, x, y).reshape(fixed.shape)
        view = np.where(trusted, view.astype(float), np.nan)
        # Third differences are blind to shading, which is locally a bowl.
        both.append(np.r_[np.diff(view, 3, axis=0).ravel(), np.diff(view, 3).ravel()])
    details = np.array(both)[:, np.isfinite(both).all(axis=0)]
    if details.shape[1] < 100:
        return True
    # A few sharp edges must not speak for the whole area.
    limit = 5 * np.median(np.abs(details), axis=1, keepdims=True)
    details = details.clip(-limit, limit)
    sums = details @ details.T / details.shape[1] + 1e-30 * np.eye(2)
    noises = (np.array([first.noise, picture.noise]) * _NOISE_IN_DETAIL / 2**level) ** 2
    expected = np.sqrt(np.maximum(1 - noises / sums.diagonal(), 0).prod())
    return bool(expected < 0.7 or sums[0, 1] > 0.15 * np.sqrt(sums.diagonal().prod()))


def pivot(fit: Fit) -> np.ndarray | None:
    """The (x, y) around which the texture gathers, if it is all in one small part of the view."""
    cells, template = fit.evidence.cells, fit.template
    shares = np.maximum(cells[:, e.FGXX] + cells[:, e.FGYY], 0) * fit.votes.correlation**2 + 1e-30
    shares /= shares.sum()
    middle = shares @ template.centres
    spread = np.sqrt(shares @ ((template.centres - middle) ** 2).sum(axis=1))
    return middle if spread < _GATHERED * template.radius else None


def compare(fit: Fit, alternative: Fit) -> int:
    """1 if `fit` matches clearly better than `alternative`, -1 if clearly worse, else 0."""
    both = fit.votes.seen & alternative.votes.seen
    if np.count_nonzero(both) < 4:
        return 1
    # A few bright objects fill few cells, but hold nearly all of the gradients' energy.
    ours, theirs = (x.dissimilarity(both) for x in (fit, alternative))
    if abs(ours - theirs) > 0.1 + min(ours, theirs) / 4:
        return int(np.sign(theirs - ours))
    gains = (fit.votes.correlation - alternative.votes.correlation)[both]
    # Resampling alone makes differences of a few thousandths.
    margin = max(3 * gains.std() / np.sqrt(len(gains)), 0.005)
    if abs(gains.mean()) > margin:
        return int(np.sign(gains.mean()))
    # One landmark on a lattice is enough to settle it.
    landmarks = np.abs(gains) > max(8 * 1.48 * np.median(np.abs(gains)), 0.1)
    # The loser must reject the cell: a nearly even one can correlate badly by chance.
    landmarks &= ~np.where(gains > 0, alternative.votes.trust[both], fit.votes.trust[both])
    return int(np.sign(gains[landmarks].sum())) if abs(gains[landmarks].sum()) > 0.3 else 0
