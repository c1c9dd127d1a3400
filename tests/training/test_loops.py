"""`Unrolled` and `TVNet` among PyTorch's own machinery."""

import copy
import subprocess
from pathlib import Path

import pytest
import torch
from launch import TORCHRUN
from PIL import Image
from reference import distance, scene
from torch import nn
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops


class Damped(nn.Module):
    def forward(self, v, threshold):
        return v / (1 + threshold)


NETS = {
    "ftvcs": lambda: torchtv.Unrolled(torchtv.FTVCS(), 2),
    "iadm": lambda: torchtv.Unrolled(torchtv.IADM(), 2),
    "admm": lambda: torchtv.Unrolled(torchtv.ADMM(500), 2),
    "checkpointed": lambda: torchtv.Unrolled(torchtv.IADM(), 2, checkpoint=True),
    "own shrinkage": lambda: torchtv.Unrolled(torchtv.IADM(), 2, shrinkage=Damped()),
    "tvnet": lambda: torchtv.TVNet(layers=2, channels=4, adaptive=False),
}
PAIRS = [
    ("ftvcs", "dense"),
    ("iadm", "dct"),
    ("admm", "block"),
    ("admm", "dct"),
    ("admm", "fourier"),
    ("admm", "hadamard"),
]


def setting(kind, name):
    A = build(name)
    return NETS[kind](), A(scene(3, *A.shape, dtype=torch.float32)), A


def gradients(net, u):
    return torch.autograd.grad(u.abs().square().sum(), list(net.parameters()))


@pytest.mark.parametrize(("kind", "name"), [*PAIRS, ("tvnet", "dense")])
def test_autocast(kind, name):
    net, f, A = setting(kind, name)
    with torch.autocast("cpu", torch.bfloat16):
        u = net(f, A)
        assert (
            net(f.real.bfloat16().to(f.dtype if f.is_complex() else torch.bfloat16), A)
            .isfinite()
            .all()
        )
    assert u.real.dtype == torch.float32
    assert distance(u, net(f, A)) < (1e-2 if kind == "tvnet" else 1e-6)
    assert all(g.isfinite().all() for g in gradients(net, u))


@pytest.mark.parametrize(
    ("kind", "name"),
    [*PAIRS[::2], ("checkpointed", "dct"), ("own shrinkage", "mask"), ("tvnet", "fourier")],
)
def test_compile_fullgraph(kind, name):
    torch.compiler.reset()
    net, f, A = setting(kind, name)
    backend = "aot_eager" if kind == "checkpointed" else "eager"  # generating code takes long
    # The estimate picks among its stages, so rounding can move it by a step.
    told = {"noise": 0.0} if net.takes_noise else {}
    u = torch.compile(net, fullgraph=True, backend=backend)(f, A, **told)
    assert_close(u, net(f, A, **told), rtol=1e-4, atol=1e-4)
    assert_close(gradients(net, u), gradients(net, net(f, A, **told)), rtol=1e-2, atol=1e-3)


class Bound(nn.Module):
    def __init__(self, net, A):
        super().__init__()
        self.net, self.A = net, A

    def forward(self, f):
        return self.net(f, self.A)


@pytest.mark.parametrize(("kind", "name"), PAIRS)
def test_vmap_and_grad(kind, name):
    net, f, A = setting(kind, name)

    def loss(parameters, f):
        return torch.func.functional_call(net, parameters, (f, A)).abs().square().sum()

    per_sample = torch.func.vmap(torch.func.grad(loss), (None, 0))(dict(net.named_parameters()), f)
    expected = gradients(net, net(f[1], A))
    assert_close([g[1] for g in per_sample.values()], list(expected), rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(("kind", "name"), [*PAIRS, ("admm", "autograd function")])
def test_inference_mode_and_deepcopy_leave_training_intact(kind, name):
    net, f, A = setting(kind, name)
    with torch.inference_mode():
        before = net(f, A.to("cpu"))
    u = net(f, A)
    assert_close(u, before)
    twin, twin_operator = copy.deepcopy((net, A))
    assert_close(gradients(twin, twin(f, twin_operator)), gradients(net, u))


@pytest.mark.parametrize("kind", ["iadm", "admm"])
def test_no_cache_goes_stale(kind):
    net, f, A = setting(kind, "dense")

    def check(A, matrix, f=f):
        fresh = ops.Dense(matrix.detach().clone(), A.shape)
        told = {"noise": 0.0} if net.takes_noise else {}
        assert_close(net(f, A, **told), net(f, fresh, **told))

    check(A, A.matrix)
    check(A.float(), A.matrix, f.double())
    A.load_state_dict({"matrix": 3 * torch.rand_like(A.matrix)})
    check(A, A.matrix)
    trained = ops.Dense(nn.Parameter(A.matrix.clone()), A.shape)
    optimizer = torch.optim.Adam(trained.parameters(), 0.1, fused=True)
    for _ in range(2):
        net(f, trained).square().sum().backward()
        optimizer.step()
        check(trained, trained.matrix)
    assert not torch.equal(trained.matrix, A.matrix)


def test_caches_follow_new_rows_and_closures():
    A, other, x = ops.PartialDCT((6, 6), seed=0), ops.PartialDCT((6, 6), seed=1), torch.rand(6, 6)
    A(x)
    A.load_state_dict(other.state_dict())
    assert torch.equal(A(x), other(x))
    gain = torch.ones(())
    closure = ops.Function(lambda x: gain * x, shape=(6, 6))
    assert_close(closure.norm(), gain)
    gain.data *= 3
    assert_close(closure.norm(), gain)


def test_measure_feeds_an_image_folder_through_workers(tmp_path):
    from torchvision.datasets import ImageFolder
    from torchvision.transforms import v2

    (tmp_path / "class").mkdir()
    for index in range(4):
        Image.effect_noise((12, 12), 40).save(tmp_path / "class" / f"{index}.png")
    A = ops.PartialDCT((8, 8), 0.5)
    A(torch.rand(8, 8))
    transform = v2.Compose([v2.Grayscale(), v2.RandomCrop(8), torchtv.Measure(A, noise=0.01)])
    loader = torch.utils.data.DataLoader(ImageFolder(tmp_path, transform), 2, num_workers=2)
    batches = [pair for pair, _ in loader]
    f, x = (torch.cat(parts) for parts in zip(*batches))
    assert x.shape == (4, 1, 8, 8) and 0.3 < x.mean() < 0.7
    assert float((f - A(x)).std()) == pytest.approx(0.01, rel=0.3)
    assert NETS["iadm"]()(f, A).shape == x.shape
    (f, x), label = torchtv.Measure(A)(
        v2.ToImage()(torch.full((1, 8, 8), 255, dtype=torch.uint8)), 7
    )
    assert label == 7 and (x == 1).all()


def test_distributed_data_parallel():
    script = Path(__file__).parents[1] / "two_ranks.py"
    done = subprocess.run([*TORCHRUN, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("gradients agree") == 2


@pytest.mark.parametrize("adaptive", [False, True])
def test_tvnet_under_vmap_and_compile(adaptive, monkeypatch):
    monkeypatch.setattr("torchtv.networks.layers._TV_ITERATIONS", 5)  # tracing takes long
    _, f, A = setting("tvnet", "dct")
    net = torchtv.TVNet(layers=2, channels=4, adaptive=adaptive)
    assert_close(torch.func.vmap(Bound(net, A))(f), net(f, A))
    torch.compiler.reset()
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(f, A), net(f, A))
