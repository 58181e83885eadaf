"""Hold eight complex numbers as one Numba value, so that a kernel step is one SIMD operation.

A workspace is a float array of shape (slots, 2, LANES): real parts, then imaginary parts.
Numba's own vectoriser keeps such short accumulators in memory. LLVM lowers the explicit vectors
here to whatever width the processor has.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

LANES = 8
SLOT_BYTES = 2 * LANES * 8
_CACHE_LINE = 64

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSED = ("contract",)

# What Numba expects of an intrinsic: its signature, and the function that emits its code.
_Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ComplexLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _PAIR)


_LANES = _LanesType()


def workspace(slots: int) -> np.ndarray:
    """Return uninitialised slots that start on a cache line."""
    raw = np.empty(slots * SLOT_BYTES + _CACHE_LINE, dtype=np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + slots * SLOT_BYTES].view(np.float64).reshape(slots, 2, LANES)


def _addresses(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> list[ir.Value]:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    slot = builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [args[1]])
    return [builder.gep(slot, [ir.IntType(32)(0), ir.IntType(32)(part)]) for part in range(2)]


def _join(builder: ir.IRBuilder, real: ir.Value, imaginary: ir.Value) -> ir.Value:
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), real, 0), imaginary, 1)


@intrinsic
def zeros(_typing: object) -> _Intrinsic:
    return _LANES(), lambda *_: _PAIR(None)


@intrinsic
def load(_typing: object, work: types.Type, slot: types.Type) -> _Intrinsic:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        parts = _addresses(context, builder, signature, args)
        return _join(builder, *(builder.load(part, align=8) for part in parts))

    return _LANES(work, types.intp), emit


@intrinsic
def store(_typing: object, work: types.Type, slot: types.Type, value: types.Type) -> _Intrinsic:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        for part, address in enumerate(_addresses(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], part), address, align=8)

    return types.none(work, types.intp, _LANES), emit


@intrinsic
def add_product(
    _typing: object, total: types.Type, left: types.Type, right: types.Type
) -> _Intrinsic:
    """Return `total + left * right` in every lane."""

    def emit(
        _context: object, builder: ir.IRBuilder, _signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        (tr, ti), (ar, ai), (br, bi) = (
            [builder.extract_value(value, part) for part in range(2)] for value in args
        )
        rr, ii, ri, ir_ = (
            builder.fmul(a, b, flags=_FUSED) for a, b in [(ar, br), (ai, bi), (ar, bi), (ai, br)]
        )
        real, imaginary = builder.fsub(rr, ii, flags=_FUSED), builder.fadd(ri, ir_, flags=_FUSED)
        return _join(builder, builder.fadd(tr, real), builder.fadd(ti, imaginary))

    return _LANES(_LANES, _LANES, _LANES), emit
