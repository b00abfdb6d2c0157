"""The motion files of pystackreg, napari-correct-drift and napari-fast4dreg.

A reader returns the fields of a `Motion`. Its errors go on from "Cannot read the file: ".
"""

import io
import math
import warnings
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from napari_egomotion.motion.formats.spreadsheet import Sheet
from napari_egomotion.motion.value import MotionValue

CORRECT_DRIFT_COLUMNS = {"z", "y", "x"}
FAST4DREG_COLUMNS = {"x-drift", "y-drift"}
#: In pixels: a part of a matrix that moves no pixel further than this is only rounding.
_ROUNDING = 1e-6


def read_pystackreg(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            version = np.lib.format.read_magic(file)
            read_header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
            # NumPy remarks on headers that are old or odd, and the checks below judge those.
            with warnings.catch_warnings(action="ignore"):
                shape, is_fortran, dtype = read_header(file)
        except (ValueError, TypeError, AttributeError, SyntaxError, TokenError, RecursionError):
            raise ValueError("its .npy header is damaged. Save the matrices again.") from None
        if dtype.kind not in "fiu":
            raise ValueError(f"it holds {dtype}, not real numbers. Save the matrices as floats.")
        if len(shape) == 3 and shape[1:] == (4, 4):
            raise ValueError(
                "its 4 × 4 matrices are pystackreg's bilinear model, which no 3 × 3 matrix can "
                "express. Register with the affine model or a simpler one."
            )
        if len(shape) != 3 or shape[1:] != (3, 3) or shape[0] < 1:
            raise ValueError(
                f"its array has the shape {shape}. Save the (frames, 3, 3) that register_stack "
                "returns."
            )
        # A header can promise any size, so the file's own size decides.
        promised, held = math.prod(shape) * dtype.itemsize, path.stat().st_size - file.tell()
        if promised != held:
            raise ValueError(
                f"its header promises {promised} bytes of matrices, and {held} follow. "
                "Copy or save it again."
            )
        matrices = np.fromfile(file, dtype).reshape(shape, order="F" if is_fortran else "C")
    if not np.isfinite(matrices).all():
        frame = np.argwhere(~np.isfinite(matrices))[0, 0]
        raise ValueError(f"the matrix of frame {frame} is not finite. Register the stack again.")
    if not np.allclose(matrices[:, 2], (0, 0, 1), rtol=0, atol=1e-12):
        raise ValueError(
            "its matrices do not end in the row 0, 0, 1, as pystackreg's do. If they map (x, y, 1) "
            "in the reference to each frame, pass them to Motion(matrices, frame_shape)."
        )
    return {"matrices": matrices.astype(np.float64)}


def read_correct_drift(sheet: Sheet) -> dict[str, Any]:
    x, y, z = (sheet.numbers(name) for name in "xyz")
    return {"matrices": translations(x, y), "z_shifts": z}


def read_fast4dreg(sheet: Sheet) -> dict[str, Any]:
    for name in ("rotation-xy", "rotation-zx", "rotation-zy"):
        if name in sheet and sheet.numbers(name).any():
            raise ValueError(
                f"its column {name} is not zero, and napari-fast4dreg's rotations cannot be "
                "imported. Run it without rotation, or estimate with the rigid model."
            )
    # These are corrections, and its x is the row.
    rows, columns, slices = (0.0 - sheet.numbers(f"{axis}-drift") for axis in "xyz")
    return {"matrices": translations(columns, rows), "z_shifts": slices}


def translations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(3), (len(x), 1, 1))
    matrices[:, 0, 2], matrices[:, 1, 2] = x, y
    return matrices


def write_pystackreg(motion: MotionValue, path: Path) -> None:
    matrices = _affine(motion, "pystackreg")
    if motion.z_shifts.any():
        raise _cannot_hold("pystackreg", "drift along Z", "Estimate with axial=False")
    _check_one_sure_run(motion, "pystackreg")
    # NumPy's own writing hides a full disk.
    np.save(content := io.BytesIO(), matrices, allow_pickle=False)
    path.write_bytes(content.getvalue())


def write_correct_drift(motion: MotionValue, path: Path) -> None:
    import pandas as pd

    tool = "napari-correct-drift"
    matrices = _affine(motion, tool)
    if np.abs(matrices[:, :2, :2] - np.eye(2)).max() * max(motion.frame_shape) > _ROUNDING:
        raise _cannot_hold(tool, "a turn, a zoom or a shear", "Estimate with the translation model")
    _check_one_sure_run(motion, tool)
    for frame in np.flatnonzero(np.isinf(motion.z_uncertainty))[:1]:
        what = f"that Z was not measured in frame {frame}"
        raise _cannot_hold(tool, what, "Estimate with axial=False")
    shifts = {"Z": motion.z_shifts, "Y": matrices[:, 1, 2], "X": matrices[:, 0, 2]}
    pd.DataFrame(shifts).to_csv(path)


def _affine(motion: MotionValue, tool: str) -> np.ndarray:
    if motion.tilt:
        raise _cannot_hold(tool, "a volume's tilt", "Estimate with a model of pictures")
    last = motion.matrices[:, 2:, 2:]
    bend = np.abs(motion.matrices[:, 2:, :2]) * max(motion.frame_shape) ** 2
    if (bend > _ROUNDING * np.abs(last)).any():
        raise _cannot_hold(tool, "a homography", "Estimate with a simpler model")
    matrices = motion.matrices / last
    matrices[:, 2] = 0, 0, 1
    return matrices


def _check_one_sure_run(motion: MotionValue, tool: str) -> None:
    if motion.segments.any():
        cut = np.flatnonzero(motion.segments)[0]
        raise _cannot_hold(tool, f"the cut before frame {cut}", "Estimate each segment by itself")
    if not motion.usable.all():
        frame = np.flatnonzero(~motion.usable)[0]
        what = f"flags, such as that frame {frame} is only a guess ({motion.status[frame]})"
        raise _cannot_hold(tool, what, "Correct the flagged frames")


def _cannot_hold(tool: str, what: str, remedy: str) -> ValueError:
    return ValueError(f"A {tool} file cannot hold {what}. {remedy}, or export the table.")
