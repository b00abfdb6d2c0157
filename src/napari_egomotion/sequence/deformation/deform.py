"""The stage that adds a field to each matrix."""

from dataclasses import replace

import numpy as np
from dask import delayed
from scipy import ndimage

from napari_egomotion.geometry import models
from napari_egomotion.geometry.deformation import BATCH, Deformation, regridded, sizes
from napari_egomotion.geometry.maps import on_level
from napari_egomotion.motion.camera_path import runs_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.excerpts import Excerpt, fields_of
from napari_egomotion.sequence.deformation.line_offset import line_offset
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status

#: A scene deforms if some field is this many times its error.
_CLEAR = 2.0
#: A deformed frame may have been flagged as one of these.
_SUSPECT = status.NO_MATCH, status.UNDERDETERMINED
#: At these shares of its neighbours' correlation, a flagged frame is found, and another is lost.
_FOUND, _LOST = 0.85, 0.5
#: The line offset is measured in so many runs of so many frames.
_RUNS, _RUN = 4, 4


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
    starts = [source.stack._entry_point(k * count // _RUNS) for k in range(_RUNS)]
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
