"""Compile a loop with Numba into object code that needs nothing but a block of arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from torchtv.kernels.cpu.runtime import lowering, simd  # noqa: F401  (importing registers the vocabulary)

# No allocation, no exceptions and no Python objects, so the code is free of Numba's runtime.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
_LLVM_TYPES = {"P": "ptr", "q": "i64", "d": "double"}

# The block starts with OpenMP's two queries, or with null where the caller works alone.
_ENTRY = """
define void @entry(ptr %block) {{
start:
  %result = alloca ptr
  %error = alloca ptr
{loads}
  %alone = icmp eq ptr %a0, null
  br i1 %alone, label %run, label %team
team:
  %rank = call i32 %a0()
  %size = call i32 %a1()
  %rank64 = sext i32 %rank to i64
  %size64 = sext i32 %size to i64
  br label %run
run:
  %part = phi i64 [0, %start], [%rank64, %team]
  %parts = phi i64 [1, %start], [%size64, %team]
  call i32 @"{name}"(ptr %result, ptr %error, i64 %part, i64 %parts, {arguments})
  ret void
}}
"""


def object_code(
    loop: Callable[..., None], double: bool, codes: str, constants: dict[int, int], machine: Any
) -> bytes:
    """`codes` spells the block as `struct` does; `constants` replace the slots that they name."""
    with global_compiler_lock:  # LLVM is not thread-safe
        name, source = _translate(loop, double)
        kinds = [_LLVM_TYPES[code] for code in codes]
        loads = (
            f"  %p{i} = getelementptr i64, ptr %block, i64 {i}\n  %a{i} = load {kind}, ptr %p{i}"
            for i, kind in enumerate(kinds)
        )
        values = [f"{kind} {constants.get(i, f'%a{i}')}" for i, kind in enumerate(kinds)]
        entry = _ENTRY.format(loads="\n".join(loads), name=name, arguments=", ".join(values[2:]))
        module = llvm.parse_assembly(source + entry)
        for function in module.functions:
            if function.name != "entry" and not function.is_declaration:
                function.linkage = "internal"
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        builder.getModulePassManager().run(module, builder)
        return machine.emit_object(module)


@functools.cache
def _translate(loop: Callable[..., None], double: bool) -> tuple[str, str]:
    """The loop's symbol and its LLVM code."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("Numba's compiler is switched off")
    while simd.HELPERS:
        register_jitable(**_OPTIONS)(simd.HELPERS.pop())
    kinds = {
        simd.Reals: types.CPointer(types.float64 if double else types.float32),
        simd.Indices: types.CPointer(types.int32),
        simd.Constant: types.int64,
        simd.Sizes: types.UniTuple(types.int64, 3),
        simd.Factors: types.UniTuple(types.float64, 3),
        int: types.int64,
        float: types.float64,
    }
    annotations: Sequence[Any] = list(loop.__annotations__.values())[:-1]
    signature = tuple(kinds[annotation] for annotation in annotations)
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    config: Any = numba.config
    # Numba's own optimising would only be done again above. The lock keeps this from others.
    level, config.OPT = config.OPT, type(config.OPT)(0)
    try:
        compiled = numba.njit(signature, **options)(loop)
    finally:
        config.OPT = level
    result: Any = compiled.overloads[signature]
    return result.fndesc.mangled_name, compiled.inspect_llvm(signature)
