"""The kernels' compiler options, and small numerical steps.

NumPy's own versions of these take numba seconds each to compile.
"""

import numba
import numpy as np

# NaN marks unseen pixels, so the fast-math flags that assume there is none stay off.
# The others still turn `np.isfinite` into True: compare with infinity instead.
_OPTIONS = {"fastmath": {"reassoc", "contract", "arcp", "nsz"}, "error_model": "numpy"}
kernel = numba.njit(nogil=True, cache=True, no_cfunc_wrapper=True, **_OPTIONS)
#: For steps that only kernels call: they need no Python wrapper, and are cached with their caller.
step = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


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
def solve_in_place(system: np.ndarray) -> None:
    """Reduce a positive definite matrix with one more column; that column becomes the solution."""
    size = system.shape[0]
    for i in range(size):
        for row in range(size):
            if row != i:
                factor = system[row, i] / system[i, i]
                for column in range(i, size + 1):
                    system[row, column] -= factor * system[i, column]
    for i in range(size):
        system[i, size] /= system[i, i]


@step
def exponential(small: np.ndarray) -> np.ndarray:
    """The exponential of a 3 × 3 matrix whose norm is at most a quarter."""
    total = np.zeros((3, 3))
    for order in range(12, 0, -1):
        total = product(small, total)
        for i in range(3):
            for j in range(3):
                total[i, j] = total[i, j] / order + (i == j)
    return total
