"""Trilinear reads and writes of several float32 channels at once, as vector instructions.

Numba does not vectorise across channels by itself, and these operations take most of a job's time.
"""

from __future__ import annotations

from typing import Any, Callable

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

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

    def pack(self, values: list[Any]) -> Any:
        vector = ir.Constant(self.type, ir.Undefined)
        for lane in range(self.type.count):
            vector = self.builder.insert_element(vector, values[lane % len(values)], ir.IntType(32)(lane))
        return vector

    def between(self, first: Any, second: Any, share: Any) -> Any:
        step = self.builder.fmul(self.builder.fsub(second, first), self.pack([share]), flags=("contract",))
        return self.builder.fadd(first, step, flags=("contract",))


def _reader(lanes: int) -> Callable[..., Any]:
    @intrinsic
    def read(_: Any, flat: Any, at: Any, dy: Any, dz: Any, x: Any, y: Any, z: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, at, dy, dz, x, y, z = arguments
            vectors = _Vectors(context, builder, signature.args[0], array, lanes)
            starts = [at, builder.add(at, dy), builder.add(at, dz), builder.add(builder.add(at, dy), dz)]
            rows = [
                vectors.between(vectors.load(start), vectors.load(builder.add(start, at.type(lanes))), x)
                for start in starts
            ]
            value = vectors.between(vectors.between(rows[0], rows[1], y), vectors.between(rows[2], rows[3], y), z)
            channels = [builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(lanes)]
            return context.make_tuple(builder, signature.return_type, channels)

        return types.UniTuple(_FLOAT, lanes)(flat, _INDEX, _INDEX, _INDEX, _FLOAT, _FLOAT, _FLOAT), emit

    return read


# readN(flat, at, dy, dz, x, y, z): N channels at place (x, y, z) of the cell that starts at element `at`,
# whose neighbours lie N, dy and dz elements further.
read2, read4, read8 = _reader(2), _reader(4), _reader(8)


@intrinsic
def _add4(_: Any, flat: Any, at: Any, values: Any, share: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, at, values, share = arguments
        vectors = _Vectors(context, builder, signature.args[0], array, 4)
        packed = vectors.pack([builder.extract_value(values, lane) for lane in range(4)])
        scaled = builder.fmul(packed, vectors.pack([share]), flags=("contract",))
        vectors.store(at, builder.fadd(vectors.load(at), scaled, flags=("contract",)))
        return context.get_dummy_value()

    return types.void(flat, _INDEX, types.UniTuple(_FLOAT, 4), _FLOAT), emit


# add4(flat, at, values, share): adds `share` times four values to the elements from `at` on.
add4: Callable[..., None] = _add4


@intrinsic
def _add_row8(_: Any, target: Any, at: Any, source: Any, source_at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _Vectors(context, builder, signature.args[0], arguments[0], 8)
        terms = _Vectors(context, builder, signature.args[2], arguments[2], 8)
        sums.store(arguments[1], builder.fadd(sums.load(arguments[1]), terms.load(arguments[3])))
        return context.get_dummy_value()

    return types.void(target, _INDEX, source, _INDEX), emit


# add_row8(target, at, source, source_at): adds eight elements of one flat array to eight of another.
add_row8: Callable[..., None] = _add_row8
