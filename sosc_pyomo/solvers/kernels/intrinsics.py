"""The compiled forms of the operations in `vectors`, which take four entries at a time.

The rows are mostly a few dozen entries long. LLVM's own vectorizer aims at far longer loops: it
would leave these to its scalar remainder, and take much longer to compile them.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.solvers.kernels.marks import kernel, section
from sosc_pyomo.solvers.kernels.vectors import Array, Indices

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_WIDTH = 4
_FLAGS = ("contract", "reassoc", "nsz")


def _for_each_entry(builder: Any, count: Any, body: Callable[[Any, Any], None]) -> None:
    """Emit `body(offset, type)` for whole vectors, and then for the entries that are left."""
    whole = builder.and_(count, count.type(-_WIDTH))
    parts = [(count.type(0), whole, _WIDTH), (whole, count, 1)]
    for start, stop, width in parts:
        with cgutils.for_range_slice(builder, start, stop, count.type(width)) as (offset, _):
            body(offset, ir.VectorType(ir.DoubleType(), width))
            last = builder.block
        keep = builder.module.add_metadata(["llvm.loop.isvectorized", ir.IntType(32)(1)])
        rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
        loop = builder.module.add_metadata([keep, rolled, str(len(builder.module.metadata))])
        loop.operands = (loop, keep, rolled)
        last.terminator.set_metadata("llvm.loop", loop)


def _row(context: Any, builder: Any, signature: Any, arguments: Any, at: int) -> Callable[[Any, Any], Any]:
    """Pointers into the row that arguments `at` (a C-ordered matrix) and `at + 1` (its number) name."""
    matrix = context.make_array(signature.args[at])(context, builder, arguments[at])
    start = builder.gep(matrix.data, [builder.mul(arguments[at + 1], builder.extract_value(matrix.shape, 1))])
    return lambda offset, kind: builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())


def _repeated(builder: Any, value: Any, kind: Any) -> Any:
    vector = kind(ir.Undefined)
    for lane in range(kind.count):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


@intrinsic
def inner(_: Any, M: Any, i: Any, N: Any, k: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_row(context, builder, signature, arguments, at) for at in (0, 2))
        sums = {
            width: cgutils.alloca_once_value(builder, ir.VectorType(ir.DoubleType(), width)([0.0] * width))
            for width in (_WIDTH, 1)
        }

        def body(offset: Any, kind: Any) -> None:
            factors = (builder.load(row(offset, kind), align=8) for row in (left, right))
            term = builder.fmul(*factors, flags=_FLAGS)
            builder.store(builder.fadd(builder.load(sums[kind.count]), term, flags=_FLAGS), sums[kind.count])

        _for_each_entry(builder, arguments[4], body)
        total = ir.DoubleType()(0.0)
        for width, pointer in sums.items():
            for lane in range(width):
                part = builder.extract_element(builder.load(pointer), ir.IntType(32)(lane))
                total = builder.fadd(total, part, flags=_FLAGS)
        return total

    return types.float64(M, types.intp, N, types.intp, types.intp), emit


def _combination(power: int, keep: bool) -> Any:
    def combine(_: Any, M: Any, i: Any, factor: Any, N: Any, k: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            target, source = (_row(context, builder, signature, arguments, at) for at in (0, 3))

            def body(offset: Any, kind: Any) -> None:
                term, entry = (
                    _repeated(builder, arguments[2], kind),
                    builder.load(source(offset, kind), align=8),
                )
                for _ in range(power):
                    term = builder.fmul(term, entry, flags=_FLAGS)
                if keep:
                    term = builder.fadd(builder.load(target(offset, kind), align=8), term, flags=_FLAGS)
                builder.store(term, target(offset, kind), align=8)

            _for_each_entry(builder, arguments[5], body)

        return types.void(M, types.intp, types.float64, N, types.intp, types.intp), emit

    return intrinsic(combine)


# f(M, i, factor, N, k, count) puts `factor` times row k of N, or times its squares, into row i of M.
set_multiple, add_multiple, add_squares = _combination(1, False), _combination(1, True), _combination(2, True)


@intrinsic
def rotate(_: Any, M: Any, i: Any, cosine: Any, N: Any, k: Any, count: Any, sine: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = [_row(context, builder, signature, arguments, at) for at in (0, 3)]

        def body(offset: Any, kind: Any) -> None:
            c, s = (_repeated(builder, arguments[at], kind) for at in (2, 6))
            x, y = (builder.load(row(offset, kind), align=8) for row in rows)
            cx, sy, sx, cy = (builder.fmul(*pair, flags=_FLAGS) for pair in ((c, x), (s, y), (s, x), (c, y)))
            builder.store(builder.fsub(cx, sy, flags=_FLAGS), rows[0](offset, kind), align=8)
            builder.store(builder.fadd(sx, cy, flags=_FLAGS), rows[1](offset, kind), align=8)

        _for_each_entry(builder, arguments[5], body)

    return types.void(M, types.intp, types.float64, N, types.intp, types.intp, types.float64), emit


@section
def stop_if(alarm: Indices) -> None:
    if alarm[0]:
        raise NoAnswerInTime("The time limit was reached.")


@kernel
def fill(M: Array, i: int, value: float, count: int) -> None:
    for j in range(count):
        M[i, j] = value


@kernel
def gather(A: Array, order: Indices, count: int, B: Array) -> None:
    for place in range(count):
        j = order[place]
        for i in range(A.shape[1]):
            B[i, place] = A[j, i]


@kernel
def combine_rows(M: Array, i: int, weights: Array, k: int, N: Array, rows: int, count: int) -> None:
    fill(M, i, 0.0, count)
    for row in range(rows):
        add_multiple(M, i, weights[row, k], N, row, count)
