"""Noticing that a model is too simple for the motion."""

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver import status, verdict
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.refine import Fit, refine
from napari_egomotion.solver.search.ranking import are_apart

#: A richer model must move the picture by this many pixels, and times its own uncertainty,
VISIBLE, _SIGNIFICANT = 0.2, 5.0
#: and leave no more than this share of the cells' misfit.
REMAINING = 0.5


def better_model(fit: Fit, picture: Picture) -> str:
    """The simplest model that fits clearly better than the template's, or an empty string."""
    template = fit.template
    if template.model == "homography" or (fit.support > 0.9 and fit.votes.misfit < VISIBLE / 2):
        return ""
    richer = template.as_model("homography")
    richest = refine(richer, picture, fit.matrix, reach=8, trust=fit.votes.trust, finest=fit.level)
    # A fit that has slid onto the foreground says nothing about the model.
    if richest.support < 0.9 * fit.support or are_apart(fit, richest):
        return ""
    closer = (
        richest.votes.misfit < REMAINING * fit.votes.misfit or richest.support > 1.5 * fit.support
    )
    if not (closer and verdict.judge(richest) == status.OK):
        return ""
    model = models.MotionModel(template.model, template.shape, template.aspect)
    return simplest(richest.matrix, fit.matrix, model, richest.uncertainty)


def simplest(
    richest: np.ndarray, fitted: np.ndarray, model: models.MotionModel, error: float
) -> str:
    """The simplest model that holds what a homography adds to the fit; empty if that is slight."""
    gap = maps.distance(richest, fitted, model.shape)
    if not gap > max(VISIBLE, _SIGNIFICANT * error):
        return ""
    for name in models.MODELS[models.MODELS.index(model.name) + 1 : -1]:
        simpler = models.nearest(richest, name, model.shape, model.aspect)
        if maps.distance(simpler, richest, model.shape) < max(gap / 10, 3 * error):
            return name
    return "homography"


def advice(model: str, better: str) -> str:
    return f'The {model} model does not describe this motion: model="{better}" fits clearly better.'
