"""How a stack's channels are shown, in the form that a Stack holds it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

Colour = tuple[float, float, float]
#: The fields of a Stack that have an entry for each channel.
PER_CHANNEL = ("_colours", "_ranges", "_tables")


def look_fields(**entries: Iterable[Any]) -> dict[str, Any]:
    """Fields of a Stack, less those that are unknown for every channel."""
    listed = {name: tuple(values) for name, values in entries.items()}
    return {name: values for name, values in listed.items() if any(v is not None for v in values)}


def display_range(black: Any, full: Any) -> tuple[float, float] | None:
    """None unless these are two finite numbers in order."""
    try:
        black, full = float(black), float(full)
    except (TypeError, ValueError):
        return None
    return (black, full) if -math.inf < black < full < math.inf else None


def colour_from_hex(text: object) -> Colour | None:
    try:
        red, green, blue = bytes.fromhex(str(text).removeprefix("#"))
    except ValueError:
        return None
    return red / 255, green / 255, blue / 255


def colour_as_hex(colour: Colour) -> str:
    return table_of(colour)[:, -1].tobytes().hex().upper()


def table_of(colour: Colour) -> np.ndarray:
    """The (3, 256) look-up table that rises from black to `colour`."""
    return np.rint(np.outer(np.clip(colour, 0, 1), np.arange(256))).astype(np.uint8)


def colour_of(table: np.ndarray) -> Colour | None:
    """The colour that a look-up table rises to evenly. None for others, such as Fire."""
    red, green, blue = (table[:, -1] / 255).tolist()
    even = np.abs(table_of((red, green, blue)).astype(int) - table).max() <= 1
    return (red, green, blue) if even else None
