"""`Correction`: the geometry that `stabilize` applies, for pixels and for points."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import BORDERS, check_choice, is_number, is_positive
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import Bend, Offsets, from_frame, offsets_of, to_frame
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.geometry.volume_models import Tilt, centre, lifted, nearest_flat, shift
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import volume_matrices, volume_model
from napari_egomotion.render.argument_checks import check_motion
from napari_egomotion.render.canvas import (
    Canvas,
    Outlines,
    centred_margins,
    fills,
    inner_frame,
    shared_canvas,
    slice_range,
    volume_box,
    whole_canvas,
)
from napari_egomotion.render.channels import calibration_for, reach

#: Smoothing eases off before it crops more than this, even with no limit.
_MOST_CROP = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """Where each pixel of a stabilized stack comes from. `correction` makes one.

    Attributes
    ----------
    matrices : (T, 3, 3) float64
        `matrices[t]` maps (x, y, 1) in the output to frame t. x is the column, and pixel centres
        are at integers. A survey's lens, a deformation or a volume's tilt comes on top:
        `to_source` includes it.
    shape : (rows, columns)
        The size of an output frame.
    origin : (row, column)
        Where the output's first pixel lies in the reference frame or, when smoothing, in the
        view of the smooth camera.
    z_shifts : (T,) float64
        Slice k of output frame t shows the source at k + `z_shifts[t]`. Like `matrices`, it
        includes what "crop" or "expand" takes or adds before the first slice.
    """

    matrices: np.ndarray
    shape: Shape
    origin: tuple[int, int]
    z_shifts: np.ndarray = field(default_factory=lambda: np.empty(0))
    # What `origin` is for Y and X: where the first slice lies, in slices of the measured stack.
    _z_origin: int = 0
    # How many slices the output has more than the source. A motion does not know their number.
    _z_growth: int = 0
    _bend: Bend | None = None
    _tilt: Tilt | None = None

    def __post_init__(self) -> None:
        z_shifts = self.z_shifts if len(self.z_shifts) else np.zeros(len(self.matrices))
        for name, given in (("matrices", self.matrices), ("z_shifts", z_shifts)):
            values = np.array(given, dtype=np.float64)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def to_stabilized(self, points: ArrayLike, frame: ArrayLike) -> np.ndarray:
        """Move (row, column) or (z, row, column) points from the source to the stabilized stack.

        `points` has the shape (..., 2) or (..., 3), and `frame` is one number, or one for each
        point. A point beyond the horizon becomes NaN.
        """
        points = _checked_points(points)
        frames = self._frames_for(points, frame)
        if self._tilt and points.shape[-1] == 3:
            return _turned(np.linalg.inv(self._volume_matrices)[frames], points)
        points[..., :-3:-1] = from_frame(self._bend, points[..., :-3:-1], frames)
        return _moved(np.linalg.inv(self.matrices[frames]), -self.z_shifts[frames], points)

    def to_source(self, points: ArrayLike, frame: ArrayLike) -> np.ndarray:
        """Move points from the stabilized stack back: `to_stabilized` undone."""
        points = _checked_points(points)
        frames = self._frames_for(points, frame)
        if self._tilt and points.shape[-1] == 3:
            return _turned(self._volume_matrices[frames], points)
        points = _moved(self.matrices[frames], self.z_shifts[frames], points)
        points[..., :-3:-1] = to_frame(self._bend, points[..., :-3:-1], frames)
        return points

    @property
    def _volume_matrices(self) -> np.ndarray:
        """(T, 4, 4): from (x, y, z, 1) in the output to each volume."""
        matrices = lifted(self.matrices, self.z_shifts)
        return matrices if self._tilt is None else self._tilt.matrices @ matrices

    def _offsets(self, frame: int) -> Offsets | None:
        return offsets_of(self._bend, frame)

    def _frames_for(self, points: np.ndarray, frame: ArrayLike) -> np.ndarray:
        frames, count = np.asarray(frame), len(self.matrices)
        if frames.shape not in ((), points.shape[:-1]):
            raise ValueError(
                f"frame must be one number, or one for each point: its shape is {frames.shape} "
                f"and that of the points is {points.shape}."
            )
        # Points layers hold frame numbers as floats.
        if frames.dtype.kind not in "iuf" or not np.all(
            (frames >= 0) & (frames < count) & (frames == np.round(frames))
        ):
            raise ValueError(f"frame must hold whole numbers from 0 to {count - 1}.")
        return frames.astype(np.intp)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Copies of an array are writeable again, unless they pass through the constructor.
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    def __repr__(self) -> str:
        size = f"{self.shape[1]} × {self.shape[0]} px"
        return f"<Correction, {len(self.matrices)} frames, {size}, origin {self.origin}>"


def correction(
    motion: Motion,
    *,
    smooth: float | None = None,
    border: str = "keep",
    max_crop: float | None = None,
    channels: Any = None,
) -> Correction:
    """The geometry that locks every frame to the reference frame, or smooths the camera's path.

    Nothing is rescaled. Each segment is corrected on its own, and flagged frames have no say in
    the path or in the size of the output. `smooth` and `border` also act along Z, and `max_crop`
    does not.

    Parameters
    ----------
    motion : Motion
    smooth : float, optional
        The time scale in frames, like a Gaussian's sigma: quicker motion is removed, and slower
        motion is kept, also in a deformation. By default every frame is locked to the reference.
    border : {"keep", "crop", "expand", "fill"}
        "keep" leaves the frame's size, and empty pixels are 0. "crop" shows the largest rectangle
        that every frame fills; when smoothing, it is centred and has the frame's proportions.
        "expand" shows all of every usable frame. "fill" is "keep", with the empty pixels taken
        from neighbouring frames.
    max_crop : float, optional
        The share of the width and of the height, from 0 to 1, that "crop" may remove. Where more
        is needed, smoothing eases off, and locking is an error. By default there is no limit.
    channels : Motion or path, optional
        As in `stabilize`. "crop" and "expand" then allow for all channels. The matrices stay those
        of the channel that the motion was measured on.
    """
    check_motion(motion)
    check_geometry(smooth, border, max_crop)
    if motion.tilt:
        inset = 0 if channels is None else reach(calibration_for(channels, motion))
        return _tilted(motion, smooth, border, max_crop, inset)
    if smooth is not None:
        applied = _smoothed(motion, float(smooth), border, max_crop)
    else:
        matrices = facing_forward(motion.matrices, motion.frame_shape)
        if border in ("keep", "fill"):
            applied = Correction(matrices, motion.frame_shape, (0, 0))
        else:
            applied = _locked(motion, matrices, border)
        if max_crop is not None:
            _check_loss(applied.shape, motion.frame_shape, max_crop)
    if channels is not None and border in ("crop", "expand"):
        inset = reach(calibration_for(channels, motion)) * (1 if border == "crop" else -1)
        (rows, columns), (top, left) = applied.shape, applied.origin
        shape = max(rows - 2 * inset, 1), max(columns - 2 * inset, 1)
        applied = Correction(
            applied.matrices @ maps.shift(inset, inset), shape, (top + inset, left + inset)
        )
    applied = replace(applied, _bend=bend_of(motion, smooth))
    return _along_z(applied, motion, smooth, border) if motion.z_shifts.any() else applied


def _tilted(
    motion: Motion, smooth: float | None, border: str, max_crop: float | None, inset: int
) -> Correction:
    """Of volumes that turn. `inset` is how far other channels may lie aside."""
    whole, shape = volume_matrices(motion), volume_model(motion).shape
    if smooth is not None:
        from napari_egomotion.render.smoothing import volume_shake  # Loads SciPy.

        whole = volume_shake(motion, float(smooth))
    first, size = np.zeros(3, int), np.array(shape[::-1])
    if border in ("crop", "expand") and motion.usable.any():
        first, size = volume_box(whole[motion.usable], shape, shared=border == "crop")
        aside = np.array([inset, inset, 0]) * (1 if border == "crop" else -1)
        first, size = first + aside, (size - 2 * aside).clip(1)
    (left, top, front), (columns, rows, slices) = first.tolist(), size.tolist()
    if max_crop is not None:
        _check_loss((rows, columns), motion.frame_shape, max_crop)
    whole = whole @ shift(first)
    matrices, z_shifts = rest = nearest_flat(whole, centre(shape) - first)
    tilt = Tilt.beyond(whole, rest, shape[0])
    return Correction(
        matrices, (rows, columns), (top, left), z_shifts, front, slices - shape[0], _tilt=tilt
    )


def _along_z(applied: Correction, motion: Motion, smooth: float | None, border: str) -> Correction:
    shifts = motion.z_shifts
    if smooth is not None:
        from napari_egomotion.render.smoothing import shake  # Loads SciPy.

        shifts = shake(motion, shifts, float(smooth))
    if border in ("keep", "fill"):
        return replace(applied, z_shifts=shifts)
    measured = shifts[motion.usable] if motion.usable.any() else np.zeros(1)
    if border == "crop":
        # A guess must not leave slices empty.
        shifts = shifts.clip(measured.min(), measured.max())
    origin, growth = slice_range(measured, shared=border == "crop")
    return replace(applied, z_shifts=shifts + origin, _z_origin=origin, _z_growth=growth)


def _locked(motion: Motion, matrices: np.ndarray, border: str) -> Correction:
    """Segments share no coordinates, so each gets its own place on a canvas that suits them all."""
    size, usable = motion.frame_shape, motion.usable
    segments = np.split(np.arange(len(motion)), np.flatnonzero(np.diff(motion.segments)) + 1)
    measured = np.tile(np.eye(3), (len(motion), 1, 1))
    canvases: list[Canvas] = []
    for frames in segments:
        if len(known := frames[usable[frames]]):
            measured[frames] = matrices[known[(known.searchsorted(frames, "right") - 1).clip(0)]]
        find = shared_canvas if border == "crop" else whole_canvas
        canvases.append(find(measured[frames], size, int(frames[0]), _outlines(motion, frames)))
    origins, shapes = np.moveaxis(np.array(canvases), 1, 0)
    shape = shapes.min(axis=0) if border == "crop" else shapes.max(axis=0)
    origins = (origins + (shapes - shape) // 2)[motion.segments]
    shifts = np.tile(np.eye(3), (len(motion), 1, 1))
    shifts[:, :2, 2] = origins[:, ::-1]
    placed = matrices @ shifts
    if border == "crop":
        # A guess that would leave pixels empty gives way to the last measurement.
        guessed = np.flatnonzero(~usable)
        short = guessed[
            ~fills(placed[guessed], size, (0, 0), shape - 1, _outlines(motion, guessed))
        ]
        placed[short] = (measured @ shifts)[short]
    return Correction(placed, tuple(shape.tolist()), tuple(origins[motion.reference].tolist()))


def _smoothed(motion: Motion, smooth: float, border: str, max_crop: float | None) -> Correction:
    from napari_egomotion.render.smoothing import SmoothPath  # Loads SciPy.

    path = SmoothPath(motion, smooth)
    matrices, origin, shape = path.free(), (0, 0), motion.frame_shape
    bent = _outlines(motion, np.arange(len(motion)), smooth)
    if border == "expand":
        origin, shape = whole_canvas(matrices, shape, bent=bent)
    elif border == "crop":
        limit = _MOST_CROP if max_crop is None else min(max_crop, _MOST_CROP)
        origin, filled = centred_margins(matrices, shape, limit, bent)
        if not filled:
            matrices = path.within(origin, np.eye(3) if bent is None else inner_frame(bent, origin))
        shape = shape[0] - 2 * origin[0], shape[1] - 2 * origin[1]
    return Correction(matrices @ maps.shift(origin[1], origin[0]), shape, origin)


def _outlines(motion: Motion, frames: np.ndarray, smooth: float | None = None) -> Outlines | None:
    bend = bend_of(motion, smooth)
    return None if bend is None else Outlines(bend, motion.frame_shape, frames)


def check_geometry(smooth: object = None, border: object = "keep", max_crop: object = None) -> None:
    if smooth is not None and not is_positive(smooth):
        raise ValueError(
            f"smooth must be a positive number of frames, such as 8, not {smooth!r}. "
            "Leave it out to lock the frames to the reference."
        )
    check_choice("border", border, BORDERS)
    if max_crop is None:
        return
    if not is_number(max_crop, 0, 1):
        raise ValueError(f"max_crop must be a share from 0 to 1, not {max_crop!r}.")
    if border != "crop":
        raise ValueError("max_crop limits border='crop' only. Pass that too, or leave it out.")


def _check_loss(kept: Shape, whole: Shape, max_crop: float) -> None:
    height, width = ((full - part) / full for part, full in zip(kept, whole, strict=True))
    if max(height, width) > max_crop + 1e-9:
        enough = math.ceil(max(height, width) * 1000) / 1000
        raise ValueError(
            f"border='crop' would remove {width:.1%} of the width and {height:.1%} of the height, "
            f"more than max_crop={max_crop:g}. Raise max_crop to {enough:g}, use border='keep', "
            "or pass smooth."
        )


def facing_forward(matrices: np.ndarray, shape: Shape) -> np.ndarray:
    """The same maps, with a positive depth in view: a matrix and its negative are one map."""
    behind = matrices[:, 2] @ np.append(maps.centre(shape), 1) < 0
    # A camera that has really turned away keeps a positive determinant.
    negated = behind & (np.linalg.det(matrices) < 0)
    return np.where(negated[:, None, None], -matrices, matrices)


def _checked_points(given: ArrayLike) -> np.ndarray:
    points = np.array(given, dtype=np.float64)
    if points.shape[-1:] not in ((2,), (3,)):
        raise ValueError(
            "points must be (row, column) pairs, shape (N, 2), or (z, row, column), shape (N, 3), "
            f"not {points.shape}."
        )
    return points


def _turned(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ((matrices[..., :3, :3] @ points[..., ::-1, None])[..., 0] + matrices[..., :3, 3])[
        ..., ::-1
    ]


def _moved(matrices: np.ndarray, z_shifts: np.ndarray, points: np.ndarray) -> np.ndarray:
    mapped = (matrices[..., :2] @ points[..., :-3:-1, None])[..., 0] + matrices[..., 2]
    places = mapped[..., 1::-1] / np.where(mapped[..., 2:] > 0, mapped[..., 2:], np.nan)
    return np.concatenate([points[..., :-2] + z_shifts[..., None], places], axis=-1)
