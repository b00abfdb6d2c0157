"""The small results that tasks send back."""

from typing import NamedTuple

import numpy as np

from napari_egomotion.solver.pictures.picture import Sharpness
from napari_egomotion.solver.search.ranking import Match


class Link(NamedTuple):
    """One measurement: `matrix` maps the frame `key` to the frame `frame`."""

    key: int
    frame: int
    matrix: np.ndarray
    status: str
    uncertainty: float
    inlier_share: float
    residual: float
    #: (8, 8), of a small motion of the keyframe.
    covariance: np.ndarray

    @classmethod
    def of(cls, key: int, frame: int, match: Match) -> "Link":
        fit = match.fit
        figures = fit.uncertainty, fit.inlier_share, fit.residual, fit.covariance
        return cls(key, frame, fit.matrix, match.status, *figures)


class Reading(NamedTuple):
    """All that was learnt about one frame."""

    frame: int
    link: Link | None
    sharpness: Sharpness
    #: Without a link: the likeliest reason, and the frame's contrast.
    defect: str = ""
    contrast: float = np.nan
