"""What `intrinsics` does, as plain loops on numba's public API. Arrays are contiguous."""

import numba
import numpy as np

_step = numba.njit(fastmath={"contract"}, error_model="numpy")
#: A vector is a single number here.
LANES = 1


@_step
def copy(flat: np.ndarray, start: int, line: np.ndarray, column: int, samples: tuple) -> None:
    for s in range(len(samples)):
        line.flat[column * len(samples) + s] = flat[start + s]


@_step
def mix(
    flat: np.ndarray,
    start: int,
    stride: int,
    weights: np.ndarray,
    column: int,
    low: float,
    high: float,
    line: np.ndarray,
    samples: tuple,
    taps: tuple,
) -> None:
    count, side, real = len(samples), len(taps), weights.dtype.type
    # Storing a whole number cuts the fraction off.
    rounds = line.dtype.type(0.5) == 0
    for s in range(count):
        value = real(0)
        for j in range(side):
            down = real(0)
            for i in range(side):
                down += real(flat[start + i * stride + j * count + s]) * weights[side + i, column]
            value += down * weights[j, column]
        value = low if value < low else high if value > high else value
        line[column, s] = value + real(0.5) if rounds else value


@_step
def mix_rows(
    level: np.ndarray, corner: int, stride: int, weights: tuple, out: np.ndarray, k: int
) -> None:
    for j in range(4):
        total = np.float32(0)
        for i in range(4):
            total += level.flat[corner + i * stride + j] * weights[i]
        out[4 * k + j] = total


@_step
def load(array: np.ndarray, start: int) -> float:
    return array.flat[start]


@_step
def store(array: np.ndarray, start: int, values: float) -> None:
    array.flat[start] = values


@_step
def fold(first: float, second: float) -> float:
    return first + second


@_step
def ramp() -> float:
    return 0.0


@_step
def if_at_most(a: float, b: float, then: float, otherwise: float) -> float:
    return then if a <= b else otherwise
