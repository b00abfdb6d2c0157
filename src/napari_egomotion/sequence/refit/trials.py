"""The stage that tries the film's model on a few frames, to tell whether the rest need it."""

import math
from dataclasses import replace

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film.model import FEWEST_FOR_SENSOR
from napari_egomotion.sequence.refit.windows import confirms, modelled, spans_of, window_of
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tracking.blocks import is_brief
from napari_egomotion.sequence.tracking.doubts import Doubt

#: So many frames make a trial.
_SAMPLE = 12
#: A pattern's specks can hold a fit within about this many pixels.
_PINNED = 1.0
#: A trial saves time only if there are more windows than this to model.
_FEW = 2


def review_doubts(state: State) -> State:
    settings, doubts = state.settings, state.doubts
    if settings.fixed_pattern or settings.against == "template":
        return replace(state, doubts=np.maximum(doubts, Doubt.SOME))
    if state.region is not None:
        return state
    if not doubts.any():
        return replace(state, doubts=np.full_like(doubts, Doubt.GRAVE * _is_pinned(state)))
    if settings.model in CAMERA_MODELS and not is_brief(len(doubts), math.prod(state.setup.shape)):
        # Depth makes frames unlike, and no template of a flat scene mends that.
        return replace(state, doubts=np.where(doubts == Doubt.GRAVE, doubts, Doubt.NONE))
    spans = list(spans_of(doubts > Doubt.NONE, state.setup.shape))
    if len(spans) > _FEW and doubts.max() < Doubt.GRAVE:
        worst = max(spans, key=lambda span: doubts[span].mean())
        window = window_of(state, worst[:: max(len(worst) // _SAMPLE, 1)])
        if confirms(modelled(state, [window])[0], window, state.graph, state.setup.shape):
            return replace(state, doubts=np.zeros_like(doubts))
    return state


def _is_pinned(state: State) -> bool:
    """Whether a film that seems to stand still moves behind a pattern.

    No pair can tell: such a pattern matches as well as any scene.
    """
    count, shape = len(state.frames), state.setup.shape
    window = window_of(state, range(0, count, max(count // _SAMPLE, 1)))
    tracked = state.graph.matrices[window.tracked_frames]
    if len(tracked) < FEWEST_FOR_SENSOR:
        return False
    if not maps.distance(tracked, tracked[0], shape).max() < _PINNED:
        return False
    for scene in modelled(state, [window])[0].scenes:
        reach = maps.distance(scene.matrices, scene.matrices[0], shape)
        if scene.is_contested or (reach > _PINNED + 3 * scene.uncertainty).any():
            return True
    return False
