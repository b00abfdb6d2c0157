"""Vector instructions that numba does not find by itself.

This builds on numba's internals, which any release may change: import the steps from `vectors`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_egomotion.compiling.jit import compiler

_INDEX = ir.IntType(32)
_FUSED = ("contract",)
#: So many float32 values make one `Vector`. Narrower registers take them in parts.
LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@intrinsic
def copy(_: Any, *given: Any) -> Any:
    """`copy(flat, start, line, column, samples)`: one pixel of `len(samples)` values, at once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds, values = signature.args[0], cgutils.unpack_tuple(builder, arguments[0])
        flat, line = (context.make_array(kinds[k])(context, builder, values[k]) for k in (0, 2))
        size = values[3].type(len(kinds[4]))
        target = builder.gep(line.data, [builder.mul(values[3], size)])
        cgutils.raw_memcpy(
            builder,
            target,
            builder.gep(flat.data, [values[1]]),
            size,
            context.get_abi_sizeof(context.get_data_type(kinds[0].dtype)),
        )
        return context.get_dummy_value()

    return types.none(types.StarArgTuple.from_types(given)), generate


@intrinsic
def mix(_: Any, *given: Any) -> Any:
    """`mix(flat, start, stride, weights, column, low, high, line, samples, taps)`.

    Sets `line[column]` to the weighted sum of a square of pixels, kept between `low` and `high`.
    The square begins at `flat[start]`, has `len(taps)` rows that are `stride` apart, and
    `len(samples)` values a pixel. `weights[:, column]` holds the weights across, then those down.
    """
    return types.none(types.StarArgTuple.from_types(given)), _generate


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kinds, values = signature.args[0], cgutils.unpack_tuple(builder, arguments[0])
    flat, weights, line = (
        context.make_array(kinds[k])(context, builder, values[k]) for k in (0, 3, 7)
    )
    start, stride, column, low, high = (values[k] for k in (1, 2, 4, 5, 6))
    count, side = len(kinds[8]), len(kinds[9])
    stored, real = context.get_data_type(kinds[0].dtype), low.type
    whole = isinstance(stored, ir.IntType)
    lanes, pixel = (1 << (n - 1).bit_length() for n in (side * count, count))
    columns = builder.extract_value(weights.shape, 1)

    picked = partial(_shuffled, builder)

    def repeated(value: Any, length: int) -> Any:
        one = builder.insert_element(ir.Constant(ir.VectorType(real, 1), None), value, _INDEX(0))
        return picked(one, [0] * length)

    def weighted(vectors: list[Any], first: int) -> Any:
        total = None
        for k, vector in enumerate(vectors, first):
            at = builder.add(column, builder.mul(columns, columns.type(k)))
            weight = repeated(builder.load(builder.gep(weights.data, [at])), vector.type.count)
            term = builder.fmul(vector, weight, flags=_FUSED)
            total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        return total

    def pointer(array: Any, at: Any, length: int) -> Any:
        address = builder.gep(array.data, [at])
        return builder.bitcast(address, ir.VectorType(stored, length).as_pointer())

    rows = []
    for k in range(side):
        at = builder.add(start, builder.mul(stride, stride.type(k)))
        row = builder.load(pointer(flat, at, lanes), align=1)
        rows.append(builder.uitofp(row, ir.VectorType(real, lanes)) if whole else row)
    down = weighted(rows, side)
    places = ([min(k * count + s, lanes - 1) for s in range(pixel)] for k in range(side))
    value = weighted([picked(down, own) for own in places], 0)

    # Ordered comparisons let NaN through.
    for relation, limit in ("<", low), (">", high):
        bound = repeated(limit, pixel)
        value = builder.select(builder.fcmp_ordered(relation, value, bound), bound, value)
    if whole:
        value = builder.fadd(value, repeated(real(0.5), pixel))
        value = builder.fptosi(value, ir.VectorType(_INDEX, pixel))
        value = builder.trunc(value, ir.VectorType(stored, pixel))
    target = pointer(line, builder.mul(column, column.type(count)), count)
    builder.store(picked(value, list(range(count))), target, align=1)
    return context.get_dummy_value()


@intrinsic
def mix_rows(_: Any, *given: Any) -> Any:
    """`mix_rows(level, corner, stride, weights, out, k)`, in single precision.

    Sets `out[4 * k : 4 * k + 4] = weights @ level[y : y + 4, x : x + 4]`, from a flat `corner`.
    numba would fetch the sixteen pixels one by one. This fetches each row as one vector.
    """
    if given[0].layout != "C":
        raise TypeError("mix_rows needs a contiguous picture.")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pixels, corner, stride, weights, out, k = cgutils.unpack_tuple(builder, arguments[0])
        kinds, four = signature.args[0], ir.VectorType(ir.FloatType(), 4)

        def vector_at(array: Any, kind: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), four.as_pointer())

        total = ir.Constant(four, None)
        for weight in cgutils.unpack_tuple(builder, weights):
            row = builder.load(vector_at(pixels, kinds[0], corner), align=4)
            first = builder.insert_element(ir.Constant(four, None), weight, ir.IntType(32)(0))
            same = builder.shuffle_vector(
                first, first, ir.Constant(ir.VectorType(ir.IntType(32), 4), None)
            )
            fused = ("contract", "nsz")
            total = builder.fadd(total, builder.fmul(row, same, flags=fused), flags=fused)
            corner = builder.add(corner, stride)
        builder.store(total, vector_at(out, kinds[4], builder.mul(k, k.type(4))), align=4)
        return context.get_dummy_value()

    return types.none(types.StarArgTuple.from_types(given)), generate


class _VectorType(types.Type):
    """`LANES` float32 values. They take +, -, * and /, also with a number on either side."""


_vector = _VectorType("Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffled(builder: Any, vector: Any, places: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INDEX, len(places)), places)
    return builder.shuffle_vector(vector, vector, order)


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The arguments as vectors: a number fills all lanes."""

    def spread(kind: Any, value: Any) -> Any:
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(ir.Constant(_VECTOR, None), number, _INDEX(0))
        return _shuffled(builder, first, [0] * LANES)

    return [
        x if kind == _vector else spread(kind, x) for kind, x in zip(kinds, values, strict=True)
    ]


def _define(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result(_: Any) -> Any:
        return lambda a, b: _vector if _vector in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = _vectors(context, builder, signature.args, arguments)
        return getattr(builder, instruction)(a, b, flags=_FUSED)

    for kinds in (_vector, _vector), (_vector, types.Number), (types.Number, _vector):
        lower_builtin(function, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    if kind.layout != "C" or kind.dtype != types.float32:
        raise TypeError("Vectors need a contiguous float32 array.")
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """The vector that begins at a flat index. No bound is checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature.args[0], *arguments)
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=4)

    return _vector(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature.args[0], *arguments[:2])
        (vector,) = _vectors(context, builder, signature.args[2:], arguments[2:])
        builder.store(vector, builder.bitcast(first, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, values), generate


@intrinsic
def fold(_: Any, first: Any, second: Any) -> Any:
    """The sums of each two neighbours, of two vectors in a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        orders = (ir.VectorType(_INDEX, LANES)(list(range(k, 2 * LANES, 2))) for k in (0, 1))
        return builder.fadd(*(builder.shuffle_vector(*arguments, order) for order in orders))

    return _vector(first, second), generate


@intrinsic
def ramp(_: Any) -> Any:
    """Each lane's own number."""
    return _vector(), lambda *_: ir.Constant(_VECTOR, [float(k) for k in range(LANES)])


@intrinsic
def if_at_most(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a <= b else otherwise`, lane by lane. So `a <= a` tells what is no NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, then, otherwise = _vectors(context, builder, signature.args, arguments)
        return builder.select(builder.fcmp_ordered("<=", a, b), then, otherwise)

    return _vector(a, b, then, otherwise), generate


def check() -> None:
    """Raise unless each step compiles with this numba, and gives what it should."""
    level, sums = np.arange(16, dtype=np.float32), np.zeros(4, np.float32)
    line = np.zeros((2, 1), np.uint8)
    _try_each(level.astype(np.uint8), np.full((4, 1), 0.5, np.float32), line, level, sums)
    is_folded = level[8:].tolist() == [3, 7, 11, 0, 1, 5, 9, 13]
    if line.tolist() != [[3], [7]] or sums.tolist() != [12, 14, 16, 18] or not is_folded:
        raise ArithmeticError("The vector instructions give wrong results.")


@compiler()
def _try_each(
    flat: np.ndarray, weights: np.ndarray, line: np.ndarray, level: np.ndarray, sums: np.ndarray
) -> None:
    half = np.float32(0.5)
    mix(flat, 0, 4, weights, 0, half, np.float32(9), line, (0,), (0, 0))
    copy(flat, 7, line, 1, (0,))
    mix_rows(level, 0, 4, (half, half, half, half), sums, 0)
    store(level, 0, if_at_most(ramp(), 5, load(level, 8) - 7, 0) * 2 / 2 + 0)
    store(level, 8, fold(load(level, 0), ramp()))
