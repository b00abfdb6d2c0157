"""What every function that renders asks of its arguments."""

from typing import Any

from napari_egomotion.files.opening import as_stack
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.wording import name_size
from napari_egomotion.stacks.stack import Stack, moving_axis, stack_label


def check_motion(motion: object, *, is_flat: bool = False) -> None:
    """If the job `is_flat`, it could not undo a volume's tilt."""
    if not isinstance(motion, Motion):
        raise ValueError(
            f"motion must be a Motion, not {type(motion).__name__}. "
            "Get one from estimate, Motion.load or Motion(matrices, frame_shape)."
        )
    if is_flat and motion.tilt:
        raise ValueError(
            f"A motion of the model {motion.settings.model!r} tilts volumes, which only stabilize "
            "and project can undo. Estimate with a model of pictures such as 'rigid'."
        )


def fitting_stack(source: Any, axes: str | None, motion: Motion) -> Stack:
    """The source as a Stack, if it has the motion's frames and frame size."""
    stack = as_stack(source, axes, along=motion.settings.along)
    if moving_axis(stack) == "P" and "P" in stack.axes and motion.settings.against != "all":
        raise ValueError(
            f"{stack_label(stack)} has positions, and the motion is one through time. Open one "
            "position."
        )
    if (len(stack), stack.frame_shape) != (len(motion), motion.frame_shape):
        raise ValueError(
            f"The motion does not fit {stack_label(stack)}: it is for {name_size(motion)}, and the "
            f"stack, read as {stack.axes}, has {name_size(stack)}. Estimate this stack's motion, "
            "or pass axes if they were misread."
        )
    return stack
