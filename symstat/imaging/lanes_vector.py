"""The operations of `lanes` as vector instructions, which numba does not make across channels by itself."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from symstat.compiled import fast_kernel

_INDEX, _FLOAT = types.int64, types.float32


class _Vectors:
    """Emits LLVM code on vectors that start at any element of one array."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any, lanes: int) -> None:
        self.builder, self.type = builder, ir.VectorType(ir.FloatType(), lanes)
        self.data = context.make_array(array_type)(context, builder, array).data

    def _pointer(self, at: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [at]), self.type.as_pointer())

    def load(self, at: Any) -> Any:
        return self.builder.load(self._pointer(at), align=4)

    def store(self, at: Any, vector: Any) -> None:
        self.builder.store(vector, self._pointer(at), align=4)

    def prefetch(self, at: Any) -> None:
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0i8")
        to_read, every_cache, as_data = number(0), number(3), number(1)
        self.builder.call(function, [self.builder.bitcast(self._pointer(at), address), to_read, every_cache, as_data])

    def row_starts(self, at: Any, dy: Any, dz: Any) -> list[Any]:
        """Of the four pairs of corners that a cell has along x."""
        add = self.builder.add
        return [at, add(at, dy), add(at, dz), add(add(at, dy), dz)]

    def pack(self, values: list[Any]) -> Any:
        vector = ir.Constant(self.type, ir.Undefined)
        for lane in range(self.type.count):
            vector = self.builder.insert_element(vector, values[lane % len(values)], ir.IntType(32)(lane))
        return vector

    def halves(self, vector: Any) -> tuple[Any, Any]:
        count = self.type.count // 2
        lanes = [ir.VectorType(ir.IntType(32), count)(list(range(first, first + count))) for first in (0, count)]
        first, second = (self.builder.shuffle_vector(vector, vector, own) for own in lanes)
        return first, second

    def between(self, first: Any, second: Any, fraction: Any) -> Any:
        step = self.builder.fmul(self.builder.fsub(second, first), self.pack([fraction]), flags=("contract",))
        return self.builder.fadd(first, step, flags=("contract",))


def _reader(lanes: int) -> Callable[..., Any]:
    @intrinsic
    def read(_: Any, flat: Any, at: Any, dy: Any, dz: Any, x: Any, y: Any, z: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, at, dy, dz, x, y, z = arguments
            pairs = _Vectors(context, builder, signature.args[0], array, 2 * lanes)  # of corners along x
            rows = [pairs.load(start) for start in pairs.row_starts(at, dy, dz)]
            pair = pairs.between(pairs.between(rows[0], rows[1], y), pairs.between(rows[2], rows[3], y), z)
            value = _Vectors(context, builder, signature.args[0], array, lanes).between(*pairs.halves(pair), x)
            channels = [builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(lanes)]
            return context.make_tuple(builder, signature.return_type, channels)

        return types.UniTuple(_FLOAT, lanes)(flat, _INDEX, _INDEX, _INDEX, _FLOAT, _FLOAT, _FLOAT), emit

    return read


read2, read4, read8 = _reader(2), _reader(4), _reader(8)


def _prefetcher(*offsets: int) -> Callable[..., Any]:
    @intrinsic
    def prefetch(_: Any, flat: Any, at: Any, dy: Any, dz: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = _Vectors(context, builder, signature.args[0], arguments[0], 1)
            for start in vectors.row_starts(*arguments[1:]):
                for offset in offsets:
                    vectors.prefetch(builder.add(start, start.type(offset)))
            return context.get_dummy_value()

        return types.void(flat, _INDEX, _INDEX, _INDEX), emit

    return prefetch


# Fourier volumes outgrow the cache, so each cell is asked for ahead. A wide pair of corners often spans two lines.
prefetch2, prefetch4, prefetch8 = _prefetcher(0), _prefetcher(0, 7), _prefetcher(0, 15)


@intrinsic
def _spread4(_: Any, flat: Any, at: Any, dy: Any, dz: Any, x: Any, y: Any, z: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, at, dy, dz, x, y, z, values = arguments
        vectors = _Vectors(context, builder, signature.args[0], array, 8)

        def split(vector: Any, fraction: Any) -> list[Any]:
            far = builder.fmul(vector, vectors.pack([fraction]))
            return [builder.fsub(vector, far), far]

        pair = vectors.pack([builder.extract_value(values, lane) for lane in range(4)])
        pair = builder.fmul(pair, vectors.pack([builder.fsub(x.type(1), x)] * 4 + [x] * 4))
        rows = [row for plane in split(pair, z) for row in split(plane, y)]
        for start, row in zip(vectors.row_starts(at, dy, dz), rows):
            vectors.store(start, builder.fadd(vectors.load(start), row))
        return context.get_dummy_value()

    return types.void(flat, _INDEX, _INDEX, _INDEX, _FLOAT, _FLOAT, _FLOAT, types.UniTuple(_FLOAT, 4)), emit


spread4: Callable[..., None] = _spread4


@intrinsic
def _add_row8(_: Any, target: Any, at: Any, source: Any, source_at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _Vectors(context, builder, signature.args[0], arguments[0], 8)
        terms = _Vectors(context, builder, signature.args[2], arguments[2], 8)
        sums.store(arguments[1], builder.fadd(sums.load(arguments[1]), terms.load(arguments[3])))
        return context.get_dummy_value()

    return types.void(target, _INDEX, source, _INDEX), emit


add_row8: Callable[..., None] = _add_row8


@fast_kernel
def _try_all(flat: np.ndarray) -> tuple:
    half = np.float32(0.5)
    prefetch8(flat, 0, 16, 32)
    spread4(flat, 0, 16, 32, half, half, half, read4(flat, 0, 16, 32, half, half, half))
    add_row8(flat, 0, flat, 8)
    return read2(flat, 0, 16, 32, half, half, half)[1], read8(flat, 0, 16, 32, half, half, half)[7]


def check() -> None:
    """Raises an exception if this numba cannot compile the operations, or gets them wrong."""
    if _try_all(np.arange(64, dtype=np.float32)) != (32.0, 38.6875):
        raise ArithmeticError("The vector instructions give wrong values.")
