"""The compiled loops that read a (slices, rows, columns) volume at (3, N) places (x, y, z).

They follow `resample`: a volume reaches half a voxel past its outer centres, beyond which the
result is 0, and a value is missing only where the nearest voxel is.
"""

import numpy as np

from napari_egomotion.compiling.jit import compiler

_compiled = compiler(fastmath={"contract"})
_inlined = compiler(fastmath={"contract"}, forceinline=True)


@_inlined
def _is_inside(shape: tuple, x: float, y: float, z: float) -> bool:
    return -0.5 <= x < shape[2] - 0.5 and -0.5 <= y < shape[1] - 0.5 and -0.5 <= z < shape[0] - 0.5


@_compiled
def nearest(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    result = np.zeros(places.shape[1], volume.dtype)
    for k in range(len(result)):
        x, y, z = places[0, k], places[1, k], places[2, k]
        if _is_inside(volume.shape, x, y, z):
            result[k] = volume[int(z + 0.5), int(y + 0.5), int(x + 0.5)]
    return result


@_compiled
def interpolate(volume: np.ndarray, places: np.ndarray, is_cubic: bool) -> np.ndarray:
    """Linear, or Catmull-Rom within the range of the voxels that it reads."""
    result, side = np.zeros(places.shape[1]), 4 if is_cubic else 2
    weights, indices = np.empty((3, 4)), np.empty((3, 4), np.uintp)
    for k in range(len(result)):
        x, y, z = places[0, k], places[1, k], places[2, k]
        if not _is_inside(volume.shape, x, y, z):
            continue
        result[k] = own = np.float64(volume[int(z + 0.5), int(y + 0.5), int(x + 0.5)])
        if not abs(own) < np.inf:
            continue
        for axis in range(3):
            last = volume.shape[2 - axis] - 1
            place = min(max(places[axis, k], 0.0), last)
            t = place - int(place)
            for tap in range(side):
                indices[axis, tap] = min(max(int(place) + tap + 1 - side // 2, 0), last)
            if is_cubic:
                weights[axis, 0], weights[axis, 1] = (
                    t * (t * (1 - t / 2) - 0.5),
                    t * t * (1.5 * t - 2.5) + 1,
                )
                weights[axis, 2], weights[axis, 3] = (
                    t * (t * (2 - 1.5 * t) + 0.5),
                    t * t * (t - 1) / 2,
                )
            else:
                weights[axis, 0], weights[axis, 1] = 1 - t, t
        total, low, high = 0.0, own, own
        for i in range(side):
            for j in range(side):
                line = 0.0
                for tap in range(side):
                    value = np.float64(volume[indices[2, i], indices[1, j], indices[0, tap]])
                    value = value if abs(value) < np.inf else own
                    line += weights[0, tap] * value
                    low, high = min(low, value), max(high, value)
                total += weights[2, i] * weights[1, j] * line
        result[k] = min(max(total, low), high)
    return result
