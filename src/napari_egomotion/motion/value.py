"""The fields of a motion and their checks: what its edits, table and files build on."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry import plane as planes
from napari_egomotion.geometry.camera import field_of_view, intrinsics, positive
from napari_egomotion.geometry.deformation import Deformation
from napari_egomotion.geometry.lens import Lens
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.geometry.terrain import Terrain
from napari_egomotion.geometry.volume_models import Tilt, VolumeModel, lifted, voxel_sides
from napari_egomotion.motion.camera_path import CameraPath, path_over, runs_of
from napari_egomotion.motion.field_checks import (
    checked_distortion,
    checked_matrices,
    checked_names,
    per_frame,
    positive_pair,
)
from napari_egomotion.motion.ground import Ground
from napari_egomotion.motion.settings import Settings
from napari_egomotion.solver.status import NO_SOLUTION, PLANAR, STATUSES, USABLE

M = TypeVar("M", bound="MotionValue")

#: The arrays with one number a frame, and the value that stands in where none is given.
_PER_FRAME = {
    "segments": 0,
    "z_shifts": 0.0,
    "z_uncertainty": np.nan,
    "uncertainty": np.nan,
    "inlier_share": np.nan,
    "residual": np.nan,
    "sample_motion": np.nan,
}


@dataclass(frozen=True, eq=False, repr=False)
class MotionValue:
    """The base of `Motion`, which describes the fields. Only `Motion` is ever made."""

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
    sample_motion: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)
    reference: int = field(default=0, kw_only=True)
    settings: Settings = field(default=Settings(model="homography"), kw_only=True)
    times: np.ndarray | None = field(default=None, kw_only=True)
    pixel_size: tuple[float, float] | None = field(default=None, kw_only=True)
    unit: str | None = field(default=None, kw_only=True)
    fov: float | None = field(default=None, kw_only=True)
    mask: np.ndarray | None = field(default=None, kw_only=True)
    #: What a camera model measured beyond the matrices. It is not public: read `poses`.
    camera_path: CameraPath | None = field(default=None, kw_only=True)
    #: The coefficients of a survey's `Lens`, its map and its relief. They are not public: see
    #: `correction`.
    distortion: tuple[float, float] | None = field(default=None, kw_only=True)
    ground: Ground | None = field(default=None, kw_only=True)
    terrain: Terrain | None = field(default=None, kw_only=True)
    #: The fields of `nonrigid=True`. They are not public: see `correction`.
    deformation: Deformation | None = field(default=None, kw_only=True)
    #: What a model of volumes adds. It is not public: see `correction`.
    tilt: Tilt | None = field(default=None, kw_only=True)
    #: Of pictures in any order, for messages. It is not public.
    file_names: tuple[str, ...] | None = field(default=None, kw_only=True)
    #: The motion before a user's edits. It is not public: call `restored`.
    unedited: Self | None = field(default=None, kw_only=True)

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
            self._set("fov", field_of_view(self.frame_shape, self.fov, aspect=aspect_of(self)))
        if self.mask is not None:
            self._set("mask", np.array(self.mask, bool))
            if self.mask.shape != self.frame_shape:
                raise ValueError(f"mask must have a frame's shape, {self.frame_shape}.")
        path = self.camera_path
        if path is not None and not (isinstance(path, CameraPath) and len(path.poses) == count):
            raise ValueError(f"camera_path must hold a pose for each of the {count} frames.")
        if self.distortion is not None:
            self._set("distortion", checked_distortion(self.distortion))
        if not isinstance(self.ground, Ground | None):
            raise ValueError(f"ground must be that of another Motion, not {self.ground!r}.")
        if self.ground and len(self.ground.cameras) not in (0, count):
            raise ValueError(f"ground must hold a camera for each of the {count} frames.")
        relief = self.terrain
        is_relief = isinstance(relief, Terrain) and len(relief.cameras) == count
        if relief is not None and not (is_relief and self.ground and self.distortion):
            raise ValueError(f"terrain must be that of a survey of {count} frames.")
        bent = self.deformation
        if bent is not None and not (
            isinstance(bent, Deformation) and bent.fits(count, self.frame_shape)
        ):
            raise ValueError(f"deformation must hold a field without folds for {count} frames.")
        tilt = self.tilt
        if tilt is not None and not (isinstance(tilt, Tilt) and len(tilt.matrices) == count):
            raise ValueError(f"tilt must hold a matrix for each of the {count} frames.")
        if self.file_names is not None:
            self._set("file_names", checked_names(self.file_names, count))
        if self.unedited is not None:
            self._set("unedited", _checked_unedited(type(self), self.unedited, self.segments))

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

    @cached_property
    def _lens(self) -> Lens | None:
        return self.distortion and Lens(self.distortion, self.frame_shape, aspect_of(self))

    @cached_property
    def _volume_matrices(self) -> np.ndarray:
        matrices = lifted(self.matrices, self.z_shifts)
        return matrices if self.tilt is None else self.tilt.matrices @ matrices

    @cached_property
    def _volume_model(self) -> VolumeModel:
        assert self.tilt
        name = "rigid3d" if self.settings.model == "rigid3d" else "affine3d"
        shape = self.tilt.slices, *self.frame_shape
        return VolumeModel(name, shape, voxel_sides(self.pixel_size, self.z_step))

    @cached_property
    def _path(self) -> CameraPath:
        if self.camera_path is not None:
            return self.camera_path
        fov = field_of_view(self.frame_shape, self.fov, aspect=aspect_of(self))
        return _over_flat_ground(self, intrinsics(self.frame_shape, fov, aspect_of(self)))

    def _state(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies of an array are writeable again.
        for name, value in state.items():
            self._set(name, value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MotionValue):
            return NotImplemented
        return all(map(_same, self._state().values(), other._state().values()))


# What the rest of the package reads of a motion. As attributes, these would be public.


def aspect_of(motion: MotionValue) -> float:
    """A pixel's width over its height."""
    height, width = motion.pixel_size or (1.0, 1.0)
    return width / height


def lens_of(motion: MotionValue) -> Lens | None:
    """Frame t shows the reference's point p at `distort(matrices[t] @ undistort(p))`."""
    return motion._lens


def path_of(motion: MotionValue) -> CameraPath:
    """The measured path, or else that which the matrices give over flat ground."""
    return motion._path


def volume_matrices(motion: MotionValue) -> np.ndarray:
    """(T, 4, 4): from (x, y, z, 1) in the reference volume to each."""
    return motion._volume_matrices


def volume_model(motion: MotionValue) -> VolumeModel:
    return motion._volume_model


def is_in_order(motion: MotionValue) -> bool:
    """Whether frames that follow each other can be taken to lie near each other."""
    return motion.settings.against != "all"


def neighbours_of(motion: MotionValue, frame: int) -> np.ndarray:
    """The segment's other usable frames, the nearest first: in time, or else by overlap."""
    others = np.flatnonzero(motion.usable & (motion.segments == motion.segments[frame]))
    others = others[others != frame]
    others = others[np.argsort(np.abs(others - frame), kind="stable")]
    if is_in_order(motion) or not len(others):
        return others
    return others[np.argsort(-overlap_between(motion, frame, others), kind="stable")]


def step_between(motion: MotionValue, start: Any, end: Any) -> np.ndarray:
    """The maps between straight frames. They mirror nothing, so depths in view are positive."""
    return maps.step(motion.matrices[start], motion.matrices[end])


def overlap_between(motion: MotionValue, start: Any, end: Any) -> np.ndarray:
    """The shares of the frames `start` that the frames `end` show."""
    return maps.overlap(step_between(motion, start, end), motion.frame_shape)


def _over_flat_ground(motion: MotionValue, lens: np.ndarray) -> CameraPath:
    """The path that the matrices give if each segment shows one plane."""
    poses, depths = np.empty((len(motion), 4, 4)), np.empty(len(motion))
    travel = np.empty((len(motion), 3))
    usable, views = motion.usable, np.linalg.inv(lens) @ motion.matrices @ lens
    solutions = np.where(usable, PLANAR, NO_SOLUTION)
    for run, origin in runs_of(motion, motion.segments):
        measured = run[usable[run]]
        # The simpler models cannot show a tilt.
        can_tilt = motion.settings.matrix_model == "homography" and len(measured)
        plane = planes.find_plane(views[measured]) if can_tilt else planes.FACING
        poses[run], travel[run], depths[run] = path_over(plane, views[run], origin - run[0])
        solutions[run[0]] = NO_SOLUTION
    parallax = np.full(len(motion), np.nan)
    return CameraPath(poses, travel, motion.segments, depths, parallax, tuple(solutions))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b, equal_nan=True)
    return type(a) is type(b) and a == b


def _checked_unedited(kind: type[MotionValue], given: Any, segments: np.ndarray) -> MotionValue:
    if isinstance(given, dict) and given.get("unedited") is None:  # As a motion file holds it.
        path, settings = given.get("camera_path"), Settings(**given.get("settings", ()))
        parts: dict[str, Any] = {"settings": settings, "camera_path": path and CameraPath(**path)}
        parts["ground"] = given.get("ground") and Ground(**given["ground"])
        parts["tilt"] = given.get("tilt") and Tilt(**given["tilt"])
        given = kind(**given | parts)
    if not isinstance(given, MotionValue) or not np.array_equal(given.segments, segments):
        raise ValueError("unedited must be a Motion with the same frames and segments.")
    return given
