"""The table as a CSV file, with the columns that it takes to read the motion back."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.volume_models import Tilt
from napari_egomotion.motion.formats.other_tools import translations
from napari_egomotion.motion.formats.spreadsheet import Sheet, inert, restored
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.table import build_table
from napari_egomotion.motion.value import MotionValue
from napari_egomotion.solver.status import STATUSES

TABLE_COLUMNS = {"shift_x_px", "shift_y_px"}
_ENTRIES = [f"m{row}{column}" for row in range(3) for column in range(3)]
_TILT = [f"tilt{row}{column}" for row in range(3) for column in range(4)]
_FRAME_SIZE = ("frame_height_px", "frame_width_px")
_PIXEL_SIZE = ("pixel_height", "pixel_width")
#: The column of each of a Motion's arrays, and whether every cell must hold a number.
_ARRAYS = {
    "times": ("time_s", True),
    "z_shifts": ("shift_z_slices", True),
    "z_uncertainty": ("uncertainty_z_slices", False),
    "segments": ("segment", True),
    "uncertainty": ("uncertainty_px", False),
    "sample_motion": ("sample_motion_px", False),
    "inlier_share": ("inlier_share", False),
    "residual": ("residual", False),
}
#: How far a spreadsheet's rounding may take these from what the matrices give.
_ROUNDING = {"shift_x_px": 0.006, "shift_y_px": 0.006, "rotation_deg": 0.006, "scale": 1e-4}
_ROUNDING |= {"rotation_x_deg": 0.006, "rotation_y_deg": 0.006}
#: Shift, rotation and scale say all there is to say of these.
_PLAIN_MODELS = ("translation", "rigid", "similarity")


def write_table(motion: MotionValue, path: Path) -> None:
    more: dict[str, Any] = {"reference": motion.reference}
    more |= zip(_FRAME_SIZE, motion.frame_shape, strict=True)
    if motion.pixel_size:
        more |= zip(_PIXEL_SIZE, motion.pixel_size, strict=True)
    if motion.z_step:
        more["z_step"] = motion.z_step
    if motion.unit:
        more["unit"] = inert(motion.unit)
    more |= zip(_ENTRIES, motion.matrices.reshape(-1, 9).T, strict=True)
    if motion.tilt:
        more |= zip(_TILT, motion.tilt.matrices[:, :3].reshape(-1, 12).T, strict=True)
        more["slices"] = motion.tilt.slices
    if motion.ground and motion.file_names:
        more["file"] = [*map(inert, motion.file_names)]
    # Last, so that a file that is cut short never ends in a number that looks whole.
    more["model"] = motion.settings.model if motion.tilt else motion.settings.matrix_model
    build_table(motion).assign(**more).rename(columns=inert).to_csv(path, index=False)


def read_table(sheet: Sheet, frame_shape: maps.Shape | None) -> dict[str, Any]:
    """The fields of a Motion. `frame_shape` stands in where the table has none."""
    state: dict[str, Any] = {
        field: sheet.numbers(column, finite=finite)
        for field, (column, finite) in _ARRAYS.items()
        if column in sheet
    }
    for field, columns in (("frame_shape", _FRAME_SIZE), ("pixel_size", _PIXEL_SIZE)):
        if any(name in sheet for name in columns):
            state[field] = tuple(_only(sheet, name, sheet.numbers(name)) for name in columns)
    for name in ("reference", "z_step"):
        if name in sheet:
            state[name] = _only(sheet, name, sheet.numbers(name))
    if "unit" in sheet:
        state["unit"] = restored(_only(sheet, "unit", sheet.text("unit"))) or None
    if "model" in sheet:
        models = [model.lower() for model in sheet.text("model")]
        state["settings"] = Settings(model=_only(sheet, "model", models))
    if "status" in sheet or "model" in sheet:
        state["status"] = _statuses(sheet)
    if any(name in sheet for name in (*_TILT, "rotation_x_deg", "rotation_y_deg")):
        tilts = np.tile(np.eye(4), (len(sheet), 1, 1))
        tilts[:, :3] = np.column_stack([sheet.numbers(name) for name in _TILT]).reshape(-1, 3, 4)
        state["tilt"] = Tilt(tilts, int(_only(sheet, "slices", sheet.numbers("slices"))))
    if any(name in sheet for name in _ENTRIES):
        entries = np.column_stack([sheet.numbers(name) for name in _ENTRIES])
        return {**state, "matrices": entries.reshape(-1, 3, 3)}
    matrices = _from_shifts(sheet, {"frame_shape": frame_shape, **state})
    # An edit may have given a translation a turn, so the matrices tell the model.
    state.pop("settings", None)
    return {**state, "matrices": matrices}


def check_agreement(sheet: Sheet, motion: MotionValue) -> None:
    """An edit to a shift must not be lost because the matrices are what is read."""
    with np.errstate(all="ignore"):
        table = build_table(motion)
    calibrated = [f"shift_{axis}_{motion.unit}" for axis in "xyz"]
    if calibrated[2].lower() in sheet and "shift_z_slices" not in sheet:
        raise ValueError(f"it has {calibrated[2]} but no shift_z_slices. Keep both, or neither.")
    for name in [*_ROUNDING, *calibrated]:
        if name.lower() not in sheet or name not in table:
            continue
        written, implied = sheet.numbers(name.lower(), finite=False), table[name].to_numpy()
        rounding = _ROUNDING.get(name, _ROUNDING["shift_x_px"])
        agree = np.isclose(written, implied, rtol=1e-5, atol=rounding, equal_nan=True)
        for frame in np.flatnonzero(~agree)[:1]:
            remedy = "Export it again, and keep all digits."
            if name not in _ROUNDING:
                remedy = "Edit shifts in pixels or slices, and delete this column."
            elif motion.settings.model in _PLAIN_MODELS:
                remedy += " To use edited values, delete the columns m00 to m22."
            raise ValueError(
                f"line {sheet.line(frame)} has {written[frame]:g} in the column {name}, but the "
                f"rest of the line gives {implied[frame]:g}. {remedy}"
            )


def _only(sheet: Sheet, name: str, column: Any) -> Any:
    values = column.tolist() if isinstance(column, np.ndarray) else column
    for frame, value in enumerate(values):
        if value != values[0]:
            raise ValueError(
                f"the column {name} has {values[0]!r} on line {sheet.line(0)} and {value!r} on "
                f"line {sheet.line(frame)}. It must be the same in every row."
            )
    return values[0]


def _statuses(sheet: Sheet) -> list[str]:
    statuses = [" ".join(cell.lower().split()) for cell in sheet.text("status")]
    for frame, status in enumerate(statuses):
        if status not in STATUSES:
            raise ValueError(
                f"line {sheet.line(frame)} has the status {status[:40]!r}. "
                f"Use one of {', '.join(STATUSES)}."
            )
    return statuses


def _from_shifts(sheet: Sheet, state: dict[str, Any]) -> np.ndarray:
    matrices = translations(sheet.numbers("shift_x_px"), sheet.numbers("shift_y_px"))
    model = state["settings"].model if "settings" in state else None
    turns, scales = (
        sheet.numbers(name) if name in sheet or model else np.full(len(sheet), plain)
        for name, plain in (("rotation_deg", 0.0), ("scale", 1.0))
    )
    if model in (None, *_PLAIN_MODELS) and not turns.any() and (scales == 1).all():
        return matrices
    if model not in _PLAIN_MODELS or state["frame_shape"] is None:
        raise ValueError(
            "without the columns m00 to m22, its shifts, rotation and scale do not determine the "
            "matrices. Load the .motion.json file, or a table as Motion.export wrote it."
        )
    cos, sin = scales * np.cos(np.radians(turns)), scales * np.sin(np.radians(turns))
    turned = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), -1, 0)
    size = np.array(state.get("pixel_size", (1.0, 1.0))[::-1])
    matrices[:, :2, :2] = turned * size / size[:, None]
    centre = maps.centre(state["frame_shape"])
    matrices[:, :2, 2] += centre - matrices[:, :2, :2] @ centre
    return matrices
