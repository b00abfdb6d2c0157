"""A mask in a JSON file: its shape, and the lengths of its runs."""

import math
from typing import Any

import numpy as np

_MOST_PIXELS = 2**30


def run_lengths(mask: np.ndarray) -> list[int]:
    """How many pixels in a row are False, then True, then False and so on, in reading order."""
    flat = np.asarray(mask, dtype=bool).ravel()
    edges = np.flatnonzero(np.diff(flat, prepend=False))
    return [int(length) for length in np.diff([0, *edges, flat.size])]


def packed(mask: np.ndarray) -> dict[str, list[int]]:
    return {"shape": list(mask.shape), "runs": run_lengths(mask)}


def unpacked(shape: Any, runs: Any) -> np.ndarray:
    if not (
        isinstance(shape, list)
        and isinstance(runs, list)
        and len(shape) == 2
        and all(type(count) is int and count >= 0 for count in shape + runs)
        and 0 < sum(runs) == math.prod(shape) <= _MOST_PIXELS
    ):
        raise ValueError('"mask" is damaged: its runs do not fill its shape. Save it again.')
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape)
