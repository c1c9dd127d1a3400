"""Keep compiled loops on disk, and load them without Numba.

Numba's own cache must first set up its whole compiler, which takes ten times as long as this.
"""

import contextlib
import functools
import hashlib
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from torchtv.common.files import cache_folder
from torchtv.kernels.cpu.runtime.simd import BARRIER

_DIGEST = hashlib.sha256().digest_size
_engines: list[Any] = []  # they own the memory that the code runs in


def address_of(
    loop: Callable[..., None], double: bool, codes: str, constants: dict[int, int], barrier: int
) -> int:
    """Where the loop's entry point is, after compiling it if no earlier process has."""
    key = repr((_build(), loop.__module__, loop.__name__, double, constants))
    path = cache_folder() / f"{loop.__name__.strip('_')}-{_digest(key.encode()).hex()[:24]}.o"
    llvm.add_symbol(BARRIER, barrier)
    code = _read(path)
    if code is None:
        from torchtv.kernels.cpu.runtime.compiler import object_code

        code = object_code(loop, double, codes, constants, _machine())
        _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address("entry")


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST] == _digest(stored[_DIGEST:]):
            return stored[_DIGEST:]
    return None


def _write(path: Path, code: bytes) -> None:
    """Where nothing may be written, every process compiles for itself."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            temporary = Path(folder, path.name)
            temporary.write_bytes(_digest(code) + code)
            temporary.replace(path)


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@functools.cache
def _build() -> tuple[Any, ...]:
    """Everything besides its arguments that a loop's code depends on."""
    kernels = Path(__file__).parents[2]
    paths = sorted([*kernels.glob("*.py"), *kernels.glob("cpu/**/*.py")])
    sources = b"".join(path.read_bytes() for path in paths)
    return _digest(sources), llvmlite.__version__, *_processor()


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):  # not every platform tells
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, codemodel="jitdefault", jit=True)
