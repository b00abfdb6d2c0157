"""Which of two matches is the better, and when a search may stop."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.solver import status
from napari_egomotion.solver.engines.engine import FXX, FYY
from napari_egomotion.solver.refine import Fit

#: With this share of the cells behind a fit, no other motion can have the largest area.
MAJORITY = 0.7
#: Gradients that correlate this well are no accident.
CLEAR = 0.8
#: Noise alone seldom makes a cell's gradients correlate this well.
_FAINT = 0.25


class Match(NamedTuple):
    status: str
    fit: Fit


def is_certain(match: Match) -> bool:
    return (
        match.status == status.OK
        and match.fit.support >= MAJORITY
        and match.fit.correlation > CLEAR
    )


def is_broad(match: Match) -> bool:
    return match.status in (status.OK, status.TOO_FAR) and match.fit.support > 0.5


def better(match: Match, other: Match) -> Match:
    """The match that more of the picture supports. It takes a clear lead to replace the first."""
    if status.NO_MATCH in (match.status, other.status):
        return match if other.status == status.NO_MATCH else other
    if (match.status == status.TOO_FAR) != (other.status == status.TOO_FAR):
        # What the user rules out loses to any real match, but not to a faint accident.
        far, near = (match, other) if match.status == status.TOO_FAR else (other, match)
        return near if _area(near.fit) > _area(far.fit) / 2 else far
    if match.status == other.status == status.OK and are_apart(match.fit, other.fit):
        return other if followers(other.fit) > 1.05 * followers(match.fit) else match
    if match.status == other.status == status.OK and match.fit.level == other.fit.level:
        # Halfway between two close motions, more cells nearly agree, but the typical one is off.
        gap = maps.distance(match.fit.matrix, other.fit.matrix, match.fit.template.shape)
        closer, looser = sorted((match, other), key=lambda m: m.fit.votes.misfit)
        if gap < 2**match.fit.level and closer.fit.votes.misfit < looser.fit.votes.misfit / 2:
            return closer
    return other if _area(other.fit) > 1.05 * _area(match.fit) else match


def overturns(far: Match, match: Match, *, white: bool) -> bool:
    """Whether a match that a wide search turned up should replace the one at hand.

    Among thousands of trials, noise matches noise faintly, and a cell matches itself upside down.
    """
    if white and far.fit.overall_correlation < CLEAR / 2:
        return False
    if match.status == status.OK and not is_broad(far):
        # Coarse levels always correlate better.
        closer = far.fit.overall_correlation > match.fit.overall_correlation
        if not (far.status == status.OK and closer and far.fit.level <= match.fit.level):
            return False
    return better(match, far) is far


def followers(fit: Fit) -> int:
    """How many cells follow a fit, however faintly."""
    return int(np.count_nonzero(fit.votes.trust & (fit.votes.correlation > _FAINT)))


def _area(fit: Fit) -> float:
    """How many cells follow a fit, each counted by how well, and fairly across overlaps."""
    similarity = np.maximum(fit.votes.correlation, 0) ** 2 * np.where(fit.votes.agrees, 1, 0.5)
    return float(similarity.sum() / np.sqrt(max(fit.votes.seen.sum(), 1)))


def are_apart(fit: Fit, other: Fit) -> bool:
    """Whether two fits follow different things. Between those, area counts and not contrast."""
    pairs = (fit.votes, other.votes), (other.votes, fit.votes)
    return all(np.sum(a.agrees & b.trust) < 0.3 * a.agrees.sum() for a, b in pairs)


def in_view(fit: Fit) -> float:
    """How much of the template's texture the fit keeps inside the other picture."""
    return float(fit.evidence.cells[:, [FXX, FYY]].sum())
