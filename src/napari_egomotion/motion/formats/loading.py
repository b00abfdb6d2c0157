"""Reading a motion from a file of any known format, which its content tells."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.opening import as_image, as_stack
from napari_egomotion.geometry import maps
from napari_egomotion.motion.formats import motion_file, other_tools
from napari_egomotion.motion.formats.spreadsheet import Sheet, decoded
from napari_egomotion.motion.formats.table_file import TABLE_COLUMNS, check_agreement, read_table
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.value import M
from napari_egomotion.motion.wording import name_size
from napari_egomotion.stacks.stack import Stack, stack_label

#: About three million frames.
MAX_BYTES = 2**30
#: About a million frames. Cells take many times their size in memory.
MAX_CSV_BYTES = 2**28
_CALIBRATION = ("times", "pixel_size", "z_step", "unit")
_HEADERS = (TABLE_COLUMNS, other_tools.FAST4DREG_COLUMNS, other_tools.CORRECT_DRIFT_COLUMNS)


def load(
    build: Callable[..., M], path: str | os.PathLike[str], stack: Any, shape: maps.Shape | None
) -> M:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a motion file, not be a {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the motion file's path.")
    stack = None if stack is None else as_image(stack)
    with path.open("rb") as opened:
        start = opened.read(4096)
    _check_size(path, MAX_BYTES)
    if decoded(start).lstrip().startswith("{"):
        motion = motion_file.parse(path, decoded(path.read_bytes()), build)
    else:
        sheet = _sheet(path, start)
        try:
            motion = _imported(build, path, sheet, stack and as_stack(stack), shape)
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}") from None
    stack = stack and as_stack(stack, along=motion.settings.along)
    if shape is not None and motion.frame_shape != shape:
        raise ValueError(
            f"{path} is for frames of the shape {motion.frame_shape}, not {shape}. "
            "Leave out frame_shape, or choose another file."
        )
    if stack is not None and name_size(motion) != name_size(stack):
        raise ValueError(
            f"{path} does not fit {stack_label(stack)}: it is for {name_size(motion)}, and the "
            f"stack, read as {stack.axes}, has {name_size(stack)}. Choose this stack's motion, or "
            "estimate it."
        )
    return motion


def _check_size(path: Path, limit: int) -> None:
    if path.stat().st_size > limit:
        raise ValueError(
            f"{path} is over the limit of {limit >> 20} MiB for such a motion file. "
            "Is it the right file?"
        )


def _sheet(path: Path, start: bytes) -> Sheet | None:
    """The table in a file, or None for a NumPy file."""
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return None
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save it as CSV, or as one .npy.")
    if "\0" not in decoded(start):
        _check_size(path, MAX_CSV_BYTES)
        try:
            text = decoded(path.read_bytes())
            sheet = Sheet.find(text, lambda names: any(known <= names for known in _HEADERS))
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}") from None
        if sheet is not None:
            return sheet
    raise ValueError(
        f"{path} is {'not a motion file' if start else 'empty'}. Choose a .motion.json file, "
        "pystackreg's .npy, or a CSV with the columns shift_x_px and shift_y_px (an exported "
        "table), Z, Y and X (napari-correct-drift), or x-drift and y-drift (napari-fast4dreg)."
    )


def _imported(
    build: Callable[..., M],
    path: Path,
    sheet: Sheet | None,
    stack: Stack | None,
    shape: maps.Shape | None,
) -> M:
    if shape is None and stack is not None:
        shape = stack.frame_shape
    is_ours = sheet is not None and all(name in sheet for name in TABLE_COLUMNS)
    if sheet is None:
        state = other_tools.read_pystackreg(path)
    elif is_ours:
        state = read_table(sheet, shape)
    elif "x-drift" in sheet:
        state = other_tools.read_fast4dreg(sheet)
    else:
        state = other_tools.read_correct_drift(sheet)
    matrices = state["matrices"]
    if "frame_shape" not in state:
        if shape is None:
            raise ValueError("it does not give the frames' size. Pass stack= or frame_shape=.")
        state["frame_shape"] = shape
        if stack is not None and len(stack) == len(matrices):
            state = {name: getattr(stack, name) for name in _CALIBRATION} | state
    with np.errstate(all="ignore"):
        # Frames that were aligned with their mean have no identity among them.
        away = maps.distance(matrices, np.eye(3), state["frame_shape"])
        state.setdefault("reference", int(np.argmin(away)))
        state.setdefault("settings", Settings(model=_simplest_model(matrices)))
    motion = build(**state)
    if sheet is not None and is_ours:
        check_agreement(sheet, motion)
    return motion


def _simplest_model(matrices: np.ndarray) -> str:
    (a, b, _), (c, d, _), (g, h, _) = np.moveaxis(matrices, 0, -1)

    def vanish(*terms: np.ndarray) -> bool:
        return bool(np.abs(terms).max() < 1e-9)

    if not vanish(g, h):
        return "homography"
    if not vanish(a - d, b + c):
        return "affine"
    if not vanish(np.hypot(a, b) - 1):
        return "similarity"
    return "translation" if vanish(a - 1, b) else "rigid"
