"""Frames as (rows, columns, channels) planes, and those as pictures to look at."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_egomotion.geometry.transform import Transform
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import volume_matrices
from napari_egomotion.render.resampling.volumes import moved_volumes
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack, axis_sizes, look_of

#: For channels whose file names no colours. The first two suit colour-blind readers.
_COLOURS = np.array([(0, 1, 0), (1, 0, 1), (0, 0.6, 1), (1, 0.7, 0), (1, 0.2, 0.2), (0, 1, 1)])
#: The percentiles that are shown as black and as full colour.
_SHOWN = (0.2, 99.8)
_ENOUGH_PIXELS = 100_000


def as_plane(frame: np.ndarray, axes: str, along: str = "Z") -> np.ndarray:
    """One time point with the `axes` less T. A volume is projected `along` one by its maximum."""
    axes = axes.replace("T", "")
    if "P" in axes:  # The time points of a tile.
        frame, axes = np.take(frame, 0, axes.index("P")), axes.replace("P", "")
    frame = np.asarray(frame).transpose([axes.index(axis) for axis in "ZYXCS" if axis in axes])
    if "Z" in axes:
        frame = np.fmax.reduce(frame, axis="ZYX".index(along))
    if "S" in axes:
        frame = frame[..., : 3 if frame.shape[-1] >= 3 else 1]
    return frame.reshape(*frame.shape[:2], -1)


def turned_onto(stack: Stack, motion: Motion, frame: int, other: int) -> np.ndarray:
    """The plane of a volume that tilts, once it lies as the `other` one does."""
    step = volume_matrices(motion)[frame] @ np.linalg.inv(volume_matrices(motion)[other])
    shape = axis_sizes(stack)["Z"], *stack.frame_shape
    moved = moved_volumes(stack, [Transform(step)], shape, "nearest")
    volume = computed(
        moved[(slice(None),) * stack.axes.index("T") + (frame,)], scheduler="synchronous"
    )
    return as_plane(volume, stack.axes)


def reduced(plane: np.ndarray, step: int) -> np.ndarray:
    """float32 means of `step` × `step` pixels. They are NaN where none of those is finite."""
    tall, wide = (min(step, side) for side in plane.shape[:2])
    rows, columns = len(plane) // tall, plane.shape[1] // wide
    plane = plane[: rows * tall, : columns * wide]

    def sums(values: np.ndarray) -> np.ndarray:
        lines = values.reshape(rows, tall, columns * wide, -1).sum(axis=1, dtype=np.float32)
        return sum((lines[:, k::wide] for k in range(1, wide)), lines[:, ::wide])

    with np.errstate(all="ignore"):
        if plane.dtype.kind == "f" and not (known := np.isfinite(plane)).all():
            return sums(np.where(known, plane, 0)) / sums(known)
        return sums(plane) / np.float32(tall * wide)


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """The values to show as black and as white, which always differ."""
    values = values.ravel()[:: max(1, values.size // _ENOUGH_PIXELS) | 1]
    values = values[np.isfinite(values)].astype(float)
    if not len(values):
        return 0.0, 1.0
    low, high = np.percentile(values, _SHOWN)
    if high <= low:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + max(1, abs(low)))


def stretched(values: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """From 0 to 1 between the limits of `sample`. NaN stays."""
    low, high = limits_of(sample)
    return ((values - low) / (high - low)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Display:
    """How a stack's planes are shown: each channel rises from `low` to its colour at `high`."""

    low: np.ndarray
    high: np.ndarray
    colours: np.ndarray

    @classmethod
    def of(cls, stack: Stack, sample: np.ndarray) -> Self:
        """With the contrast of the plane `sample`."""
        count = sample.shape[-1]
        if "S" in stack.axes and "C" not in stack.axes and count == 3:
            low, high = (0, 255) if stack.data.dtype == np.uint8 else limits_of(sample)
            return cls(np.full(3, low), np.full(3, high), np.eye(3))
        lows, highs = np.transpose([limits_of(sample[..., k]) for k in range(count)])
        if count == 1:
            return cls(
                *((highs, lows) if look_of(stack).inverted else (lows, highs)), np.ones((1, 3))
            )
        own = [colour for colour in look_of(stack).colours or () if colour]
        colours = np.array(own) if len(set(own)) == count else np.resize(_COLOURS, (count, 3))
        # Many channels must not add up to white.
        return cls(lows, highs, colours / max(1, colours.sum(axis=0).max() / 2))

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        """(rows, columns, 3) uint8. What is not known is black."""
        shares = np.nan_to_num((plane - self.low) / (self.high - self.low)).clip(0, 1)
        return np.rint(255 * (shares @ self.colours).clip(0, 1)).astype(np.uint8)
