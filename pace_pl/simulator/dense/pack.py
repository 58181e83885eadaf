"""A SIMD type for Numba: a pack is four complex amplitudes, which is one cache line.

Explicit vectors keep a whole butterfly in registers and compile far faster than loops left to the
auto-vectoriser. LLVM splits them to suit the processor, so nothing here needs AVX-512.
`+`, `-` and `*` act on the eight doubles one by one. Pointers are not bounds-checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pace_pl.kernels import kernel

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), 2 * LANES)
_FUSE = ("contract",)

# No kernel allocates, so none needs reference counts. Without those, and without wrappers where
# Python never calls, they compile sooner and run faster.
_LEAN = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
inner = njit(no_cpython_wrapper=True, **_LEAN)
entry = kernel(nogil=True, **_LEAN)

# These exist only inside compiled code, so Python has no class for them.
Pack = Any
Pointer = Any

# What Numba expects of an intrinsic: its signature, and the function that emits its code.
_Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]


class _PackType(types.Type):
    pass


class _PointerType(types.Type):
    pass


_PACK, _POINTER = _PackType("Pack"), _PointerType("PackPointer")
register_model(_PackType)(lambda dmm, kind: models.PrimitiveModel(dmm, kind, _VECTOR))
register_model(_PointerType)(
    lambda dmm, kind: models.PrimitiveModel(dmm, kind, _VECTOR.as_pointer())
)


def _operator(
    function: Callable[..., object], signature: Signature, emit: Callable[..., ir.Value]
) -> None:
    infer_global(function)(type("PackOperator", (ConcreteTemplate,), {"cases": [signature]}))
    lower_builtin(function, *signature.args)(lambda _, builder, __, args: emit(builder, *args))


def _unary(signature: Signature, emit: Callable[..., ir.Value]) -> Callable[..., Pack]:
    def generate(
        context: object, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return emit(builder, args[0])

    return intrinsic(lambda context, value: (signature, generate))


def _shuffle(
    builder: ir.IRBuilder, a: ir.Value, order: Sequence[int], b: ir.Value | None = None
) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(a, a if b is None else b, mask)


def _flip(builder: ir.IRBuilder, a: ir.Value, bit: int) -> ir.Value:
    return _shuffle(builder, a, [i ^ bit for i in range(8)])


def _negate(builder: ir.IRBuilder, a: ir.Value, where: Sequence[int]) -> ir.Value:
    integers = ir.VectorType(ir.IntType(64), 8)
    signs = ir.Constant(integers, [-(2**63) * (i in where) for i in range(8)])
    return builder.bitcast(builder.xor(builder.bitcast(a, integers), signs), _VECTOR)


def _times_i(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    return _negate(builder, _flip(builder, a, 1), (0, 2, 4, 6))


def _complex_product(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    real = _shuffle(builder, b, [i & 6 for i in range(8)])
    imaginary = _shuffle(builder, b, [i | 1 for i in range(8)])
    straight = builder.fmul(a, real, flags=_FUSE)
    crossed = builder.fmul(_times_i(builder, a), imaginary, flags=_FUSE)
    return builder.fadd(straight, crossed, flags=_FUSE)


def _splat(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * 8)


def _total(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    for bit in (4, 2, 1):
        a = builder.fadd(a, _flip(builder, a, bit))
    return builder.extract_element(a, ir.IntType(32)(0))


def _store(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, value: ir.Value) -> None:
    builder.store(value, builder.gep(pointer, [index]), align=8)


_BINARY = _PACK(_PACK, _PACK)
for _function in (operator.add, operator.iadd):
    _operator(_function, _BINARY, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_operator(operator.sub, _BINARY, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_operator(operator.mul, _BINARY, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_operator(operator.add, _POINTER(_POINTER, types.intp), lambda builder, p, i: builder.gep(p, [i]))
_operator(operator.setitem, types.none(_POINTER, types.intp, _PACK), _store)
_operator(
    operator.getitem,
    _PACK(_POINTER, types.intp),
    lambda builder, pointer, index: builder.load(builder.gep(pointer, [index]), align=8),
)

splat = _unary(_PACK(types.float64), _splat)
total = _unary(types.float64(_PACK), _total)
times_i = _unary(_PACK(_PACK), _times_i)
conjugate = _unary(_PACK(_PACK), lambda builder, a: _negate(builder, a, (1, 3, 5, 7)))
# Exchange the amplitudes that differ in the low, or the high, bit of their lane.
flip_low = _unary(_PACK(_PACK), lambda builder, a: _flip(builder, a, 2))
flip_high = _unary(_PACK(_PACK), lambda builder, a: _flip(builder, a, 4))


@intrinsic
def times(context: object, a: types.Type, b: types.Type) -> _Intrinsic:
    """Return the complex product, amplitude by amplitude."""
    return _BINARY, lambda _, builder, __, args: _complex_product(builder, *args)


@intrinsic
def prefetch(context: object, at: types.Type) -> _Intrinsic:
    """Start bringing a pack into the second-level cache. Any address is safe."""

    def generate(_: object, builder: ir.IRBuilder, __: object, args: Sequence[ir.Value]) -> None:
        number, address = ir.IntType(32), builder.bitcast(args[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])

    return types.none(_POINTER), generate


@intrinsic
def by_lane(
    context: object, a: types.Type, b: types.Type, c: types.Type, d: types.Type
) -> _Intrinsic:
    """Return a pack with a real factor for each of the four amplitudes."""

    def generate(
        _: object, builder: ir.IRBuilder, __: object, numbers: Sequence[ir.Value]
    ) -> ir.Value:
        pack = ir.Constant(_VECTOR, None)
        for i in range(8):
            pack = builder.insert_element(pack, numbers[i // 2], ir.IntType(32)(i))
        return pack

    return _PACK(*[types.float64] * LANES), generate


@intrinsic
def packs(context: object, array: types.Array) -> _Intrinsic | None:
    """Return a pointer to the packs of a contiguous array, which the caller keeps alive."""

    def generate(
        target: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        data = target.make_array(array)(target, builder, args[0]).data
        return builder.bitcast(data, _VECTOR.as_pointer())

    return (_POINTER(array), generate) if array.layout == "C" else None
