"""One frame against its anchor, the frame that it is judged by: moved by hand, or refined."""

import math
from contextlib import suppress

import numpy as np

from napari_egomotion.geometry import maps, models
from napari_egomotion.geometry.bend import straightened
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.edit import place
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import (
    aspect_of,
    neighbours_of,
    overlap_between,
    step_between,
    volume_matrices,
    volume_model,
)
from napari_egomotion.sequence.frames import channel_index, halvings_for
from napari_egomotion.sequence.region import Region, RegionTemplate
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver import status, verdict
from napari_egomotion.solver.engines.selection import get_engine
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.search import Search
from napari_egomotion.solver.volumes.register import register
from napari_egomotion.solver.volumes.volume import Volume
from napari_egomotion.stacks.grey import grey_plane, halved
from napari_egomotion.stacks.stack import Stack, read_frame

#: The reference is an anchor for the frames that share this much of its view.
_OVERLAP = 0.5
#: How far off a frame that was placed by eye may be, in the pixels that are measured.
_REACH = 8


def anchors(motion: Motion, frame: int) -> list[int]:
    """The reference if `frame` shows the same place, and then the nearest other usable frame."""
    others = neighbours_of(motion, frame)
    if not len(others):
        raise ValueError(f"Frame {frame} has no usable frame in its scene to be compared with.")
    nearest, reference = int(others[0]), motion.reference
    shows_it = reference in others[1:] and overlap_between(motion, reference, frame) >= _OVERLAP
    return [reference, nearest] if shows_it else [nearest]


def measured_channel(stack: Stack, motion: Motion) -> int | None:
    """None for all, also if the stack holds just one of the channels, or is another one."""
    with suppress(ValueError):
        return channel_index(stack, motion.settings.channel)
    return None


def measured_plane(stack: Stack, motion: Motion, frame: int) -> np.ndarray:
    channel = measured_channel(stack, motion)
    return grey_plane(read_frame(stack, frame), stack.axes.replace("T", ""), channel)


def nudged(
    motion: Motion, frame: int, anchor: int, right: float, down: float, turn: float = 0.0
) -> Motion:
    """Move the frame as it lies on its anchor: in pixels, and clockwise in degrees."""
    if turn and motion.settings.model == "translation":
        raise ValueError("A translation cannot turn. Estimate with the model 'rigid' first.")
    middle = maps.centre(motion.frame_shape)
    back = maps.turned(np.exp(-1j * math.radians(turn)), middle, aspect_of(motion))
    lying = step_between(motion, anchor, frame) @ back @ maps.shift(-right, -down)
    return _placed(motion, frame, anchor, lying)


def refined(motion: Motion, stack: Stack, frame: int) -> Motion:
    """Fit the frame from where it lies, within the motion's mask. A ValueError if nothing fits."""
    if motion.tilt and "Z" in stack.axes:
        return _refined_volume(motion, stack, frame)
    mask = motion.mask
    halvings = halvings_for(
        stack, math.prod(stack.frame_shape) if mask is None else int(mask.sum())
    )
    bend, down = bend_of(motion), maps.to_level(halvings)

    def read(t: int) -> np.ndarray:
        return straightened(halved(measured_plane(stack, motion, t), halvings), bend, t, down)

    plane = read(frame)
    setup = Setup(motion.settings, (plane.shape[0], plane.shape[1]), aspect_of(motion))
    if mask is not None and halvings:
        mask = halved(mask, halvings) > 0.99
    follows = mask is not None and motion.settings.mask_follows == "sample"
    setup.sensor_mask = None if follows else mask
    picture = setup.picture(plane)
    if picture.is_flat:
        raise ValueError(f"Frame {frame} cannot be refined: it is {picture.defect}. Exclude it.")
    found = status.NO_MATCH
    for anchor in anchors(motion, frame):
        place = maps.on_level(motion.matrices[anchor], halvings)
        other = setup.picture(
            read(anchor), Region(mask).mask(place) if follows and mask is not None else None
        )
        if other.is_flat:
            continue
        start = maps.on_level(step_between(motion, anchor, frame), halvings)
        template = (RegionTemplate if follows else Template)(other, setup.model.name, setup.aspect)
        found, fit = Search(template, picture, start).nearby(reach=_REACH)
        gaps = np.diff(maps.project(np.array([fit.matrix, start]), template.centres), axis=0)
        strayed = np.linalg.norm(gaps, axis=-1).mean() > 3 * _REACH
        if strayed or (fit.support < 0.5 and not verdict.shares_detail(fit, picture)):
            found = status.NO_MATCH
        if found == status.OK:
            return _placed(motion, frame, anchor, maps.on_level(fit.matrix, -halvings))
    raise _cannot_refine(frame, found)


def _refined_volume(motion: Motion, stack: Stack, frame: int) -> Motion:
    model, whole, found = volume_model(motion), volume_matrices(motion), status.NO_MATCH
    axes, channel = stack.axes.replace("T", "").replace("Z", "T"), measured_channel(stack, motion)

    def read(t: int) -> Volume:
        mask = motion.mask
        if mask is not None and motion.settings.mask_follows == "sample":
            mask = Region(mask).mask(motion.matrices[t])
        grey = grey_plane(read_frame(stack, t), axes, channel)
        return Volume(grey, model.spacing, get_engine(motion.settings.engine), mask)

    moving = read(frame)
    for anchor in anchors(motion, frame):
        start = whole[frame] @ np.linalg.inv(whole[anchor])
        fit, found = register(read(anchor), moving, model, start, 0)
        if found == status.OK:
            return place(motion, frame, fit.matrix @ whole[anchor])
    raise _cannot_refine(frame, found)


def _cannot_refine(frame: int, why: str) -> ValueError:
    return ValueError(
        f"Frame {frame} cannot be refined from here ({why}). Drag it closer in the overlay, "
        "place it by eye, or exclude it."
    )


def _placed(motion: Motion, frame: int, anchor: int, lying: np.ndarray) -> Motion:
    flat = not motion.matrices[[frame, anchor], 2, :2].any()
    kind = "affine" if flat and motion.settings.matrix_model != "homography" else "homography"
    return place(motion, frame, models.conformed(lying @ motion.matrices[anchor], kind))
