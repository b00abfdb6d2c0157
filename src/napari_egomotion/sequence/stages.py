"""The stages from a stack to its motion. Each takes a `State`, and gives a better one."""

from dataclasses import replace

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS, VOLUME_MODELS
from napari_egomotion.compiling.ahead import compile_ahead
from napari_egomotion.files.opening import as_stack
from napari_egomotion.geometry.maps import on_level
from napari_egomotion.geometry.models import conformed
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.sequence.camera.odometry import adjust_windows
from napari_egomotion.sequence.camera.trajectory import add_camera_path
from napari_egomotion.sequence.centroid import follow_centroid
from napari_egomotion.sequence.deformation.deform import add_deformation, advise_nonrigid
from napari_egomotion.sequence.matrices import fit_matrices
from napari_egomotion.sequence.state import State, unmeasured
from napari_egomotion.sequence.tasks.monitor import Monitor, Progress
from napari_egomotion.sequence.tasks.running import one_blas_thread
from napari_egomotion.sequence.tiles.scan import place_tiles
from napari_egomotion.sequence.volumes import add_volumes, has_depth
from napari_egomotion.solver.camera.reconstruction import Focal
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.stacks.stack import Stack, moving_axis, stack_label, with_channels
from napari_egomotion.stacks.taking import taken

#: A missing field of view is sought in so many frames, from these angles. A camera that only turns
#: shows its angle only where the start is clearly wrong, hence the second.
_TRIAL_FRAMES, _TRIAL_FOVS = 96, (90.0, 40.0)


def measure(
    stack: Stack, settings: Settings, mask: np.ndarray | None, progress: Progress | None
) -> tuple[Motion, str]:
    """The motion, and what the user should be warned of, which is usually an empty string."""
    stack = as_stack(stack, along=settings.along)
    if moving_axis(stack) == "P":
        if settings.against != "all" and "P" in stack.axes:
            raise ValueError(
                f"{stack_label(stack)} has both positions and time. Pass against='all' to place "
                "them as tiles, or open one position to follow it through time."
            )
        settings = replace(settings, along="P")
    stack = _first_time_point(stack)
    if settings.model in CAMERA_MODELS and not (settings.fov or settings.focal_length or stack.fov):
        raise ValueError(_fov_request(stack, settings, mask, progress))
    passes = 2 + (settings.model in CAMERA_MODELS) + (settings.model == "camera")
    # A volume that turns has no projection that lasts, but a region is found in those.
    by_planes = settings.model not in VOLUME_MODELS or settings.mask_follows == "sample"
    passes = passes * by_planes + 2 * has_depth(stack, settings) + settings.nonrigid
    monitor = Monitor(progress, len(stack) * passes)
    state = unmeasured(stack, settings, mask, monitor)
    monitor.tick()
    compile_ahead("later_steps", get_engine(settings.engine).moments)
    with one_blas_thread():
        state = follow_centroid(_measure_planes(state)) if by_planes else state
        state = add_deformation(add_volumes(state))
    monitor.tick(monitor.total - monitor.done)
    motion = replace(state.motion, mask=state.mask)
    flagged = (
        not motion.usable.all() or motion.segments.any() or np.isinf(motion.z_uncertainty).any()
    )
    sentences = [motion.summary() if flagged else "", *state.remarks, state.advice]
    return motion, " ".join(filter(None, sentences))


def _fov_request(
    stack: Stack, settings: Settings, mask: np.ndarray | None, progress: Progress | None
) -> str:
    """Asks for the field of view, with an estimate if the film's first frames give one."""
    request = (
        "Camera motion needs the field of view, and the pictures do not state it. Give the angle "
        "across the full width in degrees, or the focal length."
    )
    part = taken(stack, slice(_TRIAL_FRAMES)) if len(stack) > _TRIAL_FRAMES else stack
    # A mask that follows the sample is drawn on the reference, which may come later.
    mask = mask if settings.mask_follows == "sensor" or not settings.reference else None

    def suited(fov: float) -> Focal | None:
        trial = replace(settings, model="camera", fov=fov, reference=None, nonrigid=False)
        with one_blas_thread():
            return _measure_planes(unmeasured(part, trial, mask, monitor)).focal

    monitor = Monitor(progress, 2 * 4 * len(part))
    for start in _TRIAL_FOVS:
        if focal := suited(start):
            break
    if not (focal and focal.is_sure):
        return f"{request} The film gives no estimate, for which the camera must turn."
    fov = focal.fov(start)
    # From a start that is far off, bundle adjustment stops short.
    if focal.error and fov < start and (again := suited(fov)):
        fov = again.fov(fov)
    return f"{request} The film suits about {fov:.0f}°: pass fov={fov:.0f}."


def _first_time_point(stack: Stack) -> Stack:
    """Where sections or channels move, time has their letter."""
    if moving_axis(stack) == "T" or moving_axis(stack) not in stack.axes:
        return stack
    first = tuple(0 if axis == moving_axis(stack) else slice(None) for axis in stack.axes)
    return with_channels(stack, stack.data[first], stack.axes.replace(moving_axis(stack), ""))


def _measure_planes(state: State) -> State:
    """A stage that the settings do not call for returns its input."""
    in_order = adjust_windows, fit_matrices, advise_nonrigid, add_camera_path
    for stage in (
        *((place_tiles,) if state.settings.against == "all" else in_order),
        _to_full_size,
    ):
        state = stage(state)
    return state


def _to_full_size(state: State) -> State:
    motion, halvings = state.motion, state.frames.halvings
    if not halvings:
        return state
    size, path = 2**halvings, motion.camera_path
    motion = replace(
        motion,
        matrices=conformed(on_level(motion.matrices, -halvings), motion.settings.matrix_model),
        frame_shape=state.frames.stack.frame_shape,
        uncertainty=motion.uncertainty * size,
        sample_motion=motion.sample_motion * size,
        camera_path=path and replace(path, parallax=path.parallax * size),
    )
    return replace(state, motion=motion)
