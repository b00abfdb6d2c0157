"""A poster's pixels, and the values that they take in a stack."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.pictures.picture_reader import read_picture
from napari_egomotion.stacks.arrays import check_dtype, is_layer
from napari_egomotion.stacks.grey import luminance

#: The usual values of white: floats, and 8, 12 and 16 bits.
_WHITES = (1, 255, 4095, 65535)
#: Hot and dead pixels do not set a frame's range.
_RANGE_PERCENTILES = (0.1, 99.9)


@dataclass(frozen=True, eq=False)
class Poster:
    """`colour` (rows, columns, 1 or 3) and `alpha` run from 0 to 1.

    `span` is what 0 and 1 were in the given picture, whose type was `dtype`.
    """

    colour: np.ndarray
    alpha: np.ndarray
    span: tuple[float, float]
    dtype: np.dtype

    def premultiplied(self, in_colour: bool) -> np.ndarray:
        """(rows, columns, 4): red, green and blue (equal in grey) times alpha, and alpha."""
        colour = self.colour if in_colour else luminance(self.colour)[..., None]
        result = np.empty((*self.alpha.shape, 4), np.float32)
        result[..., :3], result[..., 3] = colour * self.alpha[..., None], self.alpha
        return result


def read_poster(source: Any) -> Poster:
    """From an array, an Image layer or a picture file: grey or RGB, with or without alpha."""
    pixels = _pixels(source)
    count = 1 if pixels.shape[2] < 3 else 3
    colour = pixels[..., :count].astype(np.float32)
    alpha = np.array(np.isfinite(colour).all(axis=2), np.float32)
    colour[alpha == 0] = 0
    if pixels.shape[2] > count:
        given = np.nan_to_num(pixels[..., -1].astype(np.float32), posinf=0).clip(0)
        alpha *= given / _white(max(given.max(), colour.max() * (given.max() > 1)), pixels.dtype)
    black = min(float(colour.min()), 0.0)
    white = _white(colour.max(), pixels.dtype)
    return Poster((colour - black) / (white - black), alpha, (black, white), pixels.dtype)


def _pixels(source: Any) -> np.ndarray:
    if isinstance(source, str | os.PathLike):
        name, data = f"The poster {source}", read_picture(Path(source).expanduser())
    elif is_layer(source):
        name = f"The poster {source.name}"
        data = source.data[0] if getattr(source, "multiscale", False) else source.data
    else:
        name, data = "The poster", source
    shape = given = np.shape(data)
    while len(shape) > 2 and shape[0] == 1 and (len(shape) > 3 or shape[2] > 4):
        shape = shape[1:]
    if 0 in shape or not (len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4)):
        raise ValueError(
            f"{name} must be one picture, (rows, columns) or (rows, columns, 3 or 4 colours), "
            f"but has the shape {given}. Give such an array, an Image layer or a picture file."
        )
    pixels = np.asarray(data)
    check_dtype(pixels.dtype, "the poster")
    return pixels.reshape(*shape[:2], -1)


def _white(highest: float, dtype: np.dtype) -> float:
    whites = _WHITES[dtype.kind in "iu" :]
    # Filters overshoot a little.
    slack = 1.1 if dtype.kind == "f" else 1
    return float(next((white for white in whites if highest <= white * slack), highest))


def value_range(poster: Poster, frame: np.ndarray) -> np.ndarray:
    """(2, channels): the values of black and white in a (channels, ...) frame of the stack."""
    dtype, channels = frame.dtype, len(frame)
    if dtype.kind == "b" or dtype == np.uint8:
        return np.tile([[0.0], [1.0 if dtype.kind == "b" else 255.0]], channels)
    # Floats from 0 to 1 are brightness, where all else of the stack's type is its own values.
    both_float = dtype.kind == poster.dtype.kind == "f"
    if (poster.span != (0, 1)) if both_float else (poster.dtype.name == dtype.name):
        return np.tile(np.array(poster.span)[:, None], channels)
    return np.array([_channel_range(channel) for channel in frame]).T


def _channel_range(channel: np.ndarray) -> tuple[float, float]:
    values = channel[np.isfinite(channel)].astype(np.float64)
    low, high = np.percentile(values, _RANGE_PERCENTILES) if values.size else (0.0, 0.0)
    # Pictures scaled to 0 and 1 use a fair part of that range, and physical units need not.
    if channel.dtype.kind == "f" and low > -0.1 and 0.1 < high < 1.1:
        return 0.0, 1.0
    if low == high:
        return min(low, 0.0), _white(high, channel.dtype)
    return low, high
