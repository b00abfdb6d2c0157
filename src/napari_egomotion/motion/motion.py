"""`Motion`: where each frame of a stack lies, and how sure that is."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import is_number
from napari_egomotion.geometry.bend import from_frame
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.geometry.maps import Shape, project_ahead
from napari_egomotion.motion import edit
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.field_checks import positive_pair
from napari_egomotion.motion.formats import motion_file
from napari_egomotion.motion.formats.exporting import export
from napari_egomotion.motion.formats.loading import load
from napari_egomotion.motion.precision import placement_of, vague_range
from napari_egomotion.motion.table import build_table
from napari_egomotion.motion.value import MotionValue, is_in_order
from napari_egomotion.motion.wording import name_files, name_frames
from napari_egomotion.solver.status import BY_STAGE, SET, UNKNOWN_DIRECTION, USABLE, MotionWarning

if TYPE_CHECKING:
    import pandas as pd

_MOST_FILES = 20


# A dataclass again, or its instances would accept new attributes.
@dataclass(frozen=True, eq=False, repr=False)
class Motion(MotionValue):
    """The motion of a stack. It is immutable, and fits any stack of the same length and size.

    `estimate` and `Motion.load` make one. For matrices from elsewhere, call
    `Motion(matrices, frame_shape)`.

    Attributes
    ----------
    matrices : (T, 3, 3) float64
        `matrices[t]` maps (x, y, 1) in the reference frame to frame t. x is the column, and pixel
        centres are at integers. For a survey these are the pixels of a camera without
        distortion, and `correction` adds the lens and the relief.
        With `nonrigid=True` it adds the deformation.
    frame_shape : (rows, columns)
    status : tuple of str
        For each frame, "ok" or the reason why it was not measured. A frame with the status "unknown
        direction" is usable: the direction of travel is unknown. So is one that
        is "set by user" or "placed by stage", and one that is "excluded by user" is not.
    segments : (T,) int
        0 until the first scene cut. Each segment has a reference frame of its own. Long forward
        travel also starts one, where the zoom outgrows a matrix; a camera model's poses go on.
    z_shifts : (T,) float
        How far the content moved along Z, in slices.
    z_uncertainty : (T,) float
        The expected error of `z_shifts`, in slices. It is infinite where Z could not be measured,
        and NaN where that was not tried.
    z_step : float or None
        The distance between slices, in `unit`.
    uncertainty : (T,) float
        The expected error of each matrix in pixels, as a root mean square over the picture. With
        a deformation, that of both together.
    inlier_share : (T,) float
        The share of the measured points that follow the motion.
    residual : (T,) float
        The typical difference that remains after alignment, as a share of the contrast.
    sample_motion : (T,) float
        How far the sample's own parts moved since the frame before, beyond the matrices, as a root
        mean square in pixels. Cells that crawl show here, and not in `uncertainty`.
    reference : int
        The frame whose matrix is the identity.
    settings : Settings
        The options of the estimate.
    times : (T,) float or None
        Seconds since the first frame.
    pixel_size : (height, width) or None
        In `unit`, or in no unit where only the pixels' shape is known.
    unit : str or None
    fov : float or None
        The angle of view across the full width, in degrees: as given, or as the files state it.
    mask : (rows, columns) bool or None
        Where the estimate looked. `settings.mask_follows` tells whether that moved.
    """

    def camera(self, start: int, end: int) -> CameraMotion:
        """How the camera moved from frame `start` to frame `end`, in units of `start`'s depth."""
        for frame in (start, end):
            if not isinstance(frame, Integral) or not -len(self) <= frame < len(self):
                raise ValueError(f"{frame!r} is not a frame. Pass 0 to {len(self) - 1}.")
        return self._path.between(int(start) % len(self), int(end) % len(self))

    @property
    def crs(self) -> str | None:
        """The coordinate system of `to_ground`, such as "EPSG:32632". None if there is none."""
        return f"EPSG:{self.ground.epsg}" if self.ground and self.ground.epsg else None

    def to_ground(self, points: ArrayLike, frame: int) -> np.ndarray:
        """Where a survey's photograph shows the ground: (..., 3) easting, northing and height.

        `points` are (..., 2) as (row, column) in `frame`. The result is in metres, in `crs`.
        Heights are those of the control points, or else of GPS; with neither, they count from the
        mean ground. A height is NaN where the ground was not seen twice, and the place is then
        less exact.
        """
        ground, given = self.ground, np.array(points, float)
        if not (ground and ground.metres and ground.origin):
            raise ValueError(
                "This motion has no coordinates. Estimate with model='survey', from photographs "
                "with GPS or with control_points."
            )
        if not is_number(frame, 0, len(self) - 1, whole=True) or not self.usable[frame]:
            raise ValueError(
                f"frame must be a usable one from 0 to {len(self) - 1}, not {frame!r}."
            )
        if given.shape[-1:] != (2,):
            raise ValueError(
                f"points must be (row, column) pairs, shape (N, 2), not {given.shape}."
            )
        straight = from_frame(bend_of(self), given[..., ::-1], frame)
        on_map = project_ahead(np.linalg.inv(self.matrices[frame] @ ground.matrix), straight)
        heights = 0 * on_map[..., 0] + (
            0 if self.terrain is None else self.terrain.measured(on_map)
        )
        places = np.concatenate([on_map * (1, -1), heights[..., None]], axis=-1)
        return np.asarray(places * ground.metres + (*ground.origin, ground.height or 0))

    def table(self) -> "pd.DataFrame":
        """One row a frame. Shifts tell where the reference frame's centre went.

        Where the camera's motion is known, `theta_deg` to `C` are the `CameraMotion` from the
        previous frame. `pan_deg` (to the right), `tilt_deg` (up), `roll_deg` (clockwise) and the
        position are those of `poses`. `parallax_px` is what one plane leaves of the step, and
        `solution` tells whether the step is "planar" or used a "depth" for each cell.
        """
        return self._table.copy()

    @cached_property
    def _table(self) -> "pd.DataFrame":
        return build_table(self)

    def corrected(
        self,
        frame: int,
        *,
        shift_x: float | None = None,
        shift_y: float | None = None,
        shift_z: float | None = None,
        rotation: float | None = None,
    ) -> "Motion":
        """A motion in which `frame` has these values of the table, and keeps its others.

        Shifts are in pixels to the right and down, and in slices. `rotation` is in degrees,
        clockwise. The frame becomes usable, and flagged frames beside it are interpolated again.
        The reference frame stays in place, so correcting it moves all others the opposite way.
        """
        return edit.correct(
            self, frame, shift_x=shift_x, shift_y=shift_y, shift_z=shift_z, rotation=rotation
        )

    def excluded(self, frames: int | Sequence[int]) -> "Motion":
        """A motion in which these frames are not usable, and lie between their neighbours.

        If the reference is among them, the nearest usable frame becomes the reference. Pictures in
        any order (`against="all"`) stay where they were measured.
        """
        return edit.exclude(self, frames)

    def restored(self, frames: int | Sequence[int] | None = None) -> "Motion":
        """A motion in which these frames, by default all, are again as they were measured."""
        return edit.restore(self, frames)

    def summary(self) -> str:
        """One sentence on how many frames were flagged and why, and how many are only vague.

        For pictures in any order, a second names those that were not joined.
        """
        reasons = Counter(status for status in self.status if status not in USABLE)
        segments = self.segments[-1] + 1
        cuts = f", in {segments} segments that each start again" if segments > 1 else ""
        if still := self.status.count(UNKNOWN_DIRECTION):
            cuts += f"; in {still} the direction of travel is unknown"
        if typed := self.status.count(SET):
            cuts += f"; {typed} {SET}"
        if alone := self.status.count(BY_STAGE):
            cuts += f"; {alone} {BY_STAGE}"
        if lost := np.count_nonzero(np.isinf(self.z_uncertainty) & self.usable):
            cuts += f"; in {lost} of {len(self)} Z could not be measured"
        vague, span = vague_range(self)
        if vague:
            link, verb = "and" if reasons else "but", "is" if vague == 1 else "are"
            cuts = f", {link} {vague} {verb} uncertain by {span}{cuts}"
        cuts += "".join(f"; {clause}" for clause in placement_of(self))
        if not reasons:
            state = "are usable" if typed or alone else "were measured"
            return f"All {len(self)} frames {state}{cuts}."
        why = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
        text = f"{reasons.total()} of {len(self)} frames were flagged ({why}){cuts}."
        if is_in_order(self):
            return text
        left, names = np.flatnonzero(~self.usable), self.file_names
        which = name_files(names, left, _MOST_FILES) if names else name_frames(left)
        return f"{text} Not joined: {which}."

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned JSON file, which `load` reads back exactly.

        An older motion file is replaced. Any other file is a FileExistsError.
        """
        motion_file.write(path, self)

    def export(self, path: str | os.PathLike[str], *, format: str | None = None) -> None:
        """Write the motion for another program. It replaces an earlier export, and no other file.

        None of these formats holds a survey's lens or a deformation: a `MotionWarning` says so.

        Parameters
        ----------
        format : {"table", "poses", "tum", "pystackreg", "correct-drift", "tiles"}, optional
            "table" is `table()` as CSV, with the matrices. "poses" is a CSV of each frame's
            position and quaternion (x, y, z, w). "tum" is a TUM trajectory of the usable frames,
            stamped in seconds, or by frame number if the times are missing or repeat. The others
            are pystackreg's .npy, napari-correct-drift's CSV and Fiji's TileConfiguration; a motion
            that they cannot hold is
            a ValueError. By default "pystackreg" for a name that ends in .npy, "tiles" for one that
            starts with TileConfiguration, else "table".
        """
        if remark := export(self, path, format):
            warnings.warn(remark, MotionWarning, stacklevel=2)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, stack: Any = None, frame_shape: Shape | None = None
    ) -> Self:
        """Read a motion file, an exported table, or the file of another tool.

        The content tells the format. The other tools are pystackreg (.npy), napari-correct-drift
        and napari-fast4dreg (CSV). Their files need `stack` or `frame_shape`.

        Parameters
        ----------
        stack : Stack, path, array or napari Image layer, optional
            The stack that the motion must fit. Another tool's motion also gets its calibration.
        frame_shape : (rows, columns), optional
        """
        if frame_shape is not None:
            frame_shape = positive_pair("frame_shape", frame_shape, int)
        return load(cls, path, stack, frame_shape)

    def __repr__(self) -> str:
        rows, columns = self.frame_shape
        return f"<Motion, {self.settings.model}, {columns} × {rows} px. {self.summary()}>"


# Annotations are not inherited, and programs that list the fields by them must still find them.
Motion.__annotations__ = dict(MotionValue.__annotations__)
