"""Checks of the GPU's path, each in its own process: `python triton_checks.py NAME DEVICE`."""

import collections
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
from kernel_cases import assert_agree, every_kernel
from torch.utils._python_dispatch import TorchDispatchMode

import torchtv
from torchtv import operators as ops
from torchtv.common import devices as _devices
from torchtv.kernels import dispatch
from torchtv.kernels.triton import launch

GUARD, MARK = 64, 12345.0
SHAPE = (6, 9)


def both(call):
    fused, dispatch.enabled = call(), False
    try:
        return fused, call()
    finally:
        dispatch.enabled = True


def source_kernels():
    """Those that some twin launches."""
    text = "".join(x.read_text("utf-8") for x in Path(launch.__file__).parent.glob("*.py"))
    return set(re.findall(r"\blaunch\(\s*(_\w+)", text))


def formulas(device, dtype="float32"):
    """Every kernel and backward pass. Inputs lie amid NaN, and outputs amid guard cells."""
    run, seen = launch.run, set()

    def amid(x, value):
        padded = x.new_full((x.numel() + 2 * GUARD,), value if x.is_floating_point() else 0)
        return padded, padded[GUARD:-GUARD].view(x.shape).copy_(x)

    def guarded(kernel, programs, reads, writes, numbers, constants):
        seen.add(kernel.fn.__name__)
        with torch.no_grad():
            reads = [x if x is None else amid(x, torch.nan)[1] for x in reads]
            pairs = [(None, None) if x is None else amid(x, MARK) for x in writes]
            run(kernel, programs, reads, [inner for _, inner in pairs], numbers, constants)
            for x, (padded, inner) in zip(writes, pairs):
                if x is not None:
                    assert (padded[:GUARD] == MARK).all() and (padded[-GUARD:] == MARK).all()
                    x.data.copy_(inner)

    launch.run, dtype = guarded, getattr(torch, dtype)
    for call in every_kernel(dtype=dtype, device=device):
        assert_agree(*both(call), dtype)
    assert seen == source_kernels()


def operators(device):
    coils = torch.randn(2, *SHAPE, dtype=torch.complex64) / 2
    mask = ops.variable_density_mask(SHAPE, 0.5)
    kinds = (
        ops.PartialDCT(SHAPE, 0.5),
        ops.Fourier(mask, coils=coils),
        ops.Radon(SHAPE, [0.1, 1.0, 2.2]),
    )
    return [A.to(device) for A in kinds]


def training_step(net, f, A, x):
    u = net(f, A, noise=0)  # an estimate picks among its stages, so rounding can move it
    return u, *torch.autograd.grad((u - x).square().sum(), list(net.parameters()))


def solves(device):
    x, (dct, *others) = torch.rand(SHAPE, device=device), operators(device)
    calls = [
        lambda A=A: [torchtv.reconstruct(A(x), A, mu=30, tol=0, max_iter=5)] for A in (dct, *others)
    ]
    for kind in (torchtv.IADM, torchtv.FTVCS, torchtv.ADMM):
        net = torchtv.Unrolled(kind(), 3).to(device)
        calls.append(lambda net=net: training_step(net, dct(x), dct, x))
    calls.append(lambda: [torchtv.ADMM(30, tol=0.01)(dct(x), dct)])
    calls.append(lambda: [torchtv.denoise(x, mu=10, max_iter=2, tol=0.1)])
    for call in calls:
        for found, expected in zip(*both(call)):
            assert (found - expected).norm() <= 1e-4 * expected.norm()


def fallback(device):
    from torchtv.kernels.triton import splitting

    x, A, solver = (
        torch.rand(SHAPE, device=device),
        operators(device)[0],
        torchtv.IADM(tol=0, max_iter=2),
    )
    splitting.solve = lambda grid, right, shift: right
    with warnings.catch_warnings(record=True, action="always") as said:
        assert_agree(*both(lambda: [solver(A(x), A)]), x.dtype)
    assert len(said) == 1 and "splitting disagree" in str(said[0].message)


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__.split(".")[0] in (
            "_local_scalar_dense",
            "equal",
            "allclose",
            "nonzero",
        )
        return function(*args, **(kwargs or {}))


def waits(device):
    """At most two with tol=0, none under capture, and bad input is still refused."""
    x, (dct, coils, _) = torch.rand(SHAPE, device=device), operators(device)
    net, product = torchtv.Unrolled(torchtv.IADM(), 2).to(device), 2 * dct
    f, kspace, tolist, reads = dct(x), coils(x), torch.Tensor.tolist, []
    torch.Tensor.tolist = lambda self: reads.append(1) or tolist(self)
    fixed = {"tol": 0, "max_iter": 1}
    calls = [
        lambda: training_step(net, f, product, x),
        lambda: torchtv.reconstruct(kspace, coils, mu=x[0, 0] + 9, weight=x, **fixed),
        lambda: torchtv.ADMM(500, **fixed)(f, dct, data_weight=f.abs()),
    ]
    for capturing, most in ((False, 99), (False, 2), (True, 0)):
        _devices._is_capturing = lambda capturing=capturing: capturing
        for call in calls:
            reads.clear()
            with Waits() as mode:
                call()
            assert mode.count + len(reads) <= most or most == 99
    _devices._is_capturing = lambda: False
    for options, words in (
        ({"f": f / 0}, "f must be finite"),
        ({"f": f, "weight": -x}, "weight must be"),
    ):
        try:
            net(A=dct, **options)
        except ValueError as error:
            assert words in str(error)
        else:
            raise AssertionError(words)


def compiles(device, target="sm_80"):
    """Build what the twins launch, and print each kernel's registers and spills."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    variants, calls = {}, every_kernel(dtype=torch.float32)
    pointers = {torch.float32: "*fp32", torch.int32: "*i32"}

    def record(kernel, programs, reads, writes, numbers, constants):
        signature, fixed = {}, dict(constants)
        if factors := fixed.pop("factors", ()):
            signature["factors"] = (("fp32", "fp32"),) * len(factors)
        for argument, x in zip(kernel.params, [*reads, *writes, *numbers]):
            signature[argument.name] = (
                pointers[x.dtype]
                if torch.is_tensor(x)
                else "fp64"
                if argument.annotation
                else "i32"
            )
            if x is None or (type(x) is int and x == 1):  # as Triton specialises them
                fixed[argument.name] = x
        options = repr([x for x in fixed.items() if x[0] in constants]), len(factors)
        key = kernel.fn.__name__, options, tuple(x is None for x in [*reads, *writes])
        signature |= dict.fromkeys(fixed, "constexpr")
        variants.setdefault(key, (kernel, {x: signature[x] for x in kernel.arg_names}, fixed))

    launch.run, dispatch.Family._check = record, lambda self, kind, *_: self._load(kind)
    for call in calls:
        call()
    assert {name for name, *_ in variants} == source_kernels()
    cuda, usage = target.startswith("sm_"), collections.defaultdict(list)
    machine = GPUTarget("cuda", int(target[3:]), 32) if cuda else GPUTarget("hip", target, 64)
    for (name, *_), variant in variants.items():
        if usage[name] and target != "sm_80":  # one variant each shows that a target takes it
            continue
        binary = triton.compile(ASTSource(*variant), machine, {"num_warps": launch.WARPS})
        if cuda:
            with tempfile.NamedTemporaryFile() as file:
                file.write(binary.asm["cubin"]), file.flush()
                text = subprocess.check_output(
                    [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
                )
        text = text if cuda else binary.asm["amdgcn"]
        labels = ("REG:", "STACK:") if cuda else (r"\.vgpr_count:", r"\.vgpr_spill_count:")
        usage[name].append([int(re.search(rf"{x}\s*(\d+)", text)[1]) for x in labels])
    for name, rows in usage.items():
        registers, spills = zip(*rows)
        print(
            f"{target} {name}: {min(registers)} to {max(registers)} registers, {max(spills)} spills"
        )
        assert not max(spills), name


if __name__ == "__main__":
    torch.manual_seed(0)
    warnings.filterwarnings("error", "torchtv's")
    globals()[sys.argv[1]](*sys.argv[2:])
