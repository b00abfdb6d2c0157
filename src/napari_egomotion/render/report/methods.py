"""What was done, as lists and as a paragraph for a paper."""

import platform
from dataclasses import fields
from importlib.metadata import version

import numpy as np

from napari_egomotion.choices import CAMERA_MODELS
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.precision import figure
from napari_egomotion.motion.value import is_in_order
from napari_egomotion.motion.verdict_text import measured_uncertainties
from napari_egomotion.solver import status
from napari_egomotion.stacks.stack import Stack, axis_sizes

_PACKAGE = "napari-egomotion"
_LIBRARIES = (_PACKAGE, "numpy", "scipy", "scikit-image", "numba", "dask")
_AGAINST = {
    "keyframes": "the mean of the aligned frames around it",
    "previous": "its neighbours",
    "reference": "the reference frame",
    "template": "the mean of the aligned frames",
    "all": "those that it overlaps, and all were then adjusted together",
}
_BORDERS = {
    "keep": "Pixels without data were set to zero.",
    "crop": "The result was cropped to the {size} that every frame fills.",
    "expand": "The canvas was enlarged to {size}, to hold every frame.",
    "fill": "Pixels without data were filled from neighbouring frames.",
}


def settings_of(motion: Motion) -> dict[str, str]:
    values = {field.name: getattr(motion.settings, field.name) for field in fields(motion.settings)}
    return {name: "default" if value is None else str(value) for name, value in values.items()}


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES} | {"Python": platform.python_version()}


def was_estimated(motion: Motion) -> bool:
    """Matrices from elsewhere have no uncertainty, and their settings tell nothing."""
    return not np.isnan((motion.unedited or motion).uncertainty).all()


def describe(stack: Stack) -> str:
    """Such as "51 frames of 171 × 196 px, 2 channels, uint16"."""
    sizes = axis_sizes(stack)
    parts = [f"{len(stack):,} frames of {sizes['X']} × {sizes['Y']} px"]
    parts += [
        f"{sizes[a]} {noun}" for a, noun in (("Z", "slices"), ("C", "channels")) if a in sizes
    ]
    parts += ["colour"] * (sizes.get("S", 1) >= 3) + [stack.data.dtype.name]
    if stack.pixel_size and stack.unit:
        steps = " × ".join(dict.fromkeys(f"{step:.4g}" for step in stack.pixel_size[::-1]))
        parts.append(f"{steps} {stack.unit.replace('um', 'µm')} a pixel")
    if stack.times is not None:
        parts.append(f"{figure(stack.times[-1])} s")
    return ", ".join(parts)


def methods_paragraph(motion: Motion, smooth: float | None, border: str, shape: Shape) -> str:
    package = f"{_PACKAGE} {version(_PACKAGE)}"
    sentences = (
        _estimate(motion, package)
        if was_estimated(motion)
        else [f"Motion measured elsewhere was applied to {len(motion)} frames with {package}."]
    )
    by_hand = {edit: motion.status.count(edit) for edit in status.EDITED}
    if placed := by_hand[status.SET]:
        sentences.append(f"{_frames(placed)} placed by hand.")
    flagged = int((~motion.usable).sum()) - by_hand[status.EXCLUDED]
    guessed = ", and placed from the neighbouring frames" if is_in_order(motion) else ""
    for count, how in ((flagged, "flagged as unreliable"), (by_hand[status.EXCLUDED], "excluded")):
        if count:
            sentences.append(f"{_frames(count)} {how}{guessed}.")
    if segments := motion.segments[-1]:
        sentences.append(f"The series fell into {segments + 1} segments, each aligned on its own.")
    sentences.append(
        f"Frames were aligned to frame {motion.reference} (counting from 0)."
        if smooth is None
        else f"The path was smoothed over a time scale of {smooth:g} frames, and only the quicker "
        "motion was removed."
    )
    return " ".join([*sentences, _BORDERS[border].format(size=f"{shape[1]} × {shape[0]} px")])


def _estimate(motion: Motion, package: str) -> list[str]:
    settings = motion.settings
    against = _AGAINST.get(settings.against, f"{settings.against} frames")
    channel = "" if settings.channel is None else f" in channel {settings.channel}"
    sentences = [
        f"Motion in {len(motion)} frames was estimated{channel} with {package}, by robust "
        f"intensity-based registration with the {settings.model} model.",
        f"Each frame was compared with {against}.",
    ]
    if settings.model in CAMERA_MODELS and motion.fov:
        sentences.append(
            "The camera's motion was described after Jonchery, Dibos and Koepfler (Camera motion "
            "estimation through planar deformation determination), with a horizontal field of "
            f"view of {motion.fov:.1f}°."
        )
    if motion.distortion is not None and motion.fov:
        scene = "over terrain" if motion.terrain else "over a plane" if motion.ground else "turning"
        sentences.append(
            f"The adjustment was that of one camera {scene}, with a horizontal field of view "
            f"of {motion.fov:.1f}° and two coefficients of radial distortion, which was removed."
        )
    if (bent := motion.deformation) is not None and bent.sizes.any():
        sentences.append(
            "A smooth deformation (a cubic B-spline, with its smoothness chosen from the data) was "
            "then fitted to each frame and removed. It had a median of "
            f"{figure(float(np.median(bent.sizes)))} px (root mean square over the frame)."
        )
    if bent is not None and bent.line_offset:
        offset = figure(abs(bent.line_offset))
        sentences.append(f"An offset of {offset} px between odd and even rows was removed.")
    if motion.mask is not None:
        sentences.append(
            f"Only the part within a mask, which stayed with the {settings.mask_follows}, was "
            "measured."
        )
    if settings.max_shift is not None:
        sentences.append(f"Steps between frames were limited to {settings.max_shift:g} px.")
    if motion.tilt:
        sentences.append("Volumes were registered and resampled in three dimensions.")
    elif np.isfinite(motion.z_uncertainty).any():
        sentences.append("Drift along Z was also measured and corrected.")
    if len(values := measured_uncertainties(motion)):
        sentences.append(
            "The estimated registration error (root mean square over the frame) had a median of "
            f"{figure(np.median(values))} px and a maximum of {figure(values.max())} px."
        )
    return sentences


def _frames(count: int) -> str:
    return "One frame was" if count == 1 else f"{count} frames were"
