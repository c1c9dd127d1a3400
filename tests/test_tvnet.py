from importlib import resources

import pytest
import torch
from reference import distance, noisy, photograph
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops

SHAPE = (64, 64)
pytestmark = pytest.mark.usefixtures("no_grad")


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def net():
    return torchtv.TVNet.pretrained()


def test_it_is_small(net):
    assert sum(p.numel() for p in net.parameters()) < 100_000
    assert len(resources.files("torchtv.learn").joinpath("tvnet.safetensors").read_bytes()) < 1e6


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.PartialDCT(SHAPE, 0.1),
        lambda: ops.Hadamard(SHAPE, 0.5, patterns="binary"),
        lambda: ops.Block(ops.Gaussian((16, 16), 0.25).matrix, SHAPE, 16),
        lambda: ops.Fourier(ops.variable_density_mask(SHAPE)),
        lambda: ops.Function(ops.Gaussian(SHAPE, 0.1, orthonormal=False), shape=SHAPE),
    ],
)
def test_it_beats_tv(net, make):
    x, A = photograph(64), make()
    assert torchtv.psnr(net(A(x), A), x) > torchtv.psnr(torchtv.reconstruct(A(x), A), x) + 1


def test_knowing_the_noise_helps(net):
    x, A = photograph(64), ops.PartialDCT(SHAPE, 0.5)
    f = noisy(A(x), 0.03)
    others = net(f, A), torchtv.reconstruct(f, A, noise=0.03)
    assert all(torchtv.psnr(net(f, A, noise=0.03), x) > torchtv.psnr(u, x) for u in others)


def test_units_batches_and_precision_do_not_matter(net):
    A = ops.PartialDCT((24, 31))
    f = A(photograph(64)[:24, :31])
    u, scale = net(f, A), torch.tensor([1e-6, 1e6, 0])
    batch = net(scale[:, None] * f, A)
    assert_close(batch[:2] / scale[:2, None, None], u.expand(2, -1, -1), atol=1e-4, rtol=0)
    assert not batch[2].any()
    assert distance(net(f.double(), A), u) < 1e-4
    assert_close(net.iterates(f, A)[-1], u)


def test_volumes_are_refused_by_name(net):
    with pytest.raises(ValueError, match="TVNet cannot handle volumes"):
        net(torch.ones(4, 4, 4), ops.Identity((4, 4, 4)))
