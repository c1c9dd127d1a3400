import pytest
import torch
from reference import distance, noisy, photograph, scene
from torch import nn
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops

every_solver = pytest.mark.parametrize("kind", [torchtv.FTVCS, torchtv.IADM, torchtv.ADMM])


@every_solver
@pytest.mark.parametrize("name", ["dct", "fourier", "sparse"])
def test_untrained_it_equals_the_solver(kind, name):
    A = build(name)
    f, net = A(scene(2, *A.shape)), torchtv.Unrolled(kind(), layers=6)
    assert_close(net(f, A), kind(tol=0, max_iter=6)(f, A), rtol=0, atol=1e-8)
    every_layer = net.iterates(f, A)
    assert torch.equal(every_layer[-1], net(f, A))
    first = torchtv.Unrolled(kind(automatic=False), layers=6).iterates(f, A)[0]
    assert_close(first, kind(automatic=False, tol=0, max_iter=1)(f, A), rtol=0, atol=1e-8)
    assert net(f[:0], A).shape == (0, *A.shape)


@every_solver
def test_adam_lowers_a_held_out_loss(kind):
    A, net = ops.PartialDCT((16, 16), 0.4), torchtv.Unrolled(kind(), layers=5)
    optimizer, held_out = torch.optim.Adam(net.parameters(), 0.1), scene(4, 16, 16)

    def loss(x):
        return (net(A(x), A) - x).square().mean()

    before = loss(held_out).item()
    for _ in range(25):
        optimizer.zero_grad()
        loss(scene(4, 16, 16)).backward()
        optimizer.step()
    assert loss(held_out).item() < 0.7 * before


def test_parameters_are_chosen_shared_positive_and_relative():
    net = torchtv.Unrolled(torchtv.IADM(), layers=3, shared=True, train=("beta", "tau"))
    assert {name: p.shape for name, p in net.named_parameters()} == dict.fromkeys(
        ("log_gain.beta", "log_gain.tau"), (1,)
    )
    A = 10 * ops.PartialDCT((8, 8))
    f = A(torch.rand(8, 8))
    assert_close(net.schedule(f, A)["tau"], torch.full((3,), 0.012))
    for extreme in (-1e9, 1e9):
        for parameter in net.parameters():
            nn.init.constant_(parameter, extreme)
        assert all(((v > 0) & v.isfinite()).all() for v in net.schedule(f, A).values())
        assert net(f, A).isfinite().all()


@every_solver
def test_checkpointing_keeps_the_gradients(kind):
    A = ops.Dense(nn.Parameter(build("dense").matrix), (7, 10))
    x, gradients = scene(7, 10), []
    for checkpoint in (False, True):
        net = torchtv.Unrolled(kind(), layers=7, checkpoint=checkpoint)
        loss = (net.iterates(A(x), A) - x).square().sum()
        gradients.append(torch.autograd.grad(loss, [*net.parameters(), A.matrix]))
    assert_close(*gradients)


class SoftThreshold(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, v, threshold):
        return v.sign() * (v.abs() - self.gain * threshold).relu()


@every_solver
def test_own_shrinkage(kind):
    A, weight = build("dct"), scene(7, 10)
    f, shrinkages = A(scene(2, 7, 10)), [SoftThreshold() for _ in range(4)]
    net = torchtv.Unrolled(
        kind(regularizer=torchtv.TV(boundary="neumann")), 4, shrinkage=shrinkages
    )
    anisotropic = kind(
        tol=0, max_iter=4, regularizer=torchtv.TV(isotropic=False, boundary="neumann")
    )
    u = net(f, A, weight=weight, noise=0)
    assert distance(u, anisotropic(f, A, weight=weight, noise=0)) < 1e-12
    u.square().sum().backward()
    assert all(module.gain.grad != 0 for module in shrinkages[:-1])


def test_mu_and_weights_may_come_from_a_network():
    A, x = ops.PartialDCT((8, 8), 0.5), torch.rand(3, 1, 8, 8)
    mu_net, weight_net, f = nn.Linear(32, 1), nn.Conv2d(1, 1, 3, padding=1), A(x)
    options = {"mu": 50 * mu_net(f).exp(), "weight": weight_net(A.adjoint(f)).sigmoid()}
    (torchtv.Unrolled(torchtv.ADMM(), 4)(f, A, **options) - x).square().sum().backward()
    assert mu_net.weight.grad.norm() > 0 and weight_net.weight.grad.norm() > 0


def test_twist_is_refused_by_name():
    with pytest.raises(TypeError, match="got TwIST"):
        torchtv.Unrolled(torchtv.TwIST())


NETWORKS = {
    "plain": lambda **more: torchtv.Unrolled(torchtv.IADM(), 3, **more),
    "refining": lambda **more: torchtv.Unrolled(torchtv.FTVCS(), 3, refine=True, **more),
    "tvnet": lambda **more: torchtv.TVNet(layers=3, channels=4, **more),
    "denoiser": lambda **more: torchtv.PlugAndPlay(
        nn.Conv2d(1, 1, 3, padding=1), 3, channels=1, **more
    ),
    "implicit": lambda **more: torchtv.Implicit(torchtv.ADMM(tol=0, max_iter=9)),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_heeds_every_option(name):
    A, net = build("dct").float(), NETWORKS[name]()
    x = scene(3, *A.shape, dtype=torch.float32)
    f, options = A(x), {"mu": 20.0, "noise": 0.2, "weight": x[0], "x0": x.flip(0), "offset": True}
    options |= {"data_weight": torch.rand_like(f), "bounds": (0.4, 0.6), "channels": "coupled"}
    plain = net(f, A)
    assert torch.equal(net.iterates(f, A)[-1], plain)
    for option, value in options.items():
        assert distance(net(f, A, **{option: value}), plain) > 1e-4, option
    with pytest.raises(ValueError, match="mu or noise, not both"):
        net(f, A, mu=3, noise=0.1)


@pytest.mark.parametrize("name", ["refining", "tvnet", "denoiser"])
def test_every_network_has_checkpoints_and_takes_mu_for_its_noise(name):
    A, nets = build("dct").float(), [NETWORKS[name](checkpoint=x) for x in (False, True)]
    nets[1].load_state_dict(nets[0].state_dict())
    f = A(scene(*A.shape, dtype=torch.float32))
    images = [net(f, A, noise=0.05) for net in nets]
    assert_close(
        *(
            torch.autograd.grad(u.square().sum(), [*net.parameters()], allow_unused=True)
            for u, net in zip(images, nets)
        )
    )
    mu = torchtv.solve(f, A, noise=0.05, regularizer=torchtv.TV(boundary="neumann")).mu
    assert_close(nets[0](f, A, mu=mu), images[0], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["binary", "blur"])
def test_the_bare_network_keeps_up_with_reconstruct_in_any_units(name):
    shape, x = (24, 24), photograph(96).unfold(0, 24, 24).unfold(1, 24, 24).flatten(0, 1).float()
    A = (
        ops.Dense(torch.rand(200, 576) < 0.5, shape)
        if name == "binary"
        else ops.Blur(torch.ones(3, 3) / 9, shape)
    )
    sigma, net = 0.02 * float(A.gain(x)), torchtv.Unrolled(torchtv.IADM())
    f = noisy(A(x), sigma)
    torchtv.fit(
        net, [torchtv.io.Sample(f[::2], A, x[::2], ("",) * 8, sigma)], steps=60, progress=False
    )
    ours, tv = (m(1e4 * f[1::2], A, noise=1e4 * sigma) / 1e4 for m in (net, torchtv.reconstruct))
    assert torchtv.psnr(ours, x[1::2]).mean() > torchtv.psnr(tv, x[1::2]).mean() - 0.5


def test_a_state_dict_restores_the_metric_and_survives_half_precision():
    A, net = build("blur"), torchtv.Unrolled(torchtv.IADM(500, beta=64, precondition=True), 3)
    other, f = torchtv.Unrolled(torchtv.IADM(), 3), A(scene(*A.shape))
    other.load_state_dict({k: x.bfloat16() for k, x in net.state_dict().items()})
    assert torch.equal(other(f, A), net(f, A))


def test_parameters_alone_leave_a_network_as_it_was_built():
    net = torchtv.Unrolled(torchtv.IADM(), 3)
    net.load_state_dict(dict(net.named_parameters()))
    assert net.solver.automatic and net.stable and net.momentum


def test_gains_that_were_trained_without_noise_suit_faint_noise():
    x, A = photograph(64).float(), ops.PartialDCT((64, 64), 0.3)
    net, f = torchtv.Unrolled(torchtv.IADM(), 10), A(x)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (net(f, A, noise=0) - x).square().mean().log().backward()
        optimizer.step()
    clean, faint = (torchtv.psnr(net(f, A, noise=sigma), x) for sigma in (0, 0.005))
    assert faint > clean - 1
    assert net.schedule(f, A, noise=0)["mu"][-1] < net.schedule(f, A, mu=1e5)["mu"][-1] / 50
