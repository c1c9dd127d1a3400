import functools
import warnings
from functools import partial

import pytest
import torch
from reference import distance, scene
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops
from torchtv.driver.compiled import _compiled_caller

FIXED = {"tol": 0, "max_iter": 2}
MODELS = {
    "iadm": lambda: torchtv.IADM(tau=0.01, **FIXED),
    "ftvcs": lambda: torchtv.FTVCS(tau=0.01, **FIXED),
    "twist": lambda: torchtv.TwIST(tol=0, max_iter=1),
    "admm": lambda: torchtv.ADMM(
        regularizer=torchtv.TV(boundary="neumann"), fidelity="l1", **FIXED
    ),
    "reconstruct": lambda: lambda f, A: torchtv.reconstruct(f, A, noise=0.1, **FIXED),
    "unrolled": lambda: torchtv.Unrolled(torchtv.ADMM(), 2),
    "implicit": lambda: torchtv.Implicit(torchtv.ADMM(**FIXED)),
    "tvnet": lambda: torchtv.TVNet(layers=2, channels=4),
    "adaptive": lambda: torchtv.TVNet(layers=2, channels=4, adaptive=True),
    "plug and play": lambda: torchtv.PlugAndPlay(torch.nn.Conv2d(3, 3, 1), 2),
    "auto": lambda: partial(torchtv.reconstruct, mu="auto", **FIXED),
}
# SciPy works on the host, and autograd needs a real driver for CUDA tensors.
ON_DEVICE = [name for name in BUILDERS if name not in ("scipy", "autograd function")]


def fake_device():
    """Older PyTorch cannot index fake CUDA tensors without a driver; meta tensors then stand in."""
    try:
        with FakeTensorMode():
            torch.empty(2, 2, device="cuda")[1:].mT.contiguous()
    except RuntimeError:
        return "meta"
    return "cuda"


def fake_cuda(module, device):
    """`module.to("cuda")` for fake tensors, whose parameters cannot be swapped in place."""
    for part in module.modules() if isinstance(module, torch.nn.Module) else ():
        stores = [(store, list(store)) for store in (part._parameters, part._buffers)]
        for store, names in [*stores, (vars(part), getattr(part, "index_names", ()))]:
            for name in names:
                x = store[name]
                store[name] = (
                    None if x is None else torch.empty(x.shape, dtype=x.dtype, device=device)
                )
    return module


@pytest.mark.parametrize("model", MODELS)
def test_models_on_fake_cuda(model):
    """Fake tensors refuse to mix devices, and have no values for the host to wait for."""
    A, net, device = build("dct"), MODELS[model](), fake_device()
    with FakeTensorMode():
        A = fake_cuda(A, device)
        u = fake_cuda(net, device)(A(torch.empty(2, 3, *A.shape, device=device)), A)
    assert u.device.type == device and u.shape == (2, 3, *A.shape)


class NoDoubles(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not result.is_cpu:
            assert result.dtype not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.parametrize("name", ON_DEVICE)
def test_operators_on_fake_cuda_need_no_float64(name):
    A, device = build(name).float(), fake_device()
    if name == "radon":  # with enough views for the estimate to leave some out
        A = ops.Radon(A.shape, torch.arange(12) / 4)
    with FakeTensorMode(allow_non_fake_inputs=True), NoDoubles():
        A = 2.5 * fake_cuda(A, device)
        f = A(torch.empty(2, 3, *A.shape, device=device))
        noise = None if name in ("radon", "identity") else 0.1  # the estimate is slow to fake
        for u in (torchtv.reconstruct(f, A, noise=noise, **FIXED), torchtv.IADM(**FIXED)(f, A)):
            assert u.device.type == device and u.shape == (2, 3, *A.shape)
            assert u.real.dtype == torch.float32


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", BUILDERS)
def test_cuda_agrees_with_the_cpu(name):
    A, net = build(name), torchtv.Unrolled(torchtv.IADM(), 3)
    f = A(scene(2, *A.shape))
    expected = torchtv.reconstruct(f, A, mu=60)
    gradient = torch.autograd.grad(net(f, A).abs().sum(), net.log_gain["mu"])[0]
    f, A, net = f.cuda(), A.cuda(), net.cuda()
    assert distance(torchtv.reconstruct(f, A, mu=60).cpu(), expected) < 1e-3
    on_gpu = torch.autograd.grad(net(f, A).abs().sum(), net.log_gain["mu"])[0]
    assert distance(on_gpu.cpu(), gradient) < 1e-3


class Watched(TorchDispatchMode):
    """Counts the host's waits. Under it the solvers take the path that they take on a device."""

    waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.waits += function is torch.ops.aten._local_scalar_dense.default
        return function(*args, **(kwargs or {}))


SOLVERS = {
    "iadm": lambda **options: torchtv.IADM(60, beta=16, **options).solve,
    "ftvcs": lambda **options: torchtv.FTVCS(60, **options).solve,
    "twist": lambda **options: torchtv.TwIST(60, **options).solve,
    "admm": lambda **options: torchtv.ADMM(60, **options).solve,
    "reconstruct": lambda **options: partial(torchtv.solve, mu=60, **options),
}


@pytest.mark.filterwarnings("ignore::torchtv.ConvergenceWarning")
@pytest.mark.parametrize("name", SOLVERS)
def test_the_host_waits_once_in_eight_iterations_and_samples_stop_as_ever(name):
    A = build("dct")
    f = A(torch.stack([scene(*A.shape), torch.rand(A.shape), 3 * scene(*A.shape).flip(0)]))
    waits = []
    for count in (1, 20, 100):
        with Watched() as mode:
            SOLVERS[name](tol=1e-30, max_iter=count)(f, A)
        waits.append(mode.waits)
    assert waits[2] - waits[1] <= 80 / 8
    with Watched():
        late = SOLVERS[name](tol=1e-3)(f, A)
    prompt = SOLVERS[name](tol=1e-3)(f, A)
    assert torch.equal(late.iterations, prompt.iterations)
    assert distance(late.image, prompt.image) < 1e-9


class TF32(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0] in ("mm", "bmm", "mv", "matmul"):
            args = [
                ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(x.dtype)
                if x.dtype == torch.float32
                else x
                for x in args
            ]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["iadm", "admm", "reconstruct"])
@pytest.mark.parametrize("kind", ["hadamard", "gaussian", "block", "user's own"])
def test_solves_stop_under_tf32(name, kind):
    A = build(kind.replace("user's own", "gaussian"), (16, 16))
    if kind == "user's own":
        M = A.matrix
        A = ops.Function(
            lambda x: x.flatten(-2) @ M.T, lambda f: (f @ M).unflatten(-1, (16, 16)), (16, 16)
        )
    f = A(scene(16, 16, dtype=torch.float32))
    exact = SOLVERS[name]()(f, A)
    with TF32():
        rounded = SOLVERS[name]()(f, A)
    assert rounded.iterations <= 1.3 * exact.iterations
    assert distance(rounded.image, exact.image) < 0.01


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "dct") for name in SOLVERS]
    + [("reconstruct", kind) for kind in ("fourier", "coils", "radon", "valid blur", "block")],
)
def test_an_iteration_compiles_without_a_break(name, kind, monkeypatch):
    def whole(step):
        return torch.compile(step, fullgraph=True, backend="eager")

    torch.compiler.reset()
    fresh = functools.cache(_compiled_caller.__wrapped__)
    monkeypatch.setattr("torchtv.driver.compiled._compiled_caller", fresh)
    monkeypatch.setattr("torchtv.driver.compiled._compile", whole)
    A, solve = build(kind), SOLVERS[name](tol=0, max_iter=9 if name == "reconstruct" else 2)
    f = A(scene(*A.shape))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile=True failed")
        compiled = solve(f, A, compile=True)
    assert distance(compiled.image, solve(f, A).image) < 1e-9
