"""Compiled sums over blocks."""

import numpy as np
from numpy import float32 as f32

from napari_egomotion.solver.engines.compiled.basics import kernel, step
from napari_egomotion.solver.engines.engine import BLOCK

#: The rows of `terms`: 1, then the values and the gradients of the frame and the template.
_ONE, _F, _T, _FX, _TX, _FY, _TY = range(7)
#: The two terms that each sum multiplies. The mixed gradients take a second product.
_FIRST = _ONE, _F, _T, _F, _TX, _TY, _TX, _TY, _TX, _TX, _TY, _TX, _TX, _TY
_SECOND = _ONE, _F, _T, _T, _F, _F, _T, _T, _TX, _TY, _TY, _FX, _FY, _FY
_MIXED = 12


@step
def _read(image: np.ndarray, row: int, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    above, left, here, right = image[row - 1, 1:], image[row], image[row, 1:], image[row, 2:]
    below = image[row + 1, 1:]
    for k in range(len(right)):
        values[k] = here[k]
    for k in range(len(right)):
        x[k] = (right[k] - left[k]) * f32(0.5)
    for k in range(len(right)):
        y[k] = (below[k] - above[k]) * f32(0.5)


@step
def _clear_unknown(terms: np.ndarray) -> None:
    one, f, t, u, x, v, y = terms[0], terms[1], terms[2], terms[3], terms[4], terms[5], terms[6]
    for k in range(len(one)):
        total = f[k] + t[k] + u[k] + x[k] + v[k] + y[k]
        one[k] = f32(1) if total == total else f32(0)
    one[0] = one[len(one) - 1] = 0
    for term in range(1, 7):
        values = terms[term]
        for k in range(len(one)):
            value = values[k]
            values[k] = value if one[k] > 0 else f32(0)


@step
def _add(terms: np.ndarray, a: int, b: int, share: f32, sums: np.ndarray, out: np.ndarray) -> None:
    a0, a1, a2, a3 = terms[0, a], terms[1, a], terms[2, a], terms[3, a]
    b0, b1, b2, b3 = terms[0, b], terms[1, b], terms[2, b], terms[3, b]
    for k in range(len(sums)):
        sums[k] = a0[k] * b0[k] + a1[k] * b1[k] + a2[k] * b2[k] + a3[k] * b3[k]
    for k in range(len(out)):
        out[k] += share * (sums[4 * k] + sums[4 * k + 1] + sums[4 * k + 2] + sums[4 * k + 3])


@kernel
def moments(frames: np.ndarray, templates: np.ndarray, fields: int) -> np.ndarray:
    count, rows, columns = frames.shape
    out = np.zeros((fields, count, rows // BLOCK, columns // BLOCK), f32)
    terms, sums = np.zeros((BLOCK, 7, columns), f32), np.empty(columns, f32)
    for n in range(count):
        for band in range(rows // BLOCK):
            for k in range(BLOCK):
                row, own = band * BLOCK + k, terms[k]
                if row > 0 and row < rows - 1:
                    _read(frames[n], row, own[_F, 1:], own[_FX, 1:], own[_FY, 1:])
                    _read(templates[n], row, own[_T, 1:], own[_TX, 1:], own[_TY, 1:])
                    _clear_unknown(own)
                else:
                    own.fill(0)
            for field in range(fields):
                blocks, share = out[field, n, band], f32(0.5 if field == _MIXED else 1)
                _add(terms, _FIRST[field], _SECOND[field], share, sums, blocks)
                if field == _MIXED:
                    _add(terms, _TY, _FX, share, sums, blocks)
    return out
