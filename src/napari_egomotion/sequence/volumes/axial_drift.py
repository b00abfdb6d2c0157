"""Volumes over time: the drift along Z, in turns with the lateral motion."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.frames import channel_index
from napari_egomotion.sequence.state import State, unmeasured
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.volumes.axial_pair import MIN_SLICES, axial_shift
from napari_egomotion.sequence.volumes.binned_volumes import reduced
from napari_egomotion.stacks.grey import grey_plane
from napari_egomotion.stacks.stack import Stack

#: Frames from one keyframe to the next, and frames whose binned volumes may be held at once.
_KEY_EVERY, _BATCH = 8, 32
#: In slices: a drift that leaves the projection as it is, and what no measurement is better than.
_SETTLED, _BEST_ERROR = 0.1, 0.02
_ROUNDS = 3


def axial_passes(stack: Stack, settings: Settings, lateral: int) -> int:
    """How often at most `add_axial_drift` goes through the frames, given the lateral passes."""
    return 1 + _ROUNDS * (1 + lateral) if _is_wanted(stack, settings) else 0


def _is_wanted(stack: Stack, settings: Settings) -> bool:
    return stack._sizes.get("Z", 1) > 1 and settings.axial and settings.against != "all"


def add_axial_drift(state: State, measure_planes: Callable[[State], State]) -> State:
    """Add `z_shifts` to the motion of a stack's projection, which they may call into question."""
    stack, settings, mask, monitor = state.frames.stack, state.settings, state.mask, state.monitor
    if not _is_wanted(stack, settings):
        return state
    volumes = _volumes(stack, settings.channel)
    shifts, errors, spreads = _drift(volumes, state.motion, mask, monitor)
    assumed = np.zeros(len(stack))
    for _ in range(_ROUNDS):
        if np.ptp(shifts - assumed) < _SETTLED:
            break
        # What enters and leaves the volume changes its projection, and would pass for motion.
        before = state.motion
        data = _slab(volumes, shifts, before.segments)
        slab = replace(stack, data=data, axes="TYX", channel_names=None)
        again = measure_planes(unmeasured(slab, replace(settings, channel=None), mask, monitor))
        after = again.motion
        if after.usable.sum() < before.usable.sum() or after.segments[-1] > before.segments[-1]:
            break
        state, assumed = again, shifts
        # Each comparison takes up a small lateral error by itself.
        if _distance(after, before) < 1 and np.isfinite(errors).all():
            break
        shifts, errors, spreads = _drift(volumes, after, mask, monitor)
    motion = replace(
        state.motion, settings=settings, z_shifts=shifts, z_uncertainty=errors, z_step=stack.z_step
    )
    if spreads.max() < 0.5:
        return replace(state, motion=motion).remark(_remark(errors, volumes.shape[1]))
    # A tilt moves the slices sideways by about as much as it moves the sides along Z.
    slice_px = stack.z_step / stack.pixel_size[1] if stack.z_step and stack.pixel_size else 1
    spreads = np.maximum.accumulate(spreads) * (np.arange(len(stack)) != motion.reference)
    uncertainty = np.hypot(motion.uncertainty, spreads * slice_px)
    motion = replace(motion, uncertainty=uncertainty, z_uncertainty=np.hypot(errors, spreads))
    return replace(state, motion=motion).remark(
        f"No one shift along Z fits: parts of the sample differ by {spreads.max():.1f} slices or "
        "more. It tilts, rolls or deforms, which is left in the result."
    )


def _distance(a: Motion, b: Motion) -> float:
    """The furthest that two motions differ, in pixels."""
    points = maps.grid(a.frame_shape, 3)
    return float(np.abs(maps.project(a.matrices, points) - maps.project(b.matrices, points)).max())


def _remark(errors: np.ndarray, slices: int) -> str:
    missing = np.flatnonzero(np.isinf(errors))
    if len(missing) == len(errors):
        few = f"it takes {MIN_SLICES} slices"
        why = few if slices < MIN_SLICES else "no structure along Z could be followed"
        return f"Axial drift was not measured, and Z is left as it is: {why}."
    if len(missing):
        return (
            f"Axial drift could not be measured in {len(missing)} of {len(errors)} frames, first "
            f"in frame {missing[0]}. They keep the Z shift of the last measured frame."
        )
    if (typical := np.median(errors)) > 2 * _SETTLED:
        return f"Axial drift is only known to about {typical:.1f} slices. Try a sharper channel."
    return ""


def _volumes(stack: Stack, channel: int | str | None) -> da.Array:
    """The grey TZYX volumes, one a chunk."""
    axes = "TZ" + "".join(axis for axis in "CYXS" if axis in stack.axes)
    data = stack.data.transpose([*map(stack.axes.index, axes)])
    index = channel_index(stack, channel)
    if "C" in axes and index is not None:
        data, axes, index = data[:, :, index], axes.replace("C", ""), None
    data = data.rechunk((1, *[-1] * (data.ndim - 1)))
    if axes == "TZYX":
        return data
    dtype = np.result_type(data.dtype, np.float32)
    return data.map_blocks(
        partial(_grey_volume, axes=axes, channel=index, kind=dtype),
        drop_axis=[axes.index(axis) for axis in "CS" if axis in axes],
        meta=np.empty((0,) * 4, dtype),
    )


def _grey_volume(block: np.ndarray, axes: str, channel: int | None, kind: np.dtype) -> np.ndarray:
    # `grey_plane` keeps T, so the slices stand in for it.
    return grey_plane(block[0], "T" + axes[2:], channel).astype(kind, copy=False)[None]


def _slab(volumes: da.Array, shifts: np.ndarray, segments: np.ndarray) -> da.Array:
    """TYX: the sum over the part of the sample that stays in the volume."""
    slices = volumes.shape[1]
    weights = np.empty((len(shifts), slices), np.float32)
    for segment in np.unique(segments):
        own = shifts[segments == segment]
        # Where too little stays, the slab is pushed along by the volume's ends.
        depth = max(slices - np.ptp(own), slices / 4, 1)
        starts = (own - (own.min() + own.max()) / 2 + (slices - depth) / 2).clip(0, slices - depth)
        below = np.arange(slices + 1) - starts[:, None]
        weights[segments == segment] = np.diff(below.clip(0, depth), axis=1)
    return (volumes * da.from_array(weights, chunks=(1, -1))[..., None, None]).sum(axis=1)


def _drift(
    volumes: da.Array, motion: Motion, mask: np.ndarray | None, monitor: Monitor
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's shift, its error (infinite if it was not measured), and its tiles' spread."""
    count = len(motion)
    shifts, errors, spreads = np.zeros(count), np.full(count, np.inf), np.zeros(count)
    if volumes.shape[1] < MIN_SLICES:
        return shifts, errors, spreads
    held = None if mask is None else delayed(mask, traverse=False)
    on_sensor, region = (held, None) if motion.settings.mask_follows == "sensor" else (None, held)
    small = [delayed(reduced)(chunk[0], on_sensor) for chunk in volumes.to_delayed().ravel()]
    for frames in np.split(np.arange(count), np.flatnonzero(np.diff(motion.segments)) + 1):
        first, partners = int(frames[0]), _partners(motion.usable[frames])
        links = []
        for start in range(0, len(frames), _BATCH):
            batch = range(start, min(start + _BATCH, len(frames)))
            pairs = [(first + k, first + t) for t in batch for k in partners[t]]
            tasks = [
                delayed(axial_shift)(
                    small[k], small[t], motion.matrices[[k, t]], motion.frame_shape, region
                )
                for k, t in pairs
            ]
            for (k, t), z in zip(pairs, run(tasks, monitor), strict=True):
                if z:
                    links.append((k - first, t - first, z.shift, z.error))
                    spreads[t] = max(spreads[t], z.spread)
            monitor.tick(len(batch))
        if links:
            origin = motion.reference - first if motion.reference in frames else 0
            shifts[frames], errors[frames] = _solve(np.array(links), len(frames), origin)
    return shifts, errors, spreads


def _partners(usable: np.ndarray) -> list[list[int]]:
    """The frames to compare each with: near ones follow change, and far ones stop error growing."""
    good = np.flatnonzero(usable)
    partners = []
    for t in range(len(usable)):
        rank = int(good.searchsorted(t))
        key = (rank - 1) // _KEY_EVERY * _KEY_EVERY
        # Clearing the lowest bit leads to the first frame in a logarithmic number of steps.
        ranks = {rank - 1, rank - 2, key, rank & (rank - 1), 0}
        partners.append(sorted({int(good[r]) for r in ranks if 0 <= r < len(good)} - {t}))
    return partners


def _solve(links: np.ndarray, count: int, origin: int) -> tuple[np.ndarray, np.ndarray]:
    """Robust least squares over the largest group of frames that links join."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import spsolve

    ends, steps, own = links[:, :2].astype(int), links[:, 2], np.hypot(links[:, 3], _BEST_ERROR)
    entries = np.tile([-1.0, 1.0], len(ends)), (np.arange(ends.size) // 2, ends.ravel())
    design = sparse.csc_matrix(entries, shape=(len(ends), count))
    groups = connected_components(design.T @ design, directed=False)[1]
    measured = np.flatnonzero(groups == np.bincount(groups).argmax())
    free, shifts, weights = design[:, measured[1:]], np.zeros(count), own**-2
    for _ in range(20):
        weighted = free.T @ sparse.diags(weights)
        shifts[measured[1:]] = spsolve((weighted @ free).tocsc(), weighted @ steps)
        misfits = design @ shifts - steps
        weights = 1 / (own**2 + misfits**2 / 4)
    touches, errors = abs(design).T, np.full(count, np.inf)
    # A frame's links share its noise, so more of them do not make it surer.
    errors[measured] = np.sqrt(touches.sum(axis=1).A1[measured] / (touches @ weights)[measured])
    shifts = shifts[measured[(measured.searchsorted(np.arange(count), "right") - 1).clip(0)]]
    return shifts - shifts[origin], errors
