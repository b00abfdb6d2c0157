"""A field for a few frames at a coarse level, to tell cheaply whether a film deforms."""

from dataclasses import replace

import numpy as np
from dask import delayed

from napari_egomotion.geometry.deformation import sizes, trend
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.excerpts import Excerpt, fit_excerpt
from napari_egomotion.sequence.deformation.field_fit import Fields, levels_for
from napari_egomotion.sequence.film.bands.band import SEARCHED_PIXELS
from napari_egomotion.sequence.film.templates import mixed
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status

_FRAMES = 8
#: With its field, the worst frame of a film without other trouble is at least so like its template.
_CLEAN = 0.95
#: In pixels: with a typical uncertainty under the first, no film deforms by as much as the second.
_PRECISE, _CLEARLY = 0.05, 0.5
#: The field must leave less than this share of what the matrices leave unexplained.
_EXPLAINS = 0.9


def spare_refit(state: State) -> State:
    """Where the field will explain why frames are unlike, the film's model need not try to."""
    graph, count = state.graph, len(state.frames)
    if not (state.settings.nonrigid and state.doubts.any()) or state.region is not None:
        return state
    if graph.root.any() or any(r.link and r.link.status != status.OK for r in graph.readings):
        return state
    frames = np.unique(np.linspace(0, count - 1, _FRAMES).astype(int))
    fields = _look(state, Excerpt(frames, graph.matrices[frames]))
    if fields is None or fields.likeness.min() < _CLEAN:
        return state
    return replace(state, doubts=np.zeros_like(state.doubts))


def advise_nonrigid(state: State) -> State:
    motion, pixel = state.motion, 2**state.frames.halvings
    if state.settings.nonrigid or state.settings.model not in MODELS:
        return state
    frames = np.flatnonzero(motion.usable & (motion.segments == 0))
    if len(frames) < _FRAMES or not np.median(motion.uncertainty[frames]) * pixel > _PRECISE:
        return state
    # Parallax adds up over many frames, but a deformation shows between neighbours.
    links = (r.link for r in state.graph.readings if r.link and r.link.key == r.frame - 1)
    if (near := [link.uncertainty for link in links]) and np.median(near) < 2 * _PRECISE:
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
