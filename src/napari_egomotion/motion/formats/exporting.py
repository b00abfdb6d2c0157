"""The motion in files for other programs."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_egomotion.choices import check_choice
from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.motion.formats.other_tools import write_correct_drift, write_pystackreg
from napari_egomotion.motion.formats.table_file import write_table
from napari_egomotion.motion.value import MotionValue

if TYPE_CHECKING:
    import pandas as pd


_POSE = ["position_x", "position_y", "position_z", "qx", "qy", "qz", "qw"]


def export(motion: MotionValue, path: str | os.PathLike[str], format: str | None) -> str:
    """Write the file. The result tells what it lacks, and is usually empty."""
    if format is None:
        format = "pystackreg" if Path(path).suffix.lower() == ".npy" else "table"
    check_choice("format", format, WRITERS)
    with atomic_path(path) as scratch:
        WRITERS[format](motion, scratch)
    if motion.distortion is None and motion.deformation is None:
        return ""
    part = "lens's distortion" if motion.distortion else "deformation"
    return (
        f"The {part} is left out of {Path(path).name}, whose format cannot hold it. "
        "Save a motion file to keep it."
    )


def _pose_table(motion: MotionValue) -> "pd.DataFrame":
    import pandas as pd
    from scipy.spatial.transform import Rotation

    poses = np.array(motion.poses)
    turns = Rotation.from_matrix(poses[:, :3, :3]).as_quat(canonical=True)
    table = pd.DataFrame(np.hstack([poses[:, :3, 3], turns]), columns=_POSE)
    if motion.times is not None:
        table.insert(0, "time_s", motion.times)
    table.insert(0, "frame", np.arange(len(motion)))
    return table.assign(segment=motion._path.scenes.astype(int), status=list(motion.status))


def _write_poses(motion: MotionValue, path: Path) -> None:
    _pose_table(motion).to_csv(path, index=False)


def _write_tum(motion: MotionValue, path: Path) -> None:
    table = _pose_table(motion)
    # Readers match poses by their stamps, so these must rise.
    timed = motion.times is not None and (np.diff(motion.times) > 0).all()
    stamp = "time_s" if timed else "frame"
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(f"# {stamp} tx ty tz qx qy qz qw\n")
        for segment, rows in table[motion.usable].groupby("segment"):
            if segment:
                file.write("# A cut: the poses start again.\n")
            rows[[stamp, *_POSE]].to_csv(
                file, sep=" ", header=False, index=False, lineterminator="\n"
            )


WRITERS: dict[str, Callable[[MotionValue, Path], None]] = {
    "table": write_table,
    "poses": _write_poses,
    "tum": _write_tum,
    "pystackreg": write_pystackreg,
    "correct-drift": write_correct_drift,
}
