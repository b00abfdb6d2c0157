"""`Motion`: where each frame of a stack lies, and how sure that is."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from napari_egomotion.geometry.camera import CameraMotion, field_of_view, intrinsics, positive
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion import edit
from napari_egomotion.motion.camera_path import CameraPath, over_flat_ground
from napari_egomotion.motion.field_checks import checked_matrices, per_frame, positive_pair
from napari_egomotion.motion.formats import motion_file as file
from napari_egomotion.motion.formats.exporting import export
from napari_egomotion.motion.formats.loading import load
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.table import build_table
from napari_egomotion.solver.status import SET, STATUSES, UNKNOWN_DIRECTION, USABLE

if TYPE_CHECKING:
    import pandas as pd

#: The arrays with one number a frame, and the value that stands in where none is given.
_PER_FRAME = {
    "segments": 0,
    "z_shifts": 0.0,
    "z_uncertainty": np.nan,
    "uncertainty": np.nan,
    "inlier_share": np.nan,
    "residual": np.nan,
}


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """The motion of a stack. It is immutable, and fits any stack of the same length and size.

    `estimate` and `Motion.load` make one. For matrices from elsewhere, call
    `Motion(matrices, frame_shape)`.

    Attributes
    ----------
    matrices : (T, 3, 3) float64
        `matrices[t]` maps (x, y, 1) in the reference frame to frame t. x is the column, and pixel
        centres are at integers.
    frame_shape : (rows, columns)
    status : tuple of str
        For each frame, "ok" or the reason why it was not measured. A frame with the status "unknown
        direction" is usable: the direction of travel is unknown. So is one that
        is "set by user", and one that is "excluded by user" is not.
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
        The expected error of each matrix in pixels, as a root mean square over the picture.
    inlier_share : (T,) float
        The share of the measured points that follow the motion.
    residual : (T,) float
        The typical difference that remains after alignment, as a share of the contrast.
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
    """

    matrices: np.ndarray
    frame_shape: Shape
    status: tuple[str, ...] = field(default=(), kw_only=True)
    segments: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    z_shifts: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    z_uncertainty: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    z_step: float | None = field(default=None, kw_only=True)
    uncertainty: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    inlier_share: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    residual: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    reference: int = field(default=0, kw_only=True)
    settings: Settings = field(default=Settings(model="homography"), kw_only=True)
    times: np.ndarray | None = field(default=None, kw_only=True)
    pixel_size: tuple[float, float] | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    fov: float | None = field(default=None, kw_only=True)
    #: What a camera model measured beyond the matrices. It is not public: read `poses`.
    camera_path: CameraPath | None = field(default=None, kw_only=True)
    #: The motion before a user's edits. It is not public: call `restored`.
    unedited: "Motion | None" = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set("matrices", checked_matrices(self.matrices))
        count = len(self)
        for name, default in _PER_FRAME.items():
            given = getattr(self, name)
            values = np.full(count, default) if np.shape(given) == (0,) else given
            self._set(name, per_frame(name, values, count, type(default)))
        if self.times is not None:
            self._set("times", per_frame("times", self.times, count, float))
        self._set("status", tuple(map(str, self.status)) or ("ok",) * count)
        self._set("frame_shape", positive_pair("frame_shape", self.frame_shape, int))
        if self.pixel_size is not None:
            self._set("pixel_size", positive_pair("pixel_size", self.pixel_size, float))
        if len(self.status) != count or not set(self.status) <= set(STATUSES):
            raise ValueError(f"status must give one of {', '.join(STATUSES)} for each frame.")
        if self.reference not in range(count):
            raise ValueError(f"reference must be a frame from 0 to {count - 1}.")
        self._set("reference", int(self.reference))
        if self.segments[0] != 0 or not np.isin(np.diff(self.segments), (0, 1)).all():
            raise ValueError("segments must start at 0 and rise by one at each cut.")
        if not np.isfinite(self.z_shifts).all():
            raise ValueError("z_shifts must be finite.")
        if self.z_step is not None:
            self._set("z_step", positive(self.z_step, "z_step"))
        if not isinstance(self.settings, Settings):
            raise ValueError(f"settings must be those of another Motion, not {self.settings!r}.")
        if not isinstance(self.unit, str | None):
            raise ValueError(f"unit must be text such as 'um', not {self.unit!r}.")
        if self.fov is not None:
            self._set("fov", field_of_view(self.frame_shape, self.fov, aspect=self._aspect))
        path = self.camera_path
        if path is not None and not (isinstance(path, CameraPath) and len(path.poses) == count):
            raise ValueError(f"camera_path must hold a pose for each of the {count} frames.")
        if self.unedited is not None:
            self._set("unedited", _checked_unedited(self.unedited, self.segments))

    def _set(self, name: str, value: Any) -> None:
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
        object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.matrices)

    @property
    def usable(self) -> np.ndarray:
        """(T,) bool: False where a matrix is only a guess."""
        usable = np.isin(self.status, USABLE)
        usable.flags.writeable = False
        return usable

    @property
    def poses(self) -> np.ndarray:
        """(T, 4, 4) camera-to-world, always finite. It needs a field of view.

        Camera axes are x right, y down and z forward, and the world is the reference camera. The
        unit of length is the scene's depth at the reference frame: along the optical axis for a
        flat scene, else the median. After a cut, both start again from the segment's first frame.

        A homography gives poses over one flat surface for each segment. The simpler models take
        that surface to face the camera: they give travel and roll, and read a pan as travel.
        """
        return self._path.poses

    def camera(self, start: int, end: int) -> CameraMotion:
        """How the camera moved from frame `start` to frame `end`, in units of `start`'s depth."""
        for frame in (start, end):
            if not isinstance(frame, Integral) or not -len(self) <= frame < len(self):
                raise ValueError(f"{frame!r} is not a frame. Pass 0 to {len(self) - 1}.")
        return self._path.between(int(start) % len(self), int(end) % len(self))

    @property
    def _aspect(self) -> float:
        height, width = self.pixel_size or (1.0, 1.0)
        return width / height

    @cached_property
    def _path(self) -> CameraPath:
        if self.camera_path is not None:
            return self.camera_path
        fov = field_of_view(self.frame_shape, self.fov, aspect=self._aspect)
        return over_flat_ground(self, intrinsics(self.frame_shape, fov, self._aspect))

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

        If the reference is among them, the nearest usable frame becomes the reference.
        """
        return edit.exclude(self, frames)

    def restored(self, frames: int | Sequence[int] | None = None) -> "Motion":
        """A motion in which these frames, by default all, are again as they were measured."""
        return edit.restore(self, frames)

    def summary(self) -> str:
        """One sentence on how many frames were flagged, and why."""
        reasons = Counter(status for status in self.status if status not in USABLE)
        segments = self.segments[-1] + 1
        cuts = f", in {segments} segments that each start again" if segments > 1 else ""
        if still := self.status.count(UNKNOWN_DIRECTION):
            cuts += f"; in {still} the direction of travel is unknown"
        if typed := self.status.count(SET):
            cuts += f"; {typed} {SET}"
        if not reasons:
            return f"All {len(self)} frames {'are usable' if typed else 'were measured'}{cuts}."
        why = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
        return f"{reasons.total()} of {len(self)} frames were flagged ({why}){cuts}."

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned JSON file, which `load` reads back exactly. An old one is replaced."""
        file.write(path, self._state())

    def export(self, path: str | os.PathLike[str], *, format: str | None = None) -> None:
        """Write the motion for another program. An existing file is replaced.

        Parameters
        ----------
        format : {"table", "poses", "tum", "pystackreg", "correct-drift"}, optional
            "table" is `table()` as CSV, with the matrices. "poses" is a CSV of each frame's
            position and quaternion (x, y, z, w). "tum" is a TUM trajectory of the usable frames,
            stamped in seconds, or by frame number if the times are missing or repeat. The last two
            are pystackreg's .npy and napari-correct-drift's CSV; a motion that they cannot hold is
            a ValueError. By default "pystackreg" for a name that ends in .npy, else "table".
        """
        export(self, path, format)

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

    def _state(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies of an array are writeable again.
        for name, value in state.items():
            self._set(name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Motion):
            return NotImplemented
        return all(map(_same, self._state().values(), other._state().values()))

    def __repr__(self) -> str:
        rows, columns = self.frame_shape
        return f"<Motion, {self.settings.model}, {columns} × {rows} px. {self.summary()}>"


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=True)
    return type(a) is type(b) and a == b


def _checked_unedited(given: Any, segments: np.ndarray) -> Motion:
    if isinstance(given, dict) and given.get("unedited") is None:  # As a motion file holds it.
        path, settings = given.get("camera_path"), Settings(**given.get("settings", ()))
        parts: dict[str, Any] = {"settings": settings, "camera_path": path and CameraPath(**path)}
        given = Motion(**given | parts)
    if not isinstance(given, Motion) or not np.array_equal(given.segments, segments):
        raise ValueError("unedited must be a Motion with the same frames and segments.")
    return given
