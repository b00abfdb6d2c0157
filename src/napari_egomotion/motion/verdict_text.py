"""The verdict on a motion: how far it went, how sure that is, and what to try."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from napari_egomotion.files.pictures.picture_reader import PictureSource
from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.precision import (
    centre_shifts,
    figure,
    is_judged_by_path,
    over_span,
    placement_of,
    vague_range,
    vagueness,
)
from napari_egomotion.motion.value import is_in_order, path_of
from napari_egomotion.motion.wording import name_files, name_frames
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import Stack, frame_source
from napari_egomotion.stacks.taking import Taken

_MOST_FILES, _MOST_NOT_JOINED = 3, 8
#: In degrees. A smaller turn is not worth a mention.
_LEAST_TURN = 0.05
#: A crop that leaves less of the area than this is worth an alert.
_LEAST_KEPT = 0.5
#: A motion is of no use if this share of its frames is flagged.
_HOPELESS = 0.6
_REMEDIES = {
    status.BLANK: "another channel, unless the light was off",
    status.SATURATED: "another channel, unless that was a flash",
    status.NOISE: "binning the frames, or another channel",
    status.DEFOCUSED: "placing them by hand, if they are needed",
    status.NO_MATCH: "a richer model, if they show the same scene",
    status.UNDERDETERMINED: "a simpler model, or a mask with more texture in it",
    status.AMBIGUOUS: "a limit on the shift, or a mask around what should stand still",
    status.TOO_FAR: "a higher limit on the shift, if the jump is real",
}


class Verdict(NamedTuple):
    """`alert` asks the user to look. `severity` orders films: it is 1 or more with an alert."""

    text: str
    alert: bool
    severity: float


def verdict(
    motion: Motion,
    *,
    stack: Stack | None = None,
    kept_shape: Shape | None = None,
    smooth: float | None = None,
) -> Verdict:
    """`stack` gives the names of flagged files. `kept_shape` and `smooth` are the result's."""
    flagged = np.flatnonzero(~motion.usable & (np.array(motion.status) != status.EXCLUDED))
    judged = over_span(motion, smooth)
    ratios = vagueness(judged)
    lost_z = np.flatnonzero(np.isinf(motion.z_uncertainty) & motion.usable)
    cuts = cuts_of(motion)
    kept = 1.0 if kept_shape is None else np.prod(kept_shape) / np.prod(motion.frame_shape)

    clauses = [_extent(motion) + _certainty(motion, judged)] if motion.usable.any() else []
    if not is_in_order(motion) and len(flagged) > len(motion) / 2:
        clauses = [f"only {motion.usable.sum()} of {len(motion)} pictures were joined"]
    if kept_shape is not None and kept < 1:
        size = f"{kept_shape[1]} × {kept_shape[0]} px"
        clauses.append(f"cropping removes {figure(100 * (1 - kept))} % of the area, to {size}")
    if len(left := motion.uncertainty[is_judged_by_path(motion) & (motion.uncertainty > 0)]):
        clauses.append(
            f"depth moves things by about {figure(float(np.median(left)))} px against the matrices"
        )
    if unknown := motion.status.count(status.UNKNOWN_DIRECTION):
        clauses.append(f"the direction of travel is unknown in {unknown} frames")
    clauses.append(_flags(motion, flagged, stack))
    if len(alone := np.flatnonzero(np.equal(motion.status, status.BY_STAGE))):
        about = figure(float(np.median(motion.uncertainty[alone])))
        clauses.append(
            f"{len(alone)} with no matching overlap placed by the stage, to about {about} px"
        )
    clauses += placement_of(motion)
    if len(lost_z):
        clauses.append(f"Z could not be measured in {name_frames(lost_z)}")
    if len(cuts):
        clauses.append(f"the measurement starts again at {name_frames(cuts)}")
    for edit in status.EDITED:
        if count := motion.status.count(edit):
            clauses.append(f"{count} {edit}")
    text = "; ".join(clauses)
    text = f"{text[0].upper()}{text[1:]}."
    if remedies := _remedies(motion, flagged, ratios, kept, smooth):
        text += f" Try {'; or '.join(remedies)}."

    # A frame counts in full if it is flagged, and nearly so if it is very vague.
    harm = ratios.clip(max=1e6) / (1 + ratios.clip(max=1e6))
    harm[lost_z] = harm[lost_z].clip(min=0.5)
    harm[flagged] = harm[cuts] = 1
    alert = bool(harm.max() > 0.5 or len(lost_z) or kept < _LEAST_KEPT or not motion.usable.any())
    return Verdict(text, alert, float(alert + harm.mean()))


class Headline(NamedTuple):
    text: str
    is_usable: bool


def headline(motion: Motion, *, alert: bool, smooth: float | None = None) -> Headline:
    """The outcome in one line. `alert` is the verdict's, or that of a warning beside it."""
    count, judged = len(motion), over_span(motion, smooth)
    asked = count - motion.status.count(status.EXCLUDED)
    flagged, vague = asked - int(motion.usable.sum()), vague_range(judged)[0]
    # The reference is usable by definition.
    if flagged and flagged >= max(asked - 1, 1) * _HOPELESS:
        return Headline(f"Not usable: {flagged} of {count} frames were flagged.", False)
    if flagged:
        text = f"Check it: {flagged} of {count} frames were flagged."
    elif alert and vague:
        text = f"Check it: {vague} of {count} frames are less sure."
    else:
        text = "Done, with a warning." if alert else f"Done{_certainty(motion, judged)}."
    return Headline(text, True)


def frames_by_doubt(motion: Motion) -> np.ndarray:
    """Every frame's number: the flagged ones in order, and then from the least certain down."""
    uncertainty = np.where(np.isnan(motion.uncertainty), -1.0, motion.uncertainty)
    rank = np.where(motion.usable, np.where(np.isinf(motion.z_uncertainty), 1, 2), 0)
    return np.lexsort((-np.where(motion.usable, uncertainty, 0), rank))


def cuts_of(motion: Motion) -> np.ndarray:
    """The first frames of new scenes. A camera's path goes on where only the matrices restart."""
    path = motion.camera_path
    return np.flatnonzero(np.diff(motion.segments if path is None else path.scenes)) + 1


def file_name(stack: Stack | None, frame: int) -> str | None:
    """The file of a frame, where each has its own."""
    source = None if stack is None else frame_source(stack)
    while isinstance(source, Taken):
        frame = source.frames[frame]
        source = source.whole
    return source.paths[frame].name if isinstance(source, PictureSource) else None


def file_names(stack: Stack) -> tuple[str, ...] | None:
    return (
        tuple(str(file_name(stack, t)) for t in range(len(stack))) if file_name(stack, 0) else None
    )


def measured_uncertainties(motion: Motion) -> np.ndarray:
    """Those of the usable frames, without the references, which are exact by definition."""
    return motion.uncertainty[
        motion.usable & (motion.uncertainty > 0) & np.not_equal(motion.status, status.BY_STAGE)
    ]


def _extent(motion: Motion) -> str:
    table, usable = motion._table, motion.usable
    if (ground := motion.ground) is not None:
        # Seen from a tilted reference frame, far pictures lie near the horizon.
        backs = np.linalg.inv(motion.matrices[usable] @ ground.matrix)
        centres = maps.project(backs, maps.centre(motion.frame_shape)[None])[:, 0]
        wide, tall = map(figure, np.ptp(centres, axis=0) * (ground.metres or 1))
        return f"the view moved over {wide} × {tall} {'m' if ground.metres else 'px'} of ground"
    direct = np.nan_to_num(np.hypot(*centre_shifts(motion).T)).max()
    # Towards the horizon of a long pan the distance explodes, but it cannot exceed its steps.
    far = min(direct, _path_length(motion))
    text = f"moved up to {figure(far)} px"
    if is_judged_by_path(motion).any():
        way = np.linalg.norm(path_of(motion).travel, axis=1).sum()
        text = f"the camera travelled {figure(way)} times the scene's depth"
    elif (column := f"shift_x_{motion.unit}") in table and motion.unit != "px" and far:
        real = np.hypot(table[column], table[f"shift_y_{motion.unit}"]).to_numpy()[usable]
        unit = str(motion.unit).replace("um", "µm")
        text += f" ({figure(np.nan_to_num(real, posinf=0).max() * far / direct)} {unit})"
    if depth := np.abs(motion.z_shifts[usable]).max():
        text += f" plus {figure(depth)} slices along Z"
    angles = ["pan_deg", "tilt_deg", "roll_deg"] if "pan_deg" in table else ["rotation_deg"]
    angles += ["rotation_x_deg", "rotation_y_deg"] * bool(motion.tilt)
    turns = table[angles].to_numpy()[usable]
    # Whole turns can only be counted in order.
    turn = np.abs(turns if is_in_order(motion) else (turns + 180) % 360 - 180).max()
    if turn >= _LEAST_TURN:
        text += f" and turned {figure(turn)}°"
    if (fields := motion.deformation) is not None:
        if most := float(fields.sizes.max()):
            text += f" and deformed by up to {figure(most)} px"
        if fields.line_offset:
            text += f", with odd rows off by {figure(abs(fields.line_offset))} px"
    return text


def _path_length(motion: Motion) -> float:
    """How far the picture's centre goes in all steps together, in pixels."""
    matrices = np.concatenate([[np.eye(3)], motion.matrices[motion.usable]])
    centre = maps.centre(motion.frame_shape)[None]
    with np.errstate(all="ignore"):
        steps = maps.project(matrices[1:] @ np.linalg.inv(matrices[:-1]), centre) - centre
        return float(np.nansum(np.hypot(steps[..., 0], steps[..., 1])))


def _certainty(motion: Motion, judged: Motion) -> str:
    """`judged` is the motion itself, or what `over_span` makes of it for a smoothed result."""
    values, (count, span) = measured_uncertainties(motion), vague_range(judged)
    if is_judged_by_path(motion).any() and not count:
        errors = path_of(motion).direction_error
        if not len(errors := errors[motion.usable & np.isfinite(errors)]):
            return ""
        return (
            f", with each step's direction sure to about {figure(np.degrees(np.median(errors)))}°"
        )
    if not len(values):
        return ", with no known uncertainty"
    typical = f"about {figure(max(float(np.median(values)), 0.01))} px"
    vague = name_frames(np.flatnonzero(vagueness(judged) > 1)) if count else ""
    if count and judged is not motion:
        return f", but its quick part is uncertain by {span} in {vague}"
    if count > len(values) / 2:
        return f", but that is uncertain by {span} in {count} of {len(motion)} frames"
    if count:
        return f", sure to {typical}, but only to {span} in {vague}"
    if values.max() > max(1, 2 * np.median(values)):
        return f", sure to {typical} ({figure(values.max())} px at worst)"
    return f", sure to {typical}"


def _flags(motion: Motion, flagged: np.ndarray, stack: Stack | None) -> str:
    if not len(flagged):
        return "no frame was flagged"
    reasons = Counter(motion.status[frame] for frame in flagged)
    why = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    names = file_names(stack) if stack is not None and len(stack) == len(motion) else None
    names = names or motion.file_names
    most, how = (_MOST_FILES, "") if is_in_order(motion) else (_MOST_NOT_JOINED, " and not joined")
    which = name_files(names, flagged, most) if names else name_frames(flagged)
    return f"{len(flagged)} of {len(motion)} frames were flagged{how} ({why}): {which}"


def _remedies(
    motion: Motion, flagged: np.ndarray, ratios: np.ndarray, kept: float, smooth: float | None
) -> list[str]:
    remedies = []
    richest = motion.settings.matrix_model == "homography"
    settings = motion.settings
    is_scan = (settings.model, settings.against) == ("translation", "all")
    if len(flagged) > len(motion) / 2 and is_scan and settings.layout is None:
        remedies.append("giving the scan's rows and columns, since these overlaps show too little")
    elif len(flagged):
        ((reason, _),) = Counter(motion.status[frame] for frame in flagged).most_common(1)
        hopeless = (richest or not is_in_order(motion)) and reason == status.NO_MATCH
        remedies.append(_REMEDIES.get(status.DEFOCUSED if hopeless else reason, "another model"))
    if ratios.max() > 1 and motion.settings.along == "Z" and not smooth:
        remedies.append("smoothing: errors add up in the slow trend, which it keeps")
    elif ratios.max() > 1:
        remedies.append(
            "a mask around what keeps its shape"
            + (" and lies at one distance" if richest else ", another channel or another model")
        )
    if kept < _LEAST_KEPT:
        remedies.append("keeping the borders, or smoothing, to lose less")
    return remedies
