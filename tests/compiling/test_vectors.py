"""The vector instructions, and the loops that stand in for them."""

from types import FunctionType, SimpleNamespace

import numpy as np
import pytest
from numba import njit

from napari_egomotion.compiling import intrinsics, scalars, vectors
from napari_egomotion.solver.engines.compiled import dense


def test_this_numba_makes_the_instructions():
    assert vectors.mix is intrinsics.mix


@pytest.mark.parametrize("name", ["unpack_tuple", "raw_memcpy"])
def test_loops_stand_in_on_a_numba_with_other_internals(name, monkeypatch, caplog):
    other = SimpleNamespace(**{k: v for k, v in vars(intrinsics.cgutils).items() if k != name})
    monkeypatch.setattr(intrinsics, "cgutils", other)
    monkeypatch.setattr(intrinsics, "_try_each", njit(intrinsics._try_each.py_func))
    assert vectors._choose() is scalars
    assert "cannot use vector instructions" in caplog.text


@pytest.mark.parametrize(
    ("dtype", "count", "side"), [("u1", 3, 4), ("u2", 2, 2), ("f4", 1, 4), ("f8", 3, 2)]
)
def test_the_loops_resample_alike(dtype, count, side):
    rng, real = np.random.default_rng(0), np.result_type(dtype, np.float32)
    flat = rng.uniform(0, 255, 400).astype(dtype)
    if flat.dtype.kind == "f":
        flat[5] = np.nan
    weights = rng.uniform(0, 2 / side, (2 * side, 50)).astype(real)

    def resampled(steps):
        copy, mix = steps.copy, steps.mix

        @njit
        def fill(flat, weights, low, high, line, samples, taps):
            for k in range(50):
                mix(flat, 3 * k, 40, weights, k, low, high, line, samples, taps)
            copy(flat, 7, line, 50, samples)

        line = np.zeros((51, count), dtype)
        fill(flat, weights, real.type(70), real.type(170), line, (0,) * count, (0,) * side)
        return line

    np.testing.assert_allclose(resampled(scalars), resampled(intrinsics), rtol=1e-5)


def test_the_loops_mix_rows_alike():
    level, out = np.random.default_rng(0).random((6, 9), np.float32), np.zeros(8, np.float32)
    weights = np.float32([0.1, 0.5, 0.3, 0.2])
    for mix_rows in (scalars.mix_rows, intrinsics.mix_rows):
        out[:] = 0
        _caller(mix_rows)(level, tuple(weights), out)
        np.testing.assert_allclose(out, [0, 0, 0, 0, *weights @ level[1:5, 2:6]], rtol=1e-6)


def _caller(mix_rows):
    return njit(lambda level, weights, out: mix_rows(level, 11, 9, weights, out, 1))


def test_the_loops_warp_and_sum_alike():
    """The dense kernels, as plain Python on vectors of one lane."""
    names = "load", "store", "ramp", "fold", "if_at_most"
    scope = vars(dense) | {name: getattr(scalars, name).py_func for name in names} | {"LANES": 1}
    steps = "_run_length", "_spline", "_weighted", "_three", "_sum_blocks", "_store_four"
    for name in ("warp", "blur", "moments", *steps):
        scope[name] = FunctionType(getattr(dense, name).py_func.__code__, scope)
    images = np.random.default_rng(0).random((2, 16, 16), np.float32)
    shifts = np.tile([[1, 0.02, 0.3], [-0.02, 1, -0.6], [0, 0, 1]], (2, 1, 1))
    calls = ("warp", images, shifts, 16, 16), ("blur", images), ("moments", images, -images, 4, 0)
    for name, *arguments in calls:
        found, expected = scope[name](*arguments), getattr(dense, name)(*arguments)
        np.testing.assert_allclose(found, expected, atol=2e-3)
