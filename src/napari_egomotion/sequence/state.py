"""What passes from stage to stage: the frames, how to read them, and the motion so far."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.geometry.camera import field_of_view
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.verdict_text import file_names
from napari_egomotion.sequence.camera.camera_step import CameraStep
from napari_egomotion.sequence.frames import Frames, halvings_for
from napari_egomotion.sequence.graph.pose_graph import PoseGraph
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.solver import status
from napari_egomotion.solver.camera.reconstruction import Focal
from napari_egomotion.solver.pair import checked_mask
from napari_egomotion.solver.pictures.picture import check_size
from napari_egomotion.stacks.grey import halved
from napari_egomotion.stacks.stack import Stack, stack_label


@dataclass(frozen=True)
class State:
    frames: Frames
    setup: Setup
    monitor: Monitor
    #: In the pixels of `frames`, until a stage brings it to the stack's own size.
    motion: Motion
    #: The user's mask, at the stack's own size.
    mask: np.ndarray | None
    #: That mask in the pixels of `frames`, if it follows the sample.
    region: np.ndarray | None
    #: The measurements that were resolved into `motion`.
    graph: PoseGraph | None = None
    #: Whether a pattern was found that stays with the sensor.
    has_pattern: bool = False
    #: The largest `flow_share` of any scene.
    flow_share: float = 0.0
    #: The camera's steps that bundle adjustment gave.
    camera_steps: tuple[CameraStep, ...] = ()
    #: What the film says of the focal length.
    focal: Focal | None = None
    #: A sentence that names a better setting.
    advice: str = ""
    #: What else the user should be told.
    remarks: tuple[str, ...] = ()

    @property
    def settings(self) -> Settings:
        return self.motion.settings

    @property
    def restarts(self) -> list[int]:
        """The frames at which a segment starts although there is no cut."""
        return self.graph.restarts if self.graph else []

    def remark(self, sentence: str) -> Self:
        return replace(self, remarks=(*self.remarks, sentence)) if sentence else self


def unmeasured(
    stack: Stack, settings: Settings, mask: np.ndarray | None, monitor: Monitor
) -> State:
    """The state before the first stage. Whatever is wrong with the input is raised here."""
    count = len(stack)
    if count < 2:
        raise ValueError(
            f"{stack_label(stack)} has one frame, and motion needs two. Check the axes."
        )
    if settings.reference is not None and not 0 <= settings.reference < count:
        raise ValueError(
            f"reference={settings.reference} is not a frame of {stack_label(stack)}. "
            f"Pass 0 to {count - 1}."
        )
    check_size(stack.frame_shape, stack_label(stack))
    height, width = stack.pixel_size or (1, 1)
    mask = region = None if mask is None else checked_mask(mask, stack.frame_shape)
    area = math.prod(stack.frame_shape) if region is None else int(region.sum())
    frames = Frames(stack, settings.channel, halvings_for(stack, area))
    limit = settings.max_shift and settings.max_shift / 2**frames.halvings
    setup = Setup(replace(settings, max_shift=limit), frames.shape, width / height)
    if region is not None and frames.halvings:
        region = halved(region, frames.halvings) > 0.99
    if settings.mask_follows == "sensor":
        setup.sensor_mask, region = region, None
    motion = Motion(
        np.broadcast_to(np.eye(3), (count, 3, 3)),
        frames.shape,
        status=(status.NO_MATCH,) * count,
        settings=settings,
        times=stack.times,
        pixel_size=stack.pixel_size,
        unit=stack.unit,
        fov=_fov(stack, settings, setup.aspect),
        file_names=file_names(stack) if settings.against == "all" else None,
    )
    return State(frames, setup, monitor, motion, mask, region)


def _fov(stack: Stack, settings: Settings, aspect: float) -> float | None:
    """The checked field of view. A missing or useless one is an error only if it was asked for."""
    try:
        return field_of_view(
            stack.frame_shape, settings.fov, settings.focal_length, stack.fov, aspect
        )
    except ValueError as error:
        if settings.model in CAMERA_MODELS or settings.fov or settings.focal_length:
            raise ValueError(f"Cannot measure {stack_label(stack)}. {error}") from None
        return None
