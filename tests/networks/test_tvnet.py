import pytest
import torch
from reference import coils, distance, noisy, photograph
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.weights import shipped_path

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
    assert sum(p.numel() for p in net.parameters()) < 220_000
    assert shipped_path("tvnet").stat().st_size < 1e6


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


def test_signals_are_refused_by_name(net):
    with pytest.raises(ValueError, match="TVNet takes images"):
        net(torch.ones(4), ops.Identity((4,)))


@pytest.mark.parametrize(
    ("make", "sigma"),
    [
        (lambda: ops.Block(ops.Gaussian((32, 32), 0.02).matrix, SHAPE, 32), 0),
        (lambda: ops.Identity(SHAPE), 0.15),
        (lambda: ops.Blur(torch.ones(5, 5) / 25, SHAPE), 0.01),
        (lambda: ops.Downsample(SHAPE, 2), 0),
        (lambda: ops.Fourier(ops.cartesian_mask(SHAPE, 0.3), coils=coils(SHAPE)), 0.01),
        (lambda: ops.Radon(SHAPE, torch.arange(16) * torch.pi / 16), 0.1),
    ],
)
def test_the_general_network_is_no_worse_than_tv(make, sigma):
    x, A, net = photograph(64), make(), torchtv.TVNet.pretrained()
    f = noisy(A(x), sigma)
    for noise in (sigma, None):
        tv = torchtv.reconstruct(f, A, noise=noise, regularizer=torchtv.TV(boundary="neumann"))
        assert torchtv.psnr(net(f, A, noise=noise), x) > torchtv.psnr(tv, x)


@pytest.mark.parametrize("adaptive", [False, True])
def test_either_state_dict_loads_into_either_network(adaptive, tmp_path):
    ours, theirs = (torchtv.TVNet(layers=2, adaptive=x) for x in (adaptive, not adaptive))
    ours.load_state_dict(theirs.state_dict())
    torchtv.save(ours, tmp_path / "net.safetensors")
    A = ops.PartialDCT((17, 20))
    f = A(torch.rand(17, 20))
    assert torch.equal(torchtv.load(tmp_path / "net.safetensors")(f, A), theirs(f, A))


def test_the_adaptive_network_has_true_gradients():
    net, A = torchtv.TVNet.pretrained().double(), ops.PartialDCT((6, 7), 0.5)
    f = A(torch.rand(6, 7, dtype=torch.float64)).requires_grad_()
    with torch.enable_grad():
        assert torch.autograd.gradcheck(lambda f: net(f, A, noise=0), f, eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("shape", [(1, 61, 23), (2, 49, 1), (5, 6, 5)])
@pytest.mark.parametrize("adaptive", [False, True])
def test_large_input_in_pieces_gives_the_same_image(monkeypatch, shape, adaptive):
    net = torchtv.TVNet(layers=3, adaptive=adaptive).double()
    for weights in net.parameters():
        weights.add_(0.1 * torch.randn_like(weights))
    f, A = torch.rand(shape, dtype=torch.float64), ops.Identity(shape[1:])
    whole = net(f, A, noise=0.1)
    monkeypatch.setattr("torchtv.networks.pieces._PIXELS", 12 if shape[-1] == 1 else 64)
    monkeypatch.setattr("torchtv.networks.pieces._FEWEST_ROWS", 12)
    assert_close(net(f, A, noise=0.1), whole, rtol=0, atol=1e-12)
