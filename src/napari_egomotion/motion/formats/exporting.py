"""The motion in files for other programs."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_egomotion.choices import check_choice
from napari_egomotion.files.atomic import atomic_path, require_kind
from napari_egomotion.motion.formats.other_tools import (
    CORRECT_DRIFT_COLUMNS,
    write_correct_drift,
    write_pystackreg,
)
from napari_egomotion.motion.formats.spreadsheet import decoded
from napari_egomotion.motion.formats.table_file import TABLE_COLUMNS, write_table
from napari_egomotion.motion.formats.tile_configuration import NAME, write_tile_configuration
from napari_egomotion.motion.value import MotionValue, path_of

if TYPE_CHECKING:
    import pandas as pd


_POSE = ["position_x", "position_y", "position_z", "qx", "qy", "qz", "qw"]


def export(motion: MotionValue, path: str | os.PathLike[str], format: str | None) -> str:
    """Write the file. The result tells what it lacks, and is usually empty."""
    if format is None:
        format = "pystackreg" if Path(path).suffix.lower() == ".npy" else "table"
        format = "tiles" if "tileconfiguration" in Path(path).name.lower() else format
    check_choice("format", format, WRITERS)
    check_replaceable(path, format)
    with atomic_path(path) as scratch:
        WRITERS[format](motion, scratch)
    lost: dict[str, object] = {
        "lens's distortion": motion.distortion,
        "deformation": motion.deformation,
    }
    lost["volume's tilt"] = format != "table" and motion.tilt
    if not (part := next((name for name, value in lost.items() if value), "")):
        return ""
    return (
        f"The {part} is left out of {Path(path).name}, whose format cannot hold it. "
        "Save a motion file to keep it."
    )


def check_replaceable(path: str | os.PathLike[str], format: str) -> None:
    if format == "pystackreg":
        require_kind(path, "file of matrices", _holds_matrices)
    elif format == "tiles":
        require_kind(path, "list of registered tiles", _holds_tiles)
    else:
        require_kind(path, "exported motion", _holds_a_table)


def _holds_matrices(path: Path) -> bool:
    try:
        stored = np.load(path, mmap_mode="r")
    except (ValueError, EOFError):
        return False
    return isinstance(stored, np.ndarray) and stored.shape[1:] == (3, 3)


def _holds_tiles(path: Path) -> bool:
    """Not the microscope's own list, which is an input."""
    with path.open("rb") as file:
        return path.name != NAME and b"dim = " in file.read(4096)


def _holds_a_table(path: Path) -> bool:
    """By its header, also after a spreadsheet has saved it."""
    with path.open("rb") as file:
        lines = decoded(file.read(4096)).lower().splitlines()[:2]
    names = [set(re.findall(r"\w+", line)) for line in lines if not line.startswith("{")]
    known = TABLE_COLUMNS, set(_POSE[3:])
    return any(x == CORRECT_DRIFT_COLUMNS or any(k <= x for k in known) for x in names)


def _pose_table(motion: MotionValue) -> "pd.DataFrame":
    import pandas as pd
    from scipy.spatial.transform import Rotation

    poses = np.array(motion.poses)
    turns = Rotation.from_matrix(poses[:, :3, :3]).as_quat(canonical=True)
    table = pd.DataFrame(np.hstack([poses[:, :3, 3], turns]), columns=_POSE)
    if motion.times is not None:
        table.insert(0, "time_s", motion.times)
    table.insert(0, "frame", np.arange(len(motion)))
    return table.assign(segment=path_of(motion).scenes.astype(int), status=list(motion.status))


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
    "tiles": write_tile_configuration,
}
