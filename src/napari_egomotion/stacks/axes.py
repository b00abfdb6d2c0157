"""Deciding what each axis of an array means."""

from collections.abc import Sequence
from typing import Any

from napari_egomotion.stacks.look import PER_CHANNEL

LETTERS = "TZCYXS"
UNKNOWN = "?"
_COLOUR_LENGTHS = (3, 4)
#: The axes that a field of a Stack speaks of.
AXES_OF_FIELD = {
    **dict.fromkeys(("pixel_size", "unit", "fov", "_origin"), "YX"),
    **dict.fromkeys(("times", "_places", "_epsg", "_altitudes"), "T"),
    **dict.fromkeys(("channel_names", *PER_CHANNEL), "C"),
    "z_step": "ZYX",
}
_WORDS = {
    "T": ("t", "time", "times", "frame", "frames"),
    "Z": ("z", "depth", "slice", "slices", "plane"),
    "C": ("c", "ch", "channel", "channels"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "col", "column", "columns", "width"),
}


class AmbiguousAxesError(ValueError):
    """Neither the source nor the user says what the axes are."""


def letters_from_labels(labels: Sequence[object]) -> str:
    """Turn axis labels such as ("time", "y", "x") into letters, with "?" for the others."""
    known = {word: letter for letter, words in _WORDS.items() for word in words}
    return "".join(known.get(str(label).strip().lower(), UNKNOWN) for label in labels)


def resolve_axes(
    shape: Sequence[int], label: str, axes: str | None = None, hint: str | None = None
) -> str:
    """Return one letter for each axis: the user's `axes`, else the source's `hint`, else a guess.

    `hint` has "?" where the source does not say. A picture or a volume with channels has no T.
    """
    shape = tuple(int(length) for length in shape)
    if len(shape) < 2 or 0 in shape:
        raise ValueError(f"There are no pictures in {label}: its shape is {shape}.")
    letters = _guess(shape, label, hint) if axes is None else _checked(axes, shape, label)
    long = [a for a, length in zip(letters, shape, strict=True) if a not in "YXS" and length > 1]
    if len(long) != 1 or (axes is not None and "T" in letters):
        return letters
    # A lone extra axis is time, whatever it is called: many programs save frames as slices.
    return letters.translate(str.maketrans("T" + long[0], long[0] + "T"))


def require_time(axes: str, shape: Sequence[int], label: str) -> None:
    """Raise unless there are two frames or more."""
    kept = "".join(a for a, length in zip(axes, shape, strict=True) if length > 1 or a in "YX")
    if "T" in kept:
        return
    if "T" in axes or not kept.strip("YXS"):
        raise ValueError(
            f"There is only a single picture in {label}, and motion needs two frames or more. "
            "Give a stack, a video or a folder of pictures."
        )
    example = kept.replace("Z" if "Z" in kept else "C", "T")
    raise ValueError(
        f"There is no time axis in {label}: its axes are {kept}. "
        f'Say which one to follow, for example axes="{example}".'
    )


def lead_axis(axes: str) -> str:
    """The axis along which a file is read piece by piece, or "" for a single picture."""
    return next((letter for letter in "TZC" if letter in axes), "")


def fields_that_hold(
    fields: dict[str, Any], hint: str, letters: str, shape: Sequence[int]
) -> dict[str, Any]:
    """Fields of a Stack, less those of an axis that `letters` put elsewhere than `hint` did."""
    channels = shape[letters.index("C")] if "C" in letters else 1
    if (hint.find("Y"), hint.find("X")) == (letters.find("X"), letters.find("Y")):
        pairs = {name: fields[name][::-1] for name in ("pixel_size", "_origin") if fields.get(name)}
        fields, hint = fields | pairs | {"fov": None}, hint.translate(str.maketrans("XY", "YX"))

    def holds(name: str, value: Any) -> bool:
        needs = AXES_OF_FIELD.get(name, "")
        if value is None or any(hint.find(letter) != letters.find(letter) for letter in needs):
            return False
        if needs == "C" and (len(value) != channels or all(x is None or not len(x) for x in value)):
            return False
        # A stack without C has one channel, which may have a look.
        return name in PER_CHANNEL or set(needs) <= set(letters)

    held = {name: value for name, value in fields.items() if holds(name, value)}
    lone = hint[letters.find("T")] if "T" in letters else ""
    if lone in ("Z", "C") and hint.replace(lone, "T") == letters:
        own = fields_that_hold(fields, hint, hint, shape)
        held["_stored"] = lone, {name: value for name, value in own.items() if name not in held}
    return held


def is_one_picture(hint: str, *, saved_as_one: bool, levels: int) -> bool:
    """The channels of a pyramid, and the slices of a mosaic, are not frames under another name."""
    timeless = "T" not in hint and UNKNOWN not in hint
    return timeless and (saved_as_one or (levels > 1 and "C" in hint))


def _checked(axes: str, shape: tuple[int, ...], label: str) -> str:
    letters = axes.upper() if isinstance(axes, str) else ""
    if not (set("YX") <= set(letters) <= {*LETTERS, "P"}) or len(set(letters)) < len(letters):
        raise ValueError(
            f"axes={axes!r} is not valid for {label}: use each of the letters T, P, Z, C, Y, X and "
            'S (colour) at most once, with Y and X among them, for example "TCYX".'
        )
    if len(letters) != len(shape):
        raise ValueError(
            f"axes={axes!r} names {len(letters)} axes, but {label} has {len(shape)}, with shape "
            f"{shape}. Give one letter for each."
        )
    if "S" in letters and shape[letters.index("S")] > max(_COLOUR_LENGTHS):
        raise ValueError(
            f"axes={axes!r} makes the axis of length {shape[letters.index('S')]} in {label} "
            "colour, which has at most 4 samples. Call it C."
        )
    return letters


def _guess(shape: tuple[int, ...], label: str, hint: str | None) -> str:
    given = hint or UNKNOWN * len(shape)
    letters = [a if a in LETTERS and given.count(a) == 1 else UNKNOWN for a in given]
    has_samples = shape[-1] in _COLOUR_LENGTHS or (shape[-1] == 1 and len(shape) > 3)
    if hint is None and len(shape) > 2 and has_samples:
        letters[-1] = "S"

    def unknown() -> list[int]:
        return [i for i, letter in enumerate(letters) if letter == UNKNOWN]

    for letter in "XY":
        if letter not in letters and unknown():
            letters[unknown()[-1]] = letter
    long = [i for i in unknown() if shape[i] > 1]
    if len(long) == 1 and "T" not in letters:
        letters[long[0]] = "T"
    spare = [letter for letter in "CZT" if letter not in letters]
    for i in reversed(unknown()):
        if shape[i] == 1 and spare:
            letters[i] = spare.pop(0)
    if UNKNOWN in letters or not set("YX") <= set(letters):
        raise _ambiguous(shape, label, colour="S" in letters)
    return "".join(letters)


def _ambiguous(shape: tuple[int, ...], label: str, *, colour: bool) -> ValueError:
    extra = len(shape) - 2 - colour
    leads = {1: ["T"], 2: ["TC", "TZ"], 3: ["TZC", "TCZ"]}.get(extra)
    if leads is None:
        return AmbiguousAxesError(
            f"There are too many axes in {label}, with shape {shape}. Select along the others, "
            "so that at most time, depth, channel, rows, columns and colour remain."
        )
    examples = " or ".join(f'axes="{lead}YX{"S" * colour}"' for lead in leads)
    return AmbiguousAxesError(
        f"The axes of {label}, with shape {shape}, are ambiguous. Pass {examples}, or the order "
        "that applies (T time, Z depth, C channel, Y row, X column, S colour)."
    )
