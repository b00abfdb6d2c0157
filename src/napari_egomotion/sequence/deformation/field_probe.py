"""A field for a few frames at a coarse level, to tell cheaply whether a film deforms."""

from dataclasses import replace

import numpy as np
from dask import delayed

from napari_egomotion.geometry.deformation import sizes, trend
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.excerpts import Excerpt, fit_excerpt
from napari_egomotion.sequence.deformation.field_fit import Fields, levels_for
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver.dense.bands import SEARCHED_PIXELS
from napari_egomotion.solver.dense.blocks import mixed

_FRAMES = 8
#: In pixels: with a typical uncertainty under the first, no film deforms by as much as the second.
_PRECISE, _CLEARLY = 0.05, 0.5
#: The field must leave less than this share of what the matrices leave unexplained.
_EXPLAINS = 0.9


def advise_nonrigid(state: State) -> State:
    motion, pixel = state.motion, 2**state.frames.halvings
    if state.settings.nonrigid or state.settings.model not in MODELS:
        return state
    frames = np.flatnonzero(motion.usable & (motion.segments == 0))
    if len(frames) < _FRAMES or not np.median(motion.uncertainty[frames]) * pixel > _PRECISE:
        return state
    # Parallax adds up over many frames, but a deformation shows between neighbours.
    if not np.median(motion.sample_motion[frames]) * pixel > _CLEARLY:
        return state
    frames = frames[:: min(len(frames) // _FRAMES, 3)][:_FRAMES]
    fields = _look(state, Excerpt(frames, motion.matrices[frames], region=state.region))
    if fields is None or not fields.remains < _EXPLAINS:
        return state
    # What grows steadily is parallax, and what a richer matrix holds has its own advice.
    wobble = fields.controls - mixed(trend(frames[:, None] - frames, np.inf), fields.controls)
    wobble = lattice.parted(wobble, "homography", state.setup.shape, state.setup.aspect)[1]
    size = float(np.median(sizes(wobble)))
    if not size > max(_CLEARLY, 2 * np.median(fields.errors)):
        return state
    advice = (
        f"The picture deforms by about {size * pixel:.1f} px, which no matrix follows. "
        "If that comes from breathing, scanning or a rolling shutter, pass nonrigid=True."
    )
    return replace(state, advice=advice)


def _look(state: State, excerpt: Excerpt) -> Fields | None:
    shape, read = state.setup.shape, state.frames.reader(excerpt.frames.tolist())
    if excerpt.travels(shape):
        return None
    excerpt, levels = delayed((excerpt, levels_for(shape, SEARCHED_PIXELS)), traverse=False, nout=2)
    task = delayed(fit_excerpt)(read, excerpt, state.setup, state.monitor, levels)
    fields: Fields = run([task], state.monitor)[0]
    return fields
