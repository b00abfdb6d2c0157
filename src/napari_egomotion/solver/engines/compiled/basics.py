"""The kernels' compiler options, and small numerical steps.

NumPy's own versions of these take numba seconds each to compile.
"""

from typing import Any

import numba
import numpy as np

from napari_egomotion.compiling.jit import compiler

# NaN marks unseen pixels, so the fast-math flags that assume there is none stay off.
# The others still turn `np.isfinite` into True: compare with infinity instead.
_FLAGS = {"contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FLAGS, "error_model": "numpy", "no_cfunc_wrapper": True}
kernel = compiler(**_OPTIONS)
#: For kernels that are done sooner than the interpreter's lock could be handed over and back.
brief = compiler(**_OPTIONS, nogil=False)


def _step(**options: Any) -> Any:
    return numba.njit(**dict[str, Any](_OPTIONS, no_cpython_wrapper=True, **options))


#: For steps that only kernels call: they need no Python wrapper, and are cached with their caller.
step = _step()
#: For the parts of a loop's body, which vectorizes only if they are no calls.
inline = _step(forceinline=True)
#: For sums, which vectorize only in any order. They must store nothing within their loop: the
#: order would then depend on where in memory the arrays lie.
summing = _step(fastmath=_FLAGS | {"reassoc"})


@step
def ranked(values: np.ndarray, count: int, rank: int) -> float:
    """The value of a rank among the first `count`, which are reordered; 0 if there are none."""
    if count == 0:
        return 0.0
    low, high = 0, count
    while high - low > 1:
        pivot = values[(low + high) // 2]
        # Swapping always, and counting the comparison, leaves no branch to mispredict.
        split = low
        for i in range(low, high):
            value = values[i]
            values[i] = values[split]
            values[split] = value
            split += value < pivot
        if rank < split:
            high = split
            continue
        low = split
        for i in range(split, high):
            value = values[i]
            values[i] = values[low]
            values[low] = value
            low += not value > pivot
        if rank < low:
            return pivot
    return values[rank]


@step
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((a.shape[0], b.shape[1]))
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@step
def transposed(a: np.ndarray) -> np.ndarray:
    out = np.zeros((a.shape[1], a.shape[0]))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[j, i] = a[i, j]
    return out


@step
def with_light(basis: np.ndarray) -> np.ndarray:
    """A model's basis, extended by the four parameters of the light."""
    size = basis.shape[1]
    model = np.zeros((12, size + 4))
    for i in range(8):
        for j in range(size):
            model[i, j] = basis[i, j]
    for i in range(4):
        model[8 + i, size + i] = 1
    return model


@step
def solve_in_place(matrix: np.ndarray, sides: np.ndarray) -> None:
    """Turn `sides` into the solutions, for a matrix that is nearly positive definite."""
    size = len(matrix)
    for i in range(size):
        for row in range(size):
            factor = matrix[row, i] / matrix[i, i]
            if row != i:
                for column in range(i, size):
                    matrix[row, column] -= factor * matrix[i, column]
                for column in range(sides.shape[1]):
                    sides[row, column] -= factor * sides[i, column]
    for i in range(size):
        for column in range(sides.shape[1]):
            sides[i, column] /= matrix[i, i]


@step
def exponential(motion: np.ndarray, factor: float) -> tuple[np.ndarray, float]:
    """The map of `factor` times a small motion, cut to a length of a quarter; and its length."""
    length, small, total = 0.0, np.zeros((3, 3)), np.zeros((3, 3))
    for i in range(8):
        length += motion[i] * motion[i]
    length = np.sqrt(length) * abs(factor)
    for i in range(8):
        small[i // 3, i % 3] = motion[i] * factor / max(4 * length, 1.0)
    for order in range(12 if length > 0.01 else 7, 0, -1):
        total = product(small, total)
        for i in range(3):
            for j in range(3):
                total[i, j] = total[i, j] / order + (i == j)
    return total, length
