import pytest
import torch
from reference import distance, scene
from torch._subclasses import FakeTensorMode
from zoo import BUILDERS, build

import torchtv

FIXED = {"tol": 0, "max_iter": 2}
MODELS = {
    "iadm": lambda: torchtv.IADM(tau=0.01, **FIXED),
    "ftvcs": lambda: torchtv.FTVCS(tau=0.01, **FIXED),
    "twist": lambda: torchtv.TwIST(tol=0, max_iter=1),
    "admm": lambda: torchtv.ADMM(tv=torchtv.TV(boundary="neumann"), fidelity="l1", **FIXED),
    "reconstruct": lambda: lambda f, A: torchtv.reconstruct(f, A, noise=0.1, **FIXED),
    "unrolled": lambda: torchtv.Unrolled(torchtv.ADMM(), 2),
    "implicit": lambda: torchtv.Implicit(torchtv.ADMM(**FIXED)),
    "tvnet": lambda: torchtv.TVNet(layers=2, channels=4),
}
# SciPy works on the host, and autograd needs a real driver for CUDA tensors.
ON_DEVICE = [name for name in BUILDERS if name not in ("scipy", "autograd function")]
CASES = [(model, "dct") for model in MODELS] + [
    (model, name) for name in ON_DEVICE if name != "dct" for model in ("iadm", "reconstruct")
]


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
        for store in (part._parameters, part._buffers):
            for name, x in store.items():
                store[name] = (
                    None if x is None else torch.empty(x.shape, dtype=x.dtype, device=device)
                )
    return module


@pytest.mark.parametrize(("model", "name"), CASES)
def test_fake_cuda(model, name):
    """Fake tensors refuse to mix devices, and have no values for the host to wait for."""
    A, net, device = build(name), MODELS[model](), fake_device()
    with FakeTensorMode():
        A = fake_cuda(A, device)
        u = fake_cuda(net, device)(A(torch.empty(2, 3, *A.shape, device=device)), A)
    assert u.device.type == device and u.shape == (2, 3, *A.shape)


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
