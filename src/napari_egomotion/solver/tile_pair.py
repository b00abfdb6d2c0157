"""The shift between two tiles, in 2-D or 3-D, from where they are expected to overlap.

Correlation of the binned strips finds it, and Gauss-Newton on their strongest part refines it.
Shifts give the second tile's first pixel in the first, in the order of the arrays' axes.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_egomotion.solver.search import overlap

#: About so many pixels of a slice are searched, and fitted.
_SEARCHED, _FITTED = 2**15, 2**15
#: In pixels: binning leaves a strip this wide, and the band keeps what is finer than this.
_NARROWEST, _BAND = 12, 3.0
#: In standard errors: what a peak needs, beyond the highest that chance gives among so many shifts.
_MARGIN = 1.5
#: A peak that another nearly matches says nothing.
_RIVAL = 0.8
#: A match rests on so many pixels, for each factor of e in the number of shifts.
_SPREAD = 4.0
#: The error comes from so many parts along the strip, and is never less than this many pixels.
_PARTS, _FINEST = 6, 0.02


class Strip(NamedTuple):
    values: np.ndarray
    #: Its first pixel in the tile.
    start: np.ndarray

    @classmethod
    def of(cls, tile: np.ndarray, other: np.ndarray, radius: np.ndarray) -> "Strip":
        """What another tile may show, whose first pixel lies within `radius` of `other`."""
        start = np.floor(other - radius).clip(0, tile.shape).astype(int)
        stop = np.ceil(other + radius + tile.shape).clip(0, tile.shape).astype(int)
        return cls(tile[tuple(map(slice, start, stop))], start)


class Link(NamedTuple):
    shift: np.ndarray
    covariance: np.ndarray
    ncc: float


def register_strips(
    first: Strip, second: Strip, expected: np.ndarray, radius: np.ndarray
) -> Link | None:
    """None unless one shift within `radius` of the expected one clearly matches."""
    shape = np.minimum(first.values.shape, second.values.shape)
    if shape.min() < 3:
        return None
    area = shape[-2:].prod() * max(shape[:-2].prod() / 4, 1)
    factor = max(min(math.ceil(math.sqrt(area / _SEARCHED)), shape[-2:].min() // _NARROWEST), 1)
    steps, offset = np.array([1] * (len(shape) - 2) + [factor] * 2), first.start - second.start
    a, b = (overlap.detail(_binned(x.values, factor), _BAND) for x in (first, second))
    found = overlap.peaks(a, b, 0.02, 2, ((offset - expected) / steps, radius / steps + 0.5))
    if (
        not found
        or found[0].excess < _MARGIN
        or any(x.height > _RIVAL * found[0].height for x in found[1:])
    ):
        return None
    # One speck lands on another at some shift or other, however well they then correlate.
    products = np.nan_to_num(np.multiply(*_shared(a, b, found[0].shift)))
    shifts = np.prod(np.minimum(2 * radius / steps + 1, a.shape))
    if products.sum() ** 2 < _SPREAD * math.log(shifts + 1) * np.vdot(products, products):
        return None
    parts, shift = (
        _strongest(first.values, second.values, found[0].shift * steps, factor),
        found[0].shift * steps,
    )
    a, b = (overlap.detail(x, _BAND * min(factor, 2)) for x in parts)
    finer = overlap.peaks(a, b, 0.5, 1, (0 * steps, steps)) if factor > 1 else []
    step, covariance = _refined(a, b, finer[0].shift if finer else 0 * steps)
    # Along a line, or in noise, the peak still says roughly where.
    limits = np.maximum(steps, 2.0)
    if not (np.abs(step) <= limits + 0.5).all():
        step, covariance = 0 * step, np.diag(limits**2)
    return Link(offset - shift - step, covariance, found[0].ncc)


def _binned(values: np.ndarray, factor: int) -> np.ndarray:
    rows, columns = (n // factor * factor for n in values.shape[-2:])
    lines = reduce(np.add, (values[..., k:rows:factor, :columns] for k in range(factor)))
    boxes = reduce(np.add, (lines[..., k::factor] for k in range(factor)))
    return np.asarray(ndimage.gaussian_filter(boxes, 0.7, axes=(-2, -1), radius=2))


def _shared(a: np.ndarray, b: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts in which `a[i]` shows what `b[i + shift]` does."""
    start, stop = np.maximum(-shift, 0), np.minimum(a.shape, b.shape - shift)
    return a[tuple(map(slice, start, stop))], b[tuple(map(slice, start + shift, stop + shift))]


def _strongest(a: np.ndarray, b: np.ndarray, shift: np.ndarray, factor: int) -> list[np.ndarray]:
    """A part of the overlap that is small enough to fit, cut where the two agree most."""
    parts = _shared(a, b, shift)
    small = [np.nan_to_num(overlap.detail(_binned(x, factor), _BAND)) for x in parts]
    agreement, sides = (
        np.prod(small, axis=0).reshape(-1, *small[0].shape[-2:]).sum(axis=0),
        np.array(parts[0].shape[-2:]),
    )
    budget = _FITTED / max(parts[0].size / sides.prod() / 8, 1)
    size = np.minimum(sides, budget / min(sides.min(), math.sqrt(budget))).astype(int)
    sums = ndimage.uniform_filter(agreement, (size // factor).clip(1), mode="constant")
    start = (np.array(np.unravel_index(sums.argmax(), sums.shape)) * factor - size // 2).clip(
        0, sides - size
    )
    rows, columns = map(slice, start, start + size)
    return [x[..., rows, columns] for x in parts]


def _refined(a: np.ndarray, b: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As in the fit of volumes: the gradient is the first's, and the Hessian pairs both."""
    count, shift = a.ndim, shift.astype(float)
    for _ in range(6):
        whole = shift.round().astype(int)
        p, q = _shared(a, b, whole)
        if min(p.shape) < 3:
            return np.full(count, np.inf), np.eye(count)
        (t, *own), (f, *other) = _spline(p, np.zeros(count)), _spline(q, shift - whole)
        is_known = np.isfinite(t + f)
        t, f, x, u = (np.where(is_known, values, 0) for values in (t, f, own, other))
        residual = t * np.sqrt(np.vdot(f, f) / (np.vdot(t, t) + 1e-30)) - f
        hessian, alone = (x.reshape(count, -1) @ y.reshape(count, -1).T for y in (u, x))
        eigenvalues, axes = np.linalg.eigh(hessian + hessian.T)
        inverse = (
            axes / np.maximum(eigenvalues / 2, 0.01 * np.trace(alone) / count + 1e-30) @ axes.T
        )
        step = (inverse @ np.tensordot(x, residual, count)).clip(-1, 1)
        shift = shift + step
        if np.abs(step).max() < _FINEST:
            break
    runs = np.array_split(x * residual, min(_PARTS, max(t.shape)), 1 + int(np.argmax(t.shape)))
    errors = np.array([run.reshape(count, -1).sum(axis=1) for run in runs]) @ inverse
    is_open = eigenvalues / 2 < 0.02 * np.trace(alone) / count
    return shift, 2 * errors.T @ errors + axes * (_FINEST**2 + 4.0 * is_open) @ axes.T


def _spline(values: np.ndarray, fractions: np.ndarray) -> list[np.ndarray]:
    """A quadratic B-spline's values, and its slope along each axis, at the inner pixels."""
    fields = [values]
    for axis, t in enumerate(fractions.astype(np.float32)):
        triples = [[x[(slice(None),) * axis + (k,)] for k in np.s_[:-2, 1:-1, 2:]] for x in fields]
        fields = [
            (0.5 - t) ** 2 / 2 * a + (0.75 - t * t) * b + (0.5 + t) ** 2 / 2 * c
            for a, b, c in triples
        ]
        a, b, c = triples[0]
        fields.append((t - 0.5) * a - 2 * t * b + (t + 0.5) * c)
    return fields
