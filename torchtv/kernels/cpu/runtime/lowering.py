"""Teach Numba the vocabulary of `simd.py`, as LLVM vector instructions."""

import math
import operator
import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function, is_not_null
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable

from torchtv.kernels.cpu.runtime import simd
from torchtv.kernels.cpu.runtime.simd import LANES, SQUARE, WINDOW

_INT = ir.IntType(32)
_REGISTER = 8  # the float32 lanes of AVX2
_SATURATED = 40.0  # the sigmoid is then within a double's rounding of 0 or 1


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"torchtv.Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, LANES))


class _Emitter:
    """Writes instructions for vectors of one precision."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder, self.bits = builder, dtype.bitwidth
        self.vector = context.get_value_type(VectorType(dtype))
        self.whole = ir.VectorType(ir.IntType(self.bits), LANES)
        self.mantissa = self.whole([23 if self.bits == 32 else 52] * LANES)
        self.suffix = f"v{LANES}f{self.bits}"
        self.can_permute = self.bits == 32 and "+avx2" in context.codegen().magic_tuple()[2]

    def shuffle(self, x: Any, y: Any, lanes: Any) -> Any:
        return self.builder.shuffle_vector(x, y, _integers(lanes))

    def spread(self, x: Any) -> Any:
        if isinstance(x.type, ir.VectorType):
            return x
        blank = ir.VectorType(x.type, LANES)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(blank, x, _INT(0)), blank, [0] * LANES)

    def call(self, name: str, result: Any, *arguments: Any, fast: bool = False) -> Any:
        kind = ir.FunctionType(result, [x.type for x in arguments])
        function = get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments, fastmath=("fast",) * fast)

    def by_count(self, count: Any, whole: Callable[[], Any], some: Callable[[Any], Any]) -> Any:
        """Branch, since masked memory access is slow or missing on many processors."""
        builder, results = self.builder, []
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), True) as (a, b):
            with a:
                results.append((whole(), builder.block))
            with b:
                limit = self.spread(builder.trunc(count, _INT))
                mask = builder.icmp_signed("<", _integers(range(LANES)), limit)
                results.append((some(mask), builder.block))
        if results[0][0].type != self.vector:
            return None
        merged = builder.phi(self.vector)
        for result in results:
            merged.add_incoming(*result)
        return merged

    def load(self, at: Any, count: Any = None, fill: Any = None) -> Any:
        at, align = self.builder.bitcast(at, self.vector.as_pointer()), self.bits // 8
        if count is None:
            return self.builder.load(at, align=align)
        rest = self.vector(None) if fill is None else self.spread(fill)
        name = f"masked.load.{self.suffix}.p0"
        return self.by_count(
            count,
            lambda: self.builder.load(at, align=align),
            lambda mask: self.call(name, self.vector, at, _INT(align), mask, rest),
        )

    def store(self, at: Any, x: Any, count: Any = None) -> None:
        at, align = self.builder.bitcast(at, self.vector.as_pointer()), self.bits // 8
        if count is None:
            self.builder.store(x, at, align=align)
            return
        name = f"masked.store.{self.suffix}.p0"
        self.by_count(
            count,
            lambda: self.builder.store(x, at, align=align),
            lambda mask: self.call(name, ir.VoidType(), x, at, _INT(align), mask),
        )

    def prefetch(self, at: ir.Value) -> None:
        """For reading, into the second level of the cache, as data."""
        at = self.builder.bitcast(at, ir.PointerType())
        self.call("prefetch.p0", ir.VoidType(), at, _INT(0), _INT(2), _INT(1))

    def picked(self, at: Any, offsets: Any) -> Any:
        builder, offsets = self.builder, self.builder.fptosi(offsets, ir.VectorType(_INT, LANES))
        if self.can_permute:  # several times faster than x86's own gathers
            halves = range(_REGISTER), range(_REGISTER, LANES)
            low, high = (self.permuted(at, self.shuffle(offsets, offsets, x)) for x in halves)
            return self.shuffle(low, high, range(LANES))
        x = self.vector(None)
        for lane in map(_INT, range(LANES)):
            number = builder.load(builder.gep(at, [builder.extract_element(offsets, lane)]))
            x = builder.insert_element(x, number, lane)
        return x

    def permuted(self, at: Any, offsets: Any) -> Any:
        builder, x = self.builder, None
        register = ir.VectorType(self.vector.element, _REGISTER)
        for first in range(0, WINDOW, _REGISTER):
            source = builder.bitcast(builder.gep(at, [_INT(first)]), register.as_pointer())
            part = self.call("x86.avx2.permps", register, builder.load(source, align=4), offsets)
            reached = builder.icmp_signed(">=", offsets, _integers([first] * _REGISTER))
            x = part if x is None else builder.select(reached, part, x)
        return x

    def transpose_square(self, source: Any, source_pitch: Any, target: Any, pitch: Any) -> None:
        builder, align, half = self.builder, self.bits // 8, SQUARE // 2
        row = ir.VectorType(self.vector.element, SQUARE).as_pointer()

        def starts(at: Any, pitch: Any) -> list[Any]:
            offsets = (builder.mul(pitch, pitch.type(i)) for i in range(SQUARE))
            return [builder.bitcast(builder.gep(at, [offset]), row) for offset in offsets]

        rows = [builder.load(at, align=align) for at in starts(source, source_pitch)]
        zipped = [lane + side for lane in range(SQUARE) for side in (0, SQUARE)]
        for _ in range(SQUARE.bit_length() - 1):  # that many perfect shuffles make a transpose
            pairs = zip(rows[:half], rows[half:])
            rows = [self.shuffle(*x, y) for x in pairs for y in (zipped[:SQUARE], zipped[SQUARE:])]
        for x, at in zip(rows, starts(target, pitch)):
            builder.store(x, at, align=align)

    def choose(self, order: str, x: Any, bound: Any) -> Any:
        bound = self.spread(bound)
        return self.builder.select(self.builder.fcmp_ordered(order, bound, x), bound, x)

    def rsqrt(self, x: Any) -> Any:
        root = self.call(f"sqrt.{self.suffix}", self.vector, x, fast=True)
        return self.builder.fdiv(self.vector([1.0] * LANES), root, flags=("fast",))

    def number(self, value: float) -> ir.Constant:
        return self.vector([value] * LANES)

    def polynomial(self, x: ir.Value, coefficients: list[float]) -> ir.Value:
        *lower, y = map(self.number, coefficients)
        for coefficient in reversed(lower):
            y = self.call(f"fmuladd.{self.suffix}", self.vector, y, x, coefficient)
        return y

    def log(self, x: ir.Value) -> ir.Value:
        """x = 2ᵉm with √½ ≤ m < √2, and log m = 2 artanh((m − 1)/(m + 1)) by its series."""
        builder, one, codes = self.builder, self.number(1.0), "fi" if self.bits == 32 else "dq"
        least = self.whole([*struct.unpack(codes[1], struct.pack(codes[0], 0.5**0.5))] * LANES)
        bits = builder.bitcast(x, self.whole)
        e = builder.ashr(builder.sub(bits, least), self.mantissa)
        m = builder.bitcast(builder.sub(bits, builder.shl(e, self.mantissa)), self.vector)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        terms = [2 / (2 * k + 1) for k in range(4 if self.bits == 32 else 10)]
        series = builder.fmul(s, self.polynomial(builder.fmul(s, s), terms))
        powers = builder.sitofp(e, self.vector), self.number(math.log(2))
        return self.call(f"fmuladd.{self.suffix}", self.vector, *powers, series)

    def sigmoid(self, x: ir.Value) -> ir.Value:
        """exp(−x) = 2ⁿ · 2ʳ with |r| ≤ ½, and 2ʳ by its series."""
        builder, one = self.builder, self.number(1.0)
        x = self.choose("<", self.choose(">", x, self.number(-_SATURATED)), self.number(_SATURATED))
        power = builder.fmul(x, self.number(-1 / math.log(2)))
        n = self.call(f"rint.{self.suffix}", self.vector, power)
        terms = [math.log(2) ** k / math.factorial(k) for k in range(7 if self.bits == 32 else 13)]
        series = self.polynomial(builder.fsub(power, n), terms)
        shift = builder.shl(builder.fptosi(n, self.whole), self.mantissa)
        scale = builder.bitcast(builder.add(builder.bitcast(one, self.whole), shift), self.vector)
        return builder.fdiv(one, builder.fadd(builder.fmul(series, scale), one))

    def total(self, x: Any) -> Any:
        lane = self.vector.element
        return self.call(f"vector.reduce.fadd.{self.suffix}", lane, lane(0.0), x, fast=True)

    def positive(self, x: Any) -> Any:
        above = self.builder.fcmp_ordered(">", x, self.vector(None))
        return self.builder.select(above, self.vector([1.0] * LANES), self.vector(None))


def _integers(values: Any) -> Any:
    return ir.VectorType(_INT, len(values))(list(values))


def _define(function: Any, emit: Callable[..., Any], *forms: str, result: str = "v") -> None:
    """Each form spells the arguments: pointer, vector, count or real number."""
    kinds = {"p": types.CPointer, "v": VectorType, "c": types.Integer, "r": types.Number}

    def match(*given: Any) -> Any:
        for form in forms:
            if len(form) == len(given) and all(
                isinstance(x, kinds[k]) for x, k in zip(given, form)
            ):
                dtype = next(x.dtype for x, k in zip(given, form) if k in "pv")
                cast = {"c": types.intp, "r": dtype, "v": VectorType(dtype), "": types.none}
                return cast[result](*(cast.get(k, x) for x, k in zip(given, form)))
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype = next(x.dtype for x in signature.args if hasattr(x, "dtype"))
        return emit(_Emitter(context, builder, dtype), *arguments) or context.get_dummy_value()

    _declare(function, match)
    for form in forms:
        lower_builtin(function, *(kinds[k] for k in form))(lower)


def _declare(function: Any, match: Callable[..., Any]) -> None:
    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            return match(*arguments)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda e, x, y: getattr(e.builder, instruction)(
        e.spread(x), e.spread(y), flags=("contract",)
    )


for _functions, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _function in _functions:
        _define(_function, _arithmetic(_instruction), "vv", "vr", "rv")

_define(simd.load, _Emitter.load, "p", "pc", "pcr")
_define(simd.store, _Emitter.store, "pv", "pvc", result="")
_define(simd.prefetch, _Emitter.prefetch, "p", result="")
_define(simd.filled, lambda e, _, x: e.spread(x), "pr")
_define(simd.counting, lambda e, _: e.vector([float(i) for i in range(LANES)]), "p")
_define(simd.truncated, lambda e, x: e.call(f"trunc.{e.suffix}", e.vector, x), "v")
_define(simd.transpose_square, _Emitter.transpose_square, "pcpc", result="")
_define(simd.picked, _Emitter.picked, "pv")
_define(simd.pushed, lambda e, x, y: e.shuffle(x, e.spread(y), [LANES, *range(LANES - 1)]), "vr")
_define(simd.total, _Emitter.total, "v", result="r")
_define(simd.rsqrt, _Emitter.rsqrt, "v")
_define(simd.log, _Emitter.log, "v")
_define(simd.sigmoid, _Emitter.sigmoid, "v")
_define(simd.positive, _Emitter.positive, "v")
_define(simd.maximum, lambda e, x, y: e.choose(">", x, y), "vv", "vr")
_define(simd.minimum, lambda e, x, y: e.choose("<", x, y), "vv", "vr")


@type_callable(operator.add)
def _type_offset(_: Any) -> Any:
    def match(at: Any, offset: Any) -> Any:
        fits = isinstance(at, types.CPointer) and isinstance(offset, types.Integer)
        return at(at, types.intp) if fits else None

    return match


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], arguments[1:])


@type_callable(bool)
def _type_truth(_: Any) -> Any:
    return lambda at: types.boolean if isinstance(at, types.CPointer) else None


@lower_builtin(bool, types.CPointer)
def _truth(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return is_not_null(builder, arguments[0])


@type_callable(simd.has_wide_registers)
def _type_registers(_: Any) -> Callable[[], types.Type]:
    return lambda: types.boolean


@lower_builtin(simd.has_wide_registers)
def _registers(context: Any, *_: object) -> ir.Constant:
    return ir.IntType(1)("+avx512f" in context.codegen().magic_tuple()[2])


@type_callable(simd.barrier)
def _type_barrier(_: Any) -> Any:
    return lambda team: types.none(types.intp)


@lower_builtin(simd.barrier, types.Integer)
def _barrier(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    wait = get_or_insert_function(builder.module, ir.FunctionType(ir.VoidType(), []), simd.BARRIER)
    with builder.if_then(builder.icmp_signed(">", arguments[0], arguments[0].type(1))):
        builder.call(wait, [])
    return context.get_dummy_value()
