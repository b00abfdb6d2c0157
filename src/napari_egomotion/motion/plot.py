"""The motion over time, drawn on a matplotlib figure."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import path_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Mid-tones that colour-blind readers tell apart, on a light or a dark background.
_BLUE, _ORANGE, _GREEN, _PURPLE = "#3d9be0", "#e69f00", "#1fae85", "#b584d9"
_FLAGGED, _CUT = "#f0483e", "#909090"
#: Marks closer than this share of the plot's width would fall on the same pixel.
_FINEST = 1 / 1000
#: In units of the scene's depth.
_SMALLEST_MAP = 0.05
_AXIAL = "z (slices)"
_DEFORMATION = "deformation (px)"
_UNCERTAINTY = "uncertainty (px)"
#: The column that holds the uncertainty of another.
_ERRORS = {
    "shift_x_px": "uncertainty_px",
    "shift_y_px": "uncertainty_px",
    "shift_z_slices": "uncertainty_z_slices",
}
_CAMERA_PANELS = {
    "angle (°)": [
        ("pan_deg", _BLUE, "pan"),
        ("tilt_deg", _ORANGE, "tilt"),
        ("roll_deg", _GREEN, "roll"),
    ],
    "position (depths)": [
        ("position_x", _BLUE, "x"),
        ("position_y", _ORANGE, "y"),
        ("position_z", _GREEN, "z"),
    ],
}


def draw_motion(
    figure: "Figure",
    motion: Motion,
    *,
    smoothed: np.ndarray | None = None,
    uncertainty_panel: bool = False,
) -> list["Axes"]:
    """Replace the figure's content by panels that share the frame number as their x axis.

    They are, from the top, the shift, then the rotation and the scale if the model has them.
    Where the table has the camera, they are its orientation and its position, and the figure gets
    one more axes, not returned, with its path.
    Drift along Z and a deformation come last.
    A band around each shift spans its uncertainty to either side, and
    `uncertainty_panel` also gives that a panel of its own.
    Text and background take their colours from matplotlib's current style.

    `smoothed` is (T, 3, 3), from the reference frame to each view of the smooth camera. Pass
    `render.report.comparison.smoothed_path(motion, correction(motion, smooth=...))`. It is drawn
    in bold over the measured path. Smoothing acts on the picture, so the panels are then the
    picture's, also where the camera is known.
    """
    from matplotlib.ticker import MaxNLocator

    table = motion.table()
    has_camera = "pan_deg" in table and smoothed is None
    smooth = None if smoothed is None else _table_of(smoothed, motion)
    panels = _CAMERA_PANELS if has_camera else _picture_panels(motion)
    if "shift_z_slices" in table:
        panels = {**panels, _AXIAL: [("shift_z_slices", _PURPLE, "")]}
    if motion.deformation is not None:
        panels = {**panels, _DEFORMATION: [("deformation_px", _ORANGE, "")]}
    if uncertainty_panel and np.isfinite(motion.uncertainty).any():
        table["uncertainty_px"] = np.where(motion.usable, motion.uncertainty, np.nan)
        panels = {**panels, _UNCERTAINTY: [("uncertainty_px", _CUT, "")]}

    figure.clear()
    figure.set_layout_engine("constrained")
    cells = figure.add_gridspec(
        len(panels),
        1 + has_camera,
        height_ratios=[1 if has_camera else 1.5] + [1] * (len(panels) - 1),
        width_ratios=[1.5, 1][: 1 + has_camera],
    )
    axes = [figure.add_subplot(cells[row, 0]) for row in range(len(panels))]
    for panel in axes[:-1]:
        panel.sharex(axes[-1])
        panel.tick_params(labelbottom=False)
    # The camera's path goes on where only the matrices had to start again.
    cuts = np.flatnonzero(np.diff(path_of(motion).scenes if has_camera else motion.segments)) + 1
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        for column, colour, label in curves:
            values = table[column].to_numpy()
            marker = "." if len(motion) <= 30 else ""
            (line,) = panel.plot(
                *_curve(values, cuts), color=colour, label=label, linewidth=1.2, marker=marker
            )
            if smooth is not None and column in smooth and title != _UNCERTAINTY:
                line.set(linewidth=0.8, alpha=0.6)
                name = f"{label} smoothed" if label else ""
                bold = _curve(smooth[column].to_numpy(), cuts)
                panel.plot(*bold, color=colour, label=name, linewidth=1.8)
        for column, colour, _ in curves:
            if column in _ERRORS:
                errors = np.where(motion.usable, table[_ERRORS[column]], np.nan)
                _draw_band(panel, table[column].to_numpy(), errors, cuts, colour)
        if title in (_DEFORMATION, _UNCERTAINTY):
            panel.set_ylim(bottom=0)
        _mark_flagged(panel, ~np.isinf(motion.z_uncertainty) if title == _AXIAL else motion.usable)
        _mark_cuts(panel, cuts, len(motion))
        panel.set_ylabel(title, fontsize=8)
        _style(panel)
        panel.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes[-1].set_xlim(-0.5, len(motion) - 0.5)
    axes[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes[-1].set_xlabel("frame", fontsize=8)
    for panel in axes[: 1 + (has_camera or bool(motion.tilt))]:
        panel.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=6,
            fontsize=8,
            frameon=False,
            borderaxespad=0,
            borderpad=0.1,
            handlelength=1.4,
            columnspacing=1,
        )
    if has_camera:
        _draw_path(figure.add_subplot(cells[:, 1]), motion, cuts)
    figure.align_ylabels(axes)
    return axes


def path_points(motion: Motion) -> tuple[np.ndarray, bool]:
    """(T, 2): the camera's places on the map of its path, and whether that is seen from above.

    Gravity is not known, so "above" is the top of the reference frame. A camera that travels up
    or down its own picture, as one that looks at the ground does, is seen from behind instead.
    """
    places = motion.poses[:, :3, 3]
    _, down, forward = np.ptp(places, axis=0)
    from_above = bool(down <= 2 * forward)
    return places[:, [0, 2 if from_above else 1]], from_above


def _picture_panels(motion: Motion) -> dict[str, list[tuple[str, str, str]]]:
    model = motion.settings.model
    panels = {"shift (px)": [("shift_x_px", _BLUE, "x"), ("shift_y_px", _ORANGE, "y")]}
    if model != "translation":
        panels["rotation (°)"] = [("rotation_deg", _GREEN, "")]
    if motion.tilt:
        tilts = [("rotation_x_deg", _BLUE, "x"), ("rotation_y_deg", _ORANGE, "y")]
        panels["rotation (°)"] = [*tilts, ("rotation_deg", _GREEN, "z")]
    if model not in ("translation", "rigid", "rigid3d"):
        panels["scale"] = [("scale", _PURPLE, "")]
    return panels


def _table_of(matrices: np.ndarray, like: Motion) -> "pd.DataFrame":
    """The shifts, turns and zooms of other matrices for the same frames."""
    bare = Motion(matrices, like.frame_shape, segments=like.segments, reference=like.reference)
    return replace(bare, pixel_size=like.pixel_size).table()


def _draw_band(
    panel: "Axes", values: np.ndarray, errors: np.ndarray, cuts: np.ndarray, colour: str
) -> None:
    """A long band keeps the envelope of each group of frames."""
    errors = np.where(np.isfinite(errors), errors, np.nan)
    if not (errors > 0).any():
        return
    starts = np.arange(0, len(values), max(1, int(len(values) * _FINEST)))
    edges = (
        starts * 1.0,
        np.fmin.reduceat(values - errors, starts),
        np.fmax.reduceat(values + errors, starts),
    )
    breaks = np.unique(np.searchsorted(starts, cuts))
    frames, low, high = (np.insert(edge, breaks, np.nan) for edge in edges)
    panel.fill_between(frames, low, high, color=colour, alpha=0.25, linewidth=0, gid="uncertainty")


def _style(panel: "Axes") -> None:
    panel.tick_params(labelsize=8, length=2)
    panel.ticklabel_format(useOffset=False, style="plain")
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(color=_CUT, alpha=0.2, linewidth=0.5)


def _draw_path(panel: "Axes", motion: Motion, cuts: np.ndarray) -> None:
    points, from_above = path_points(motion)
    panel.plot(*np.insert(points, cuts, np.nan, axis=0).T, color=_PURPLE, linewidth=1.4)
    panel.plot(*points[~motion.usable].T, ".", color=_FLAGGED, markersize=3)
    panel.plot(*points[motion.reference], "s", color=_PURPLE, markersize=4)
    # A camera that only turns must not have its noise blown up into a journey.
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    panel.update_datalim([middle - _SMALLEST_MAP / 2, middle + _SMALLEST_MAP / 2])
    panel.set_aspect("equal", adjustable="datalim")
    panel.yaxis.set_inverted(not from_above)
    panel.set_title(f"path from {'above' if from_above else 'behind'}", fontsize=8, pad=3)
    panel.set_xlabel("x, right", fontsize=8)
    panel.set_ylabel("z, forward" if from_above else "y, down", fontsize=8)
    _style(panel)


def _curve(values: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frames and values of a line that breaks at cuts. A long one keeps only its extremes."""
    frames = np.arange(len(values))
    step = int(len(values) * _FINEST)
    if step > 2:
        groups = np.pad(values, (0, -len(values) % step), mode="edge").reshape(-1, step)
        extremes = frames[::step] + np.array([groups.argmin(axis=1), groups.argmax(axis=1)])
        frames = np.union1d(extremes, [0, len(values) - 1])
    breaks = np.unique(np.searchsorted(frames, cuts))
    return np.insert(frames * 1.0, breaks, np.nan), np.insert(values[frames], breaks, np.nan)


def _mark_flagged(panel: "Axes", usable: np.ndarray) -> None:
    flagged = np.flatnonzero(~usable)
    if not len(flagged):
        return
    runs = np.split(flagged, np.flatnonzero(np.diff(flagged) > max(1, len(usable) * _FINEST)) + 1)
    # The outline keeps one frame among thousands visible.
    panel.broken_barh(
        [(run[0] - 0.5, run[-1] - run[0] + 1) for run in runs],
        (0, 1),
        transform=panel.get_xaxis_transform(),
        facecolor=(_FLAGGED, 0.3),
        edgecolor=(_FLAGGED, 0.7),
        linewidth=0.8,
        label="flagged",
    )


def _mark_cuts(panel: "Axes", cuts: np.ndarray, count: int) -> None:
    if not len(cuts):
        return
    _, distinct = np.unique(cuts // (count * _FINEST), return_index=True)
    panel.vlines(
        cuts[distinct] - 0.5,
        0,
        1,
        transform=panel.get_xaxis_transform(),
        color=_CUT,
        linestyle="--",
        linewidth=1.2,
        label="cut",
    )
