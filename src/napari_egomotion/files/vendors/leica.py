"""Leica LIF, through the package liffile."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.vendors.series import (
    centred_at,
    first_bytes,
    library,
    since_first,
    to_stack,
)
from napari_egomotion.stacks.axes import LETTERS
from napari_egomotion.stacks.recording import Planes, Recording
from napari_egomotion.stacks.source import UnreadableError, choose_position, reading
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.stage import positions_are_frames, stage_fields
from napari_egomotion.stacks.units import calibration, positive

_DESCRIPTION = "Data/Image/ImageDescription"
_DIMENSION_IDS = {"X": 1, "Y": 2, "Z": 3, "T": 4}
#: Of emission and of excitation.
_WAVELENGTHS = ("λ", "Λ")
_COLOURS = {
    "red": (1.0, 0.0, 0.0), "green": (0.0, 1.0, 0.0), "blue": (0.0, 0.0, 1.0),
    "cyan": (0.0, 1.0, 1.0), "magenta": (1.0, 0.0, 1.0), "yellow": (1.0, 1.0, 0.0),
    "gray": (1.0, 1.0, 1.0),
}  # fmt: skip


def is_lif(path: Path) -> bool:
    start = first_bytes(path, 15)
    return start[:4] == b"p\0\0\0" and start[8:9] == b"*" and start[13:] == b"<\0"


def open_lif(path: Path, axes: str | None, position: int | None) -> Stack:
    opener = library("liffile", path, "a Leica LIF").LifFile
    with ExitStack() as closing:
        with reading(path):
            file = closing.enter_context(opener(path))
            # Photon counts of lifetime imaging are no pictures.
            images = [(i, image) for i, image in enumerate(file.images) if not image.is_flim]
            if not images:
                raise UnreadableError(f"There are no pictures in {path}. Choose another file.")
            counts = [math.prod(_others(image).values()) for _, image in images]
            names = ", ".join(repr(image.name) for _, image in images[:8])
            scans = [k for k, (_, image) in enumerate(images) if _is_scan(image, axes)]
            # Beside a scan there is often its merged picture, or an overview.
            films = [k for k, (_, image) in enumerate(images) if _hint(image).strip("CYXS")]
        unasked = position is None and len(scans) == 1 and set(films) <= set(scans)
        if unasked:
            position = sum(counts[: scans[0]])
        chosen = choose_position(path, sum(counts), position, f", in {names}")
        which = 0
        while chosen >= counts[which]:
            chosen, which = chosen - counts[which], which + 1
        number, image = images[which]
        with reading(path):
            letters, fixed = _letters(image), {}
            if which in scans and (unasked or axes):
                letters["M"] = "T"
            else:
                others = _others(image)
                place = map(int, np.unravel_index(chosen, tuple(others.values())))
                fixed = dict(zip(others, place, strict=True))
            recording = _recording(path, opener, number, image, letters, fixed)
        return to_stack(path, recording, axes, partial(_fields, image, letters, fixed))


def _letters(image: Any) -> dict[str, str]:
    """A stack's letter for each of the image's dimensions that has one."""
    letters = {name: name for name in image.sizes if name in tuple(LETTERS)}
    sweep = next((name for name in _WAVELENGTHS if name in image.sizes), None)
    if sweep and "C" not in letters:
        letters[sweep] = "C"
    if "Z" in letters and "Y" not in letters:  # The rows of a vertical section.
        letters["Z"] = "Y"
    return letters


def _hint(image: Any) -> str:
    return "".join(_letters(image).values())


def _is_scan(image: Any, axes: str | None) -> bool:
    return list(_others(image)) == ["M"] and positions_are_frames(_hint(image), axes)


def _others(image: Any) -> dict[str, int]:
    """Tiles, and any dimension that a stack has no axis for. Each place in them is a position."""
    letters = _letters(image)
    return {name: length for name, length in image.sizes.items() if name not in letters}


def _recording(
    path: Path, opener: Any, number: int, image: Any, letters: dict, fixed: dict
) -> Recording:
    inner = image.frames.frame_dims
    # liffile cannot choose along a second dimension of channels, which it calls C0.
    if any(name in inner or name.startswith("C") for name in fixed):
        raise UnreadableError(
            f"The series {image.name!r} of {path} has the dimensions {', '.join(image.sizes)}, "
            "which cannot be a stack. Export it as TIFF."
        )
    block = image.memory_block
    if image.nbytes > block.size or block.offset + block.size > path.stat().st_size:
        raise ValueError(f"it lacks part of the series {image.name!r}, of shape {image.shape}")
    sizes = {name: length for name, length in image.sizes.items() if name in letters}
    if "M" in sizes:
        sizes = {"M": sizes["M"]} | sizes
    outer = {name: length for name, length in sizes.items() if name not in inner}
    return Recording(
        shape=tuple(sizes.values()),
        hint="".join(letters[name] for name in sizes),
        dtype=image.dtype,
        open=opener,
        take=Planes(partial(_plane, number, fixed, tuple(outer)), tuple(outer.values())),
    )


def _plane(number: int, fixed: dict, names: tuple[str, ...], file: Any, at: tuple) -> np.ndarray:
    return file.images[number].frame(**fixed, **dict(zip(names, at, strict=True)))


def _step(image: Any, name: str | None) -> float:
    """In metres or seconds, or 0. A dimension's length runs from its first element to its last."""
    wanted = f"DimensionDescription[@DimID='{_DIMENSION_IDS.get(name or '')}']"
    found = image.xml_element.find(f"{_DESCRIPTION}/Dimensions/{wanted}")
    if found is None or found.get("Unit") != ("s" if name == "T" else "m"):
        return 0.0
    return (positive(found.get("Length", "").lstrip("-")) or 0.0) / (image.sizes[name] - 1)


def _fields(image: Any, letters: dict[str, str], fixed: dict[str, int]) -> dict[str, Any]:
    names = {letter: name for name, letter in letters.items()}
    fields = calibration(*((_step(image, names.get(letter)) * 1e6, "um") for letter in "YXZ"))
    channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc")))
    if names.get("C") in _WAVELENGTHS:
        metres = image.coords.get(names["C"], ())
        fields["channel_names"] = tuple(f"{length * 1e9:.4g} nm" for length in metres)
    elif "S" not in names:
        fields["_colours"] = tuple(_COLOURS.get(c.get("LUTName", "").lower()) for c in channels)
        dyes = tuple(c.findtext("ChannelProperty[Key='DyeName']/Value") for c in channels)
        if all(dyes):
            fields["channel_names"] = tuple(dye.removeprefix("Leica/") for dye in dyes)
    scan = image.tilescan
    if scan is not None and len(scan.tiles) == image.sizes.get("M", 1) and "Y" in image.sizes:
        tile, shape = scan.tiles[fixed.get("M", 0)], (image.sizes["Y"], image.sizes["X"])
        fields |= centred_at(tile["pos_y"], tile["pos_x"], "m", shape, fields)
        if "M" in letters:
            fields |= stage_fields([(1e6 * at["pos_y"], 1e6 * at["pos_x"]) for at in scan.tiles])
    return fields | {"times": _times(image, fixed) if "T" in letters else None}


def _times(image: Any, fixed: dict[str, int]) -> np.ndarray | None:
    """Those of each time point's first plane, or else from the interval."""
    planes = {name: n for name, n in image.sizes.items() if name not in image.frames.frame_dims}
    stamps = image.timestamps
    if "T" in planes and stamps is not None and len(stamps) == math.prod(planes.values()):
        index = tuple(slice(None) if name == "T" else fixed.get(name, 0) for name in planes)
        own = stamps.reshape(tuple(planes.values()))[index]
        if (times := since_first((own - own[0]) / np.timedelta64(1, "s"))) is not None:
            return times
    return since_first(np.arange(image.sizes["T"]) * _step(image, "T"))
