"""`augment`: a stack with a poster that stays in its place in the scene."""

import os
import uuid
import warnings
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import FOLLOWS, check_choice
from napari_egomotion.geometry.bend import Bend, offsets_of
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.argument_checks import check_motion, fitting_stack
from napari_egomotion.render.poster import placement
from napari_egomotion.render.poster.poster_pixels import read_poster, value_range
from napari_egomotion.render.poster.surface import follow_plane
from napari_egomotion.render.poster.texture import Texture
from napari_egomotion.render.resampling.resample import converted
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.solver.status import MotionWarning
from napari_egomotion.stacks.stack import read_frame

if TYPE_CHECKING:
    from napari_egomotion.render.poster.occlusion import Occlusion

_ORDER = "TCZYXS"


def augment(
    stack: Any,
    motion: Motion,
    poster: Any,
    corners: ArrayLike,
    *,
    frame: int = 0,
    opacity: float = 1.0,
    follow: str = "scene",
    occlusion: bool = False,
    limits: tuple[float, float] | None = None,
    axes: str | None = None,
    progress: Progress | None = None,
) -> da.Array:
    """Put a poster into the scene, where it stays as the camera moves.

    Parameters
    ----------
    stack : Stack, path, array or napari Image layer
        Any stack with the motion's number of frames and frame size. Every channel and slice gets
        the poster.
    motion : Motion
        Frames in another segment than `frame` get no poster. Flagged ones get it where the motion
        guesses. A survey's lens bends the poster as it bends the scene.
    poster : array, napari Image layer or path
        One picture, grey or RGB, with or without alpha. A grey stack gets its brightness.
    corners : (4, 2)
        The (row, column) of the poster's outer corners in `frame`, clockwise from its top-left.
        Pixel centres are at integers, so -0.5 to 59.5 covers the first 60 pixels exactly.
    frame : int
    opacity : float
        From 0 to 1.
    follow : {"scene", "plane"}
        "plane" measures the surface under the poster, during this call, and uses `motion` where
        that is out of view. It suits scenes with depth.
    occlusion : bool
        Keep what passes in front of the poster in front. This call then reads some frames, to
        learn how the scene looks without it.
    limits : (black, white), optional
        The stack's values for the poster's black and white. By default a poster of the stack's
        type keeps its values, and another gets 0 to 255 in bytes, 0 to 1 in floats of that range,
        and otherwise the range of `frame`.
    axes : str, optional
        The stack's axes, in the letters T, Z, C, Y, X, and S for colour.
    progress : callable, optional
        Called as `progress(done, total)` while measuring. If it raises, the work stops.

    Returns
    -------
    dask.array.Array
        Lazy, with one time point a chunk, in the stack's shape and dtype. Pixels that the poster
        does not cover are unchanged.

    Warns
    -----
    MotionWarning
        If `follow="plane"` loses the surface for so long that the poster may slide.
    """
    data, remark = with_poster(
        stack, motion, poster, corners, frame, opacity, follow, occlusion, limits, axes, progress
    )
    if remark:
        warnings.warn(remark, MotionWarning, stacklevel=2)
    return data


def with_poster(
    stack: Any,
    motion: Motion,
    poster: Any,
    corners: ArrayLike,
    frame: int,
    opacity: float,
    follow: str,
    occlusion: bool,
    limits: tuple[float, float] | None,
    axes: str | None,
    progress: Progress | None,
) -> tuple[da.Array, str]:
    """The result of `augment`, and its warning or an empty string."""
    check_motion(motion, is_flat=True)
    _check_options(opacity, follow, occlusion, limits)
    stack = fitting_stack(stack, axes, motion)
    placement.check_frame(frame, motion)
    points, picture = placement.checked_corners(corners), read_poster(poster)
    if (bend := bend_of(motion)) is not None:
        points = placement.checked_corners(bend.from_frame(points, frame)[:, ::-1])
    source = stack.data.rechunk({k: 1 if axis == "T" else -1 for k, axis in enumerate(stack.axes)})

    def read(t: int) -> np.ndarray:
        return _arranged(np.expand_dims(read_frame(stack, t), stack.axes.index("T")), stack.axes)

    drawn = read(frame)
    colours = 3 if drawn.shape[-1] in (3, 4) else 1
    values = value_range(picture, drawn) if limits is None else np.array(limits, float)[:, None]
    if follow == "plane":
        placements, remark = follow_plane(stack, motion, points, int(frame), progress)
    else:
        placements, remark = placement.from_frame(motion, frame) @ placement.onto(points), ""
    present, hider = motion.segments == motion.segments[frame], None
    if occlusion:
        from napari_egomotion.render.poster.occlusion import Occlusion

        usable, shape = present & motion.usable, stack.frame_shape
        hider = Occlusion(
            lambda t: _planes(read(t)), placements, usable, frame, shape, bend, progress
        )
    texture = Texture(picture.premultiplied(colours == 3) * np.float32(opacity))
    origin = poster.source.path if hasattr(poster, "source") else poster
    origin = Path(origin).expanduser().absolute() if isinstance(origin, str | os.PathLike) else None
    painter = _Painter(texture, placements, bend, present, values, hider, stack.axes, origin)
    data = source.map_blocks(
        painter.paint,
        name=f"augment-{uuid.uuid4().hex}",
        meta=np.empty((0,) * source.ndim, source.dtype),
    )
    return data, remark


def _check_options(opacity: Any, follow: object, occlusion: object, limits: Any) -> None:
    if not (isinstance(opacity, Real) and 0 <= float(opacity) <= 1):
        raise ValueError(f"opacity must be a number from 0 to 1, not {opacity!r}.")
    check_choice("follow", follow, FOLLOWS)
    if not isinstance(occlusion, bool | np.bool_):
        raise ValueError(f"occlusion must be True or False, not {occlusion!r}.")
    if limits is not None and not (
        np.shape(limits) == (2,)
        and all(isinstance(x, Real) and np.isfinite(float(x)) for x in limits)
    ):
        raise ValueError(f"limits must be two finite numbers, black and white, not {limits!r}.")


def _arranged(block: np.ndarray, axes: str) -> np.ndarray:
    """A view of one time point as (channels, slices, rows, columns, samples)."""
    missing = "".join(axis for axis in _ORDER if axis not in axes)
    whole = block[(..., *[None] * len(missing))]
    return whole.transpose([(axes + missing).index(axis) for axis in _ORDER])[0]


def _planes(arranged: np.ndarray) -> np.ndarray:
    return arranged.reshape(-1, *arranged.shape[2:])


@dataclass(frozen=True, eq=False)
class _Painter:
    """`values` is (2, channels), for black and white. Only `present` frames get the poster."""

    texture: Texture
    placements: np.ndarray
    bend: Bend | None
    present: np.ndarray
    values: np.ndarray
    occlusion: "Occlusion | None"
    axes: str
    #: The poster's file, which `save` finds here and spares.
    poster: Path | None

    def paint(self, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        t, result = block_id[self.axes.index("T")], np.array(block)
        frame, lying = _arranged(result, self.axes), self.placements[t]
        box = placement.bounds(lying, frame.shape[2:4], offsets_of(self.bend, t))
        if box is None or not self.present[t]:
            return result
        layer = self.texture.draw(lying, *box, placement.straight_pixels(self.bend, t, *box))
        if self.occlusion and layer.any():
            layer *= 1 - self.occlusion.hidden(_planes(frame), t, lying, *box)[..., None]
        self._blend(layer, frame[:, :, box[0], box[1]])
        return result

    def _blend(self, layer: np.ndarray, under: np.ndarray) -> None:
        """Lay a premultiplied picture over that part of a frame, in place."""
        kind = np.result_type(under.dtype, np.float32)
        samples, alpha = under.shape[-1], layer[..., 3:].astype(kind)
        black, white = self.values.astype(kind).reshape(2, -1, 1, 1, 1, 1)
        over = black * alpha + (white - black) * layer[..., : 3 if samples in (3, 4) else 1]
        # An opaque poster also covers pixels that are not numbers.
        rest = np.where(alpha < 1 - 1e-6, under, 0) * (1 - alpha)
        mixed = rest.copy()
        mixed[..., : 3 if samples == 4 else samples] += over
        if samples in (2, 4):
            opaque = np.iinfo(under.dtype).max if under.dtype.kind in "iu" else max(white.max(), 1)
            mixed[..., -1:] = opaque * alpha + rest[..., -1:]
        np.copyto(under, converted(mixed, under.dtype), where=alpha > 0)
