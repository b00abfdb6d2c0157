"""Noticing that a model is too simple for the motion."""

from napari_egomotion.geometry import maps, models
from napari_egomotion.solver import status, verdict
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.refine import Fit, refine
from napari_egomotion.solver.search.ranking import are_apart

#: A richer model must move the picture by this many pixels, and times its own uncertainty,
_VISIBLE, _SIGNIFICANT = 0.2, 5.0
#: and leave no more than this share of the cells' misfit.
_REMAINING = 0.5


def better_model(fit: Fit, picture: Picture) -> str:
    """The simplest model that fits clearly better than the template's, or an empty string."""
    template = fit.template
    if template.model == "homography" or (fit.support > 0.9 and fit.votes.misfit < _VISIBLE / 2):
        return ""
    richer = template.as_model("homography")
    richest = refine(richer, picture, fit.matrix, reach=8, trust=fit.votes.trust, finest=fit.level)
    # A fit that has slid onto the foreground says nothing about the model.
    if richest.support < 0.9 * fit.support or are_apart(fit, richest):
        return ""
    gap = maps.distance(richest.matrix, fit.matrix, template.shape)
    closer = (
        richest.votes.misfit < _REMAINING * fit.votes.misfit or richest.support > 1.5 * fit.support
    )
    real = gap > max(_VISIBLE, _SIGNIFICANT * richest.uncertainty)
    if not (closer and real and verdict.judge(richest) == status.OK):
        return ""
    for model in models.MODELS[models.MODELS.index(template.model) + 1 : -1]:
        simpler = models.nearest(richest.matrix, model, template.shape, template.aspect)
        if maps.distance(simpler, richest.matrix, template.shape) < max(
            gap / 10, 3 * richest.uncertainty
        ):
            return model
    return "homography"


def advice(model: str, better: str) -> str:
    return f'The {model} model does not describe this motion: model="{better}" fits clearly better.'
