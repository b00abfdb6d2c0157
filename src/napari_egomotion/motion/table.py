"""The motion as a table that people can read."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.camera_path import camera_columns
from napari_egomotion.motion.value import MotionValue, path_of, volume_matrices, volume_model

if TYPE_CHECKING:
    import pandas as pd


def build_table(motion: MotionValue) -> "pd.DataFrame":
    import pandas as pd  # A third of a second that `estimate` need not pay.

    centre = maps.centre(motion.frame_shape)
    height, width = motion.pixel_size or (1.0, 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = maps.project(motion.matrices, centre[None])[:, 0] - centre
        # Turn and zoom are those of the sample, also where pixels are not square.
        size = np.array([width, height])
        linear = maps.jacobian(motion.matrices, centre) * size[:, None] / size
    (a, b), (c, d) = np.moveaxis(linear, 0, -1)
    turns = np.degrees(np.arctan2(c - b, a + d))

    columns: dict[str, Any] = {"frame": np.arange(len(motion))}
    if motion.ground and motion.file_names:
        columns["file"] = list(motion.file_names)
    if motion.ground and motion.ground.cameras:
        names = "easting_m", "northing_m", "height_m", "gps_residual_m"
        columns |= zip(names, np.array(motion.ground.cameras, float).T, strict=True)
    if motion.times is not None:
        columns["time_s"] = motion.times
    columns["shift_x_px"], columns["shift_y_px"] = shifts.T
    if motion.pixel_size and motion.unit and motion.unit != "px":
        columns[f"shift_x_{motion.unit}"], columns[f"shift_y_{motion.unit}"] = (shifts * size).T
    if motion.z_shifts.any() or not np.isnan(motion.z_uncertainty).all():
        columns["shift_z_slices"] = motion.z_shifts
        if motion.z_step and motion.unit:
            columns[f"shift_z_{motion.unit}"] = motion.z_shifts * motion.z_step
        columns["uncertainty_z_slices"] = motion.z_uncertainty
    columns["rotation_deg"] = _unwrapped(turns, motion.segments, motion.reference)
    columns |= _tilts(motion) if motion.tilt else {"scale": np.sqrt(np.abs(a * d - b * c))}
    if motion.deformation is not None:
        columns["deformation_px"] = motion.deformation.sizes.astype(float)
    elif motion.settings.nonrigid:
        columns["deformation_px"] = np.zeros(len(motion))
    if shows_camera(motion):
        columns |= camera_columns(path_of(motion))
        for name in ("pan_deg", "roll_deg"):
            columns[name] = _unwrapped(columns[name], path_of(motion).scenes, motion.reference)
    columns["uncertainty_px"] = motion.uncertainty
    if not np.isnan(motion.sample_motion).all():
        columns["sample_motion_px"] = motion.sample_motion
    columns |= {
        "inlier_share": motion.inlier_share,
        "residual": motion.residual,
        "segment": motion.segments,
        "status": list(motion.status),
    }
    return pd.DataFrame(columns, copy=True)


def _tilts(motion: MotionValue) -> dict[str, np.ndarray]:
    """A volume turns about Z by `rotation_deg`, and then swings about an axis within a slice."""
    model = volume_model(motion)
    linear = (model.unit @ volume_matrices(motion) @ model.from_unit)[:, :3, :3]
    left, _, right = np.linalg.svd(linear)
    x, y, z = (left @ right)[:, :, 2].T
    per_sine = np.degrees(np.arctan2(np.hypot(x, y), z)) / np.hypot(x, y).clip(1e-12)
    angles = {"rotation_x_deg": -y * per_sine + 0.0, "rotation_y_deg": x * per_sine}
    return angles | {"scale": np.cbrt(np.abs(np.linalg.det(linear)))}


def shows_camera(motion: MotionValue) -> bool:
    """A simple model reads a pan as travel, so a file's own field of view is not reason enough."""
    settings = motion.settings
    asked = settings.fov or settings.focal_length or settings.matrix_model == "homography"
    return bool(asked) and motion.fov is not None


def _unwrapped(degrees: np.ndarray, segments: np.ndarray, reference: int) -> np.ndarray:
    """Angles that go on past ±180 within a segment, and are 0 at the reference."""
    runs = np.split(np.nan_to_num(degrees), np.flatnonzero(np.diff(segments)) + 1)
    angles = np.concatenate([np.unwrap(run, period=360) for run in runs])
    own = segments == segments[reference]
    angles[own] -= 360 * np.round(angles[reference] / 360)
    return angles
