"""The stage that adds a field to each matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dask import delayed
from scipy import fft, ndimage

from napari_egomotion.geometry import models
from napari_egomotion.geometry.deformation import BATCH, Deformation, regridded, sizes, trend
from napari_egomotion.geometry.maps import on_level
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.camera_path import runs_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.excerpts import Excerpt, fields_of, fit_excerpt
from napari_egomotion.sequence.deformation.field_fit import Fields, levels_for
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.dense.bands import SEARCHED_PIXELS
from napari_egomotion.solver.dense.blocks import mixed
from napari_egomotion.stacks.stack import entry_point_of

#: A scene deforms if some field is this many times its error.
_CLEAR = 2.0
#: A deformed frame may have been flagged as one of these.
_SUSPECT = status.NO_MATCH, status.UNDERDETERMINED
#: At these shares of its neighbours' correlation, a flagged frame is found, and another is lost.
_FOUND, _LOST = 0.85, 0.5
#: The line offset is measured in so many runs of so many frames.
_RUNS, _RUN = 4, 4
#: Each frame is cut into so many bands of rows, and so many groups of frames are compared.
_BANDS, _GROUPS = 4, 4
#: In pixels: less is not worth undoing. The search reaches this share of the width, in such steps.
_LEAST, _REACH, _STEPS = 0.05, 1 / 8, 64
#: In standard errors.
_CLEAR_OFFSET = 5.0
_MOST_ROWS = 512
_FRAMES = 8
#: In pixels: a smaller deformation gets no advice.
_CLEARLY = 0.5
#: The field must leave less than this share of what the matrices leave unexplained.
_EXPLAINS = 0.9


def add_deformation(state: State) -> State:
    motion = state.motion
    if not state.settings.nonrigid:
        return state
    offset, fields = _line_offset(state), []
    chosen = motion.usable | np.isin(motion.status, _SUSPECT)
    for segment, origin in runs_of(motion, motion.segments):
        frames = segment[chosen[segment]]
        if len(frames) > 1 and (found := _deformed(state, motion, frames, offset)):
            motion = _from_origin(found[0], segment, origin)
            fields.append((frames, found[1]))
    if not (fields or offset):
        return state
    rows, columns = np.max([(2, 2), *(x.shape[2:] for _, x in fields)], axis=0).tolist()
    controls = np.zeros((len(motion), 2, rows, columns), np.float32)
    for frames, own in fields:
        for start in range(0, len(frames), BATCH):
            batch = regridded(own[start : start + BATCH], (rows, columns))
            controls[frames[start : start + BATCH]] = lattice.unfolded(batch, motion.frame_shape)
    motion = replace(motion, deformation=Deformation.of(controls, offset))
    # A richer matrix would only have held a part of the field.
    return replace(state, motion=motion, advice="")


def _line_offset(state: State) -> float:
    count, source = len(state.frames), state.frames
    starts = [entry_point_of(source.stack, k * count // _RUNS) for k in range(_RUNS)]
    frames = sorted({t for start in starts for t in range(start, min(start + _RUN, count))})
    # Colour footage comes from no scanner.
    if "S" in source.stack.axes:
        return 0.0
    return float(run([delayed(line_offset)(source.reader(frames), frames)], state.monitor)[0])


def _deformed(
    state: State, motion: Motion, frames: np.ndarray, offset: float
) -> tuple[Motion, np.ndarray] | None:
    """The motion with these frames' best matrices, and their controls. None if they are rigid."""
    halvings = state.frames.halvings
    matrices, pixel = on_level(motion.matrices[frames], halvings), 2**halvings
    fields, lasts = fields_of(state, Excerpt(frames, matrices, True, offset, state.region))
    controls, errors, size = fields.controls, fields.errors * pixel, np.empty(len(frames))
    matrices, shape = motion.matrices.copy(), motion.frame_shape
    for start in range(0, len(frames), BATCH):
        batch = np.s_[start : start + BATCH]
        changes, rest = lattice.parted(
            controls[batch] * pixel, motion.settings.model, shape, state.setup.aspect
        )
        matrices[frames[batch]] = changes @ matrices[frames[batch]]
        controls[batch], size[batch] = lattice.unfolded(rest, shape), sizes(rest)
        errors[batch] = np.hypot(errors[batch], sizes(rest - controls[batch]))
    if not (size > _CLEAR * errors).any():
        return None

    statuses, uncertainty = np.array(motion.status, object), motion.uncertainty.copy()
    was_usable = motion.usable[frames]
    usual = ndimage.median_filter(fields.ncc, 9, mode="mirror")
    if was_usable.mean() > 0.5:
        typical = np.maximum(usual, np.median(fields.ncc[was_usable]))
        statuses[frames[~was_usable & (fields.ncc > _FOUND * typical)]] = status.OK
    lost = (fields.ncc < _LOST * usual) & (frames != motion.reference)
    statuses[frames[lost & was_usable]] = status.NO_MATCH
    # Where the scene does not last, the matrices' errors still add up.
    errors = errors if lasts else np.hypot(errors, np.nan_to_num(uncertainty[frames]))
    uncertainty[frames] = np.where(statuses[frames] == status.OK, errors, np.nan)
    changed = replace(motion, matrices=matrices, status=tuple(statuses), uncertainty=uncertainty)
    return changed, controls


def _from_origin(motion: Motion, segment: np.ndarray, origin: int) -> Motion:
    matrices = motion.matrices.copy()
    moved = matrices[segment] @ np.linalg.inv(matrices[origin])
    matrices[segment], matrices[origin] = models.conformed(moved, motion.settings.model), np.eye(3)
    return replace(motion, matrices=matrices)


def line_offset(read: Reader, frames: Sequence[int]) -> float:
    """In pixels, or 0 unless all parts of the picture and of the film agree on one."""
    spectra: dict[tuple[int, int], np.ndarray] = {}
    for k, frame in enumerate(frames):
        plane = read(frame)
        slopes = np.diff(plane[:_MOST_ROWS].astype(np.float32), axis=1)
        width = slopes.shape[1]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * np.hanning(width).astype(np.float32)
        rows = fft.rfft(slopes / (np.abs(slopes).mean() + 1e-30))
        # Against the rows on both sides, a slanted line is not shifted.
        between = rows[:-2:2] + rows[2::2]
        products = rows[1::2][: len(between)] * between.conj()
        for band, part in enumerate(np.array_split(products, _BANDS)):
            key = band, k * _GROUPS // len(frames)
            spectra[key] = spectra.get(key, 0) + part.sum(axis=0)

    # The finest detail is noise, or a colour filter's pattern.
    parts = np.array(list(spectra.values())) * np.cos(np.pi * fft.rfftfreq(width)) ** 4
    similarity = fft.irfft(parts, width * _STEPS)
    shifts = fft.fftfreq(width * _STEPS, 1 / width)
    similarity[:, np.abs(shifts) > _REACH * width] = -np.inf
    found, each = shifts[similarity.sum(axis=0).argmax()], shifts[similarity.argmax(axis=1)]
    error = 1.86 * np.median(np.abs(each - found)) / np.sqrt(len(each))
    return float(found) if abs(found) > max(_LEAST, _CLEAR_OFFSET * error) else 0.0


def advise_nonrigid(state: State) -> State:
    motion, pixel = state.motion, 2**state.frames.halvings
    if state.settings.nonrigid or state.settings.model not in MODELS:
        return state
    frames = np.flatnonzero(motion.usable & (motion.segments == 0))
    # The flow is one linear step, which may fall short of a field by a factor of three.
    if len(frames) < _FRAMES or state.flow_share < (1 - _EXPLAINS) / 3:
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
    # A level has three steps in which to get there.
    useless = _EXPLAINS ** (1 / 3)
    task = delayed(fit_excerpt)(read, excerpt, state.setup, state.monitor, levels, useless)
    fields: Fields = run([task], state.monitor)[0]
    return fields
