"""The arrays and pairs that a Motion is given, checked and copied."""

from typing import Any

import numpy as np

from napari_egomotion.geometry.lens import Lens


def checked_matrices(given: Any) -> np.ndarray:
    matrices = np.array(given, dtype=np.float64)
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 3) or not len(matrices):
        raise ValueError(f"matrices must have the shape (frames, 3, 3), not {matrices.shape}.")
    with np.errstate(all="ignore"):
        determinants = np.linalg.det(matrices)
    broken = np.flatnonzero(~np.isfinite(determinants) | (determinants == 0))
    if len(broken):
        raise ValueError(f"The matrix of frame {broken[0]} is not finite or has no inverse.")
    return matrices


def per_frame(name: str, given: Any, count: int, kind: type) -> np.ndarray:
    values = np.array(given, dtype=np.float64)
    if values.shape != (count,):
        raise ValueError(f"{name} must hold one number for each of the {count} frames.")
    if kind is int and not (np.isfinite(values) & (values == np.round(values))).all():
        raise ValueError(f"{name} must hold whole numbers.")
    return values.astype(kind)


def positive_pair(name: str, given: Any, kind: type) -> tuple[Any, ...]:
    is_pair = np.shape(given) == (2,) and np.asarray(given).dtype.kind in "iuf"
    if not is_pair or not all(0 < x < np.inf and kind(x) == x for x in given):
        raise ValueError(f"{name} must be two positive numbers, row first, not {given!r}.")
    return tuple(map(kind, given))


def checked_names(given: Any, count: int) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else ()
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"file_names must hold a name for each of the {count} frames.")
    return names


def checked_distortion(given: Any) -> tuple[float, float]:
    values = np.array(given, dtype=np.float64)
    if values.shape != (2,) or not np.isfinite(values).all():
        raise ValueError(f"distortion must be two finite numbers, not {given!r}.")
    k1, k2 = values.tolist()
    if Lens((k1, k2), (2, 2)).folds:
        raise ValueError(f"A distortion of {given!r} would fold the picture.")
    return k1, k2
