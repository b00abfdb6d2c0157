"""Compiled passes over a whole frame, for which NumPy would take longer than the measurement."""

import numpy as np

from napari_egomotion.compiling.jit import compiler

_kernel = compiler()
f32, u16 = np.float32, np.uint16


@_kernel
def weigh_bytes(colour: np.ndarray, red: int, green: int, blue: int, grey: np.ndarray) -> None:
    """Both arrays are flat, and `colour` has three bytes a pixel."""
    r, g, b = u16(red), u16(green), u16(blue)
    for k in range(len(grey)):
        grey[k] = u16(r * colour[3 * k]) + u16(g * colour[3 * k + 1]) + u16(b * colour[3 * k + 2])


@_kernel
def halve(plane: np.ndarray, gain: float, rounding: float, half: np.ndarray) -> None:
    """Take every second pixel of a blur by 1, 3, 3, 1 along each axis."""
    rows, columns = plane.shape
    line, weight, extra = np.empty(columns + 2, f32), f32(gain / 64), f32(rounding)
    for y in range(len(half)):
        a, b = plane[max(2 * y - 1, 0)], plane[2 * y]
        c, d, out = plane[2 * y + 1], plane[min(2 * y + 2, rows - 1)], half[y]
        for x in range(columns):
            line[x + 1] = f32(a[x]) + f32(d[x]) + f32(3) * (f32(b[x]) + f32(c[x]))
        line[0], line[columns + 1] = line[1], line[columns]
        for x in range(len(out)):
            inner = line[2 * x + 1] + line[2 * x + 2]
            out[x] = weight * (line[2 * x] + line[2 * x + 3] + f32(3) * inner) + extra
