"""`project`: one picture from all the aligned frames."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from tempfile import TemporaryFile
from typing import Any

import dask.array as da
import numpy as np

from napari_egomotion.choices import METHODS, PROJECTED_BORDERS, check_choice
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.argument_checks import check_motion, fitting_stack
from napari_egomotion.render.channels import calibration_for
from napari_egomotion.render.resampling.volumes import has_slices
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.solver.status import MotionWarning
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack, with_channels

#: So many bytes are computed, or sorted, at once.
_BATCH = 2**26


def project(
    stack: Any,
    motion: Motion,
    *,
    method: str = "mean",
    border: str = "keep",
    interpolation: str = "linear",
    axes: str | None = None,
    channels: Any = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Combine the aligned frames into one, without empty borders, NaN and flagged frames.

    Parameters
    ----------
    stack, motion, axes, channels
        As in `stabilize`. The stack is read once, a few frames at a time.
    method : {"mean", "median", "max", "sum"}
        Each pixel is taken over the frames that show it, so only a sum fades towards the edges.
        The median is exact, and keeps the aligned frames in a temporary file meanwhile.
    border : {"keep", "crop", "expand"}
        As in `stabilize`.
    interpolation : {"cubic", "linear", "nearest"}
        "cubic" is sharper, but brightens a film of single photons, since it cannot go below 0.
    progress : callable, optional
        Called as `progress(done, total)`. If it raises, the work stops.

    Returns
    -------
    numpy.ndarray
        Floats, with the stack's axes but time. 0 where no frame shows anything.

    Warns
    -----
    MotionWarning
        If frames are left out because they lie beyond a cut.
    """
    check_choice("method", method, METHODS)
    check_choice("border", border, PROJECTED_BORDERS)
    check_motion(motion)
    channels = None if channels is None else calibration_for(channels, motion)
    stack = fitting_stack(stack, axes, motion)
    frames, report = _taken(stack, motion), progress or (lambda done, total: None)
    dtype = np.result_type(stack.data.dtype, np.float32)

    def aligned(data: da.Array, interpolation: str) -> da.Array:
        own = with_channels(stack, data, stack.axes)
        moved = stabilize(
            own, motion, border=border, interpolation=interpolation, channels=channels
        )
        return da.moveaxis(moved, stack.axes.index("T"), 0)

    is_shown = aligned(da.ones(stack.data.shape, dtype=bool, chunks=stack.data.chunks), "nearest")
    values = da.where(is_shown, aligned(stack.data.astype(dtype), interpolation), dtype.type("nan"))
    shape, total = values.shape[1:], len(frames) + 1

    def planes() -> Iterator[np.ndarray]:
        count = max(_BATCH // (math.prod(shape) * dtype.itemsize), 1)
        for start in range(0, len(frames), count):
            report(start, total)
            yield from computed(values[frames[start : start + count]])

    if method == "median":
        result = _median(planes(), dtype, shape, lambda: report(total - 1, total))
    else:
        result = _accumulated(planes(), shape, method)
    report(total, total)
    return np.where(np.isnan(result), 0, result).astype(dtype)


def _taken(stack: Stack, motion: Motion) -> np.ndarray:
    is_placed = motion.usable & ~(np.isinf(motion.z_uncertainty) & has_slices(stack))
    is_joined = motion.segments == motion.segments[motion.reference]
    if not (is_placed & is_joined).any():
        raise ValueError("No frame is usable. Estimate again, or place some frames by hand.")
    if len(apart := np.flatnonzero(is_placed & ~is_joined)):
        text = f"Left out, beyond a cut: {name_frames(apart)}. Project each part on its own."
        warnings.warn(text, MotionWarning, stacklevel=3)
    return np.flatnonzero(is_placed & is_joined)


def _accumulated(planes: Iterable[np.ndarray], shape: tuple[int, ...], method: str) -> np.ndarray:
    result, counts = np.full(shape, np.nan if method == "max" else 0.0), np.zeros(shape, np.int32)
    combine = np.fmax if method == "max" else np.add
    for plane in planes:
        is_known = ~np.isnan(plane)
        combine(result, plane, out=result, where=is_known)
        counts += is_known
    return result / counts.clip(1) if method == "mean" else result


def _median(
    planes: Iterable[np.ndarray], dtype: np.dtype, shape: tuple[int, ...], pause: Callable[[], None]
) -> np.ndarray:
    result, count = np.empty(math.prod(shape), dtype), 0
    with TemporaryFile() as file:
        for plane in planes:
            file.write(plane.tobytes())
            count += 1
        step = max(_BATCH // (count * dtype.itemsize), 1)
        for start in range(0, result.size, step):
            pause()
            part = np.empty((count, min(step, result.size - start)), dtype)
            for t, row in enumerate(part):
                file.seek((t * result.size + start) * dtype.itemsize)
                file.readinto(row.data)
            # NaN is sorted to the end.
            part.sort(axis=0)
            known = np.count_nonzero(~np.isnan(part), axis=0)
            middle = np.take_along_axis(part, np.array([(known - 1) // 2, known // 2]), axis=0)
            result[start : start + step] = middle.mean(axis=0)
    return result.reshape(shape)
