"""Eight complex numbers as one Numba value, so that each kernel step is one SIMD operation.

A workspace is a float array of shape (slots, 2, LANES): real parts, then imaginary parts.
Numba's own vectoriser keeps such short accumulators in memory. LLVM lowers the explicit vectors
here to whatever width the processor has.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
SLOT_BYTES = 2 * LANES * 8
_CACHE_LINE = 64

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ComplexLanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _PAIR)


_LANES = _LanesType()


def workspace(slots: int) -> np.ndarray:
    """Uninitialised slots that start on a cache line."""
    raw = np.empty(slots * SLOT_BYTES + _CACHE_LINE, dtype=np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + slots * SLOT_BYTES].view(np.float64).reshape(slots, 2, LANES)


def _addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    slot = builder.gep(builder.bitcast(data, _PAIR.as_pointer()), [args[1]])
    return [builder.gep(slot, [ir.IntType(32)(0), ir.IntType(32)(part)]) for part in range(2)]


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), real, 0), imaginary, 1)


@intrinsic
def zeros(_typing: Any) -> Any:
    return _LANES(), lambda *_: _PAIR(None)


@intrinsic
def load(_typing: Any, work: Any, slot: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = _addresses(context, builder, signature, args)
        return _join(builder, *(builder.load(part, align=8) for part in parts))

    return _LANES(work, types.intp), emit


@intrinsic
def store(_typing: Any, work: Any, slot: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for part, address in enumerate(_addresses(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], part), address, align=8)

    return types.none(work, types.intp, _LANES), emit


@intrinsic
def add_product(_typing: Any, total: Any, left: Any, right: Any) -> Any:
    """`total + left * right` in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        (tr, ti), (ar, ai), (br, bi) = (
            [builder.extract_value(value, part) for part in range(2)] for value in args
        )
        rr, ii, ri, ir_ = (
            builder.fmul(a, b, flags=_FUSED) for a, b in [(ar, br), (ai, bi), (ar, bi), (ai, br)]
        )
        real, imaginary = builder.fsub(rr, ii, flags=_FUSED), builder.fadd(ri, ir_, flags=_FUSED)
        return _join(builder, builder.fadd(tr, real), builder.fadd(ti, imaginary))

    return _LANES(_LANES, _LANES, _LANES), emit
