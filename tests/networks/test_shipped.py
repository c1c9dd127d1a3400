"""Every shipped network takes what users have, and the general ones fine-tune."""

import functools
from pathlib import Path

import pytest
import torch
from reference import distance, noisy, photograph
from skimage import data, transform
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.networks.saving import load_named

GENERAL, SHAPE = ["iadm-general", "ftvcs-general"], (32, 32)
every_network = pytest.mark.parametrize("name", [*GENERAL, "tvnet"])
shipped = functools.cache(lambda name: load_named(name).requires_grad_(False))


@pytest.mark.parametrize(
    ("name", "kind"), [(GENERAL[0], torchtv.IADM), (GENERAL[1], torchtv.FTVCS)]
)
def test_the_general_networks_are_small_plain_solvers_that_beat_tv(name, kind, tmp_path):
    net, x = shipped(name), photograph(64)
    assert type(net) is torchtv.Unrolled and type(net.solver) is kind
    assert sum(p.numel() for p in net.parameters()) <= 12_000
    torchtv.save(net, tmp_path / "net")
    blur, ct = (
        ops.Blur(torch.ones(5, 5) / 25, x.shape),
        ops.Radon(x.shape, torch.arange(20) * 0.157),
    )
    for A, noise in (
        (ops.PartialDCT(x.shape), 0),
        (ops.Identity(x.shape), 0.1),
        (blur, 0.01),
        (ct, 0.1),
    ):
        u = net(f := noisy(A(x), noise), A, noise=noise)
        assert torchtv.psnr(u, x) > torchtv.psnr(torchtv.reconstruct(f, A, noise=noise), x) + 0.3
    assert_close(torchtv.load(tmp_path / "net")(f, A, noise=noise), u)
    assert_close(net(1e4 * f, A, noise=1e4 * noise) / 1e4, u, rtol=0, atol=2e-3)


def test_all_shipped_weights_stay_under_two_megabytes():
    files = Path(torchtv.__file__).with_name("weights").glob("*.safetensors")
    assert 5e5 < sum(x.stat().st_size for x in files) < 2e6


@every_network
def test_a_constant_phase_changes_only_the_phase(name):
    A, phase = ops.Fourier(ops.variable_density_mask(SHAPE, 0.3)), torch.tensor([1, 0.6 - 0.8j])
    f = noisy(A(photograph(32))) * phase[:, None, None]
    u = shipped(name)(f, A)
    assert distance(u[1], u[0] * phase[1]) < 1e-3


@pytest.mark.parametrize("name", GENERAL)
def test_patterns_of_zeros_and_ones_do_as_well_as_signed_ones(name):
    x, signs = photograph(32), torch.randn(100, 256).sign()
    pairs = [[ops.Hadamard(SHAPE, 0.4, patterns=kind) for kind in ("signed", "binary")]]
    pairs.append([ops.Block(matrix, SHAPE, 16) for matrix in (signs, (signs + 1) / 2)])
    for pair in pairs:
        signed, binary = (torchtv.psnr(shipped(name)(A(x), A, noise=0), x) for A in pair)
        assert binary > signed - 1


@every_network
def test_colour_beats_coupled_tv(name):
    x = torch.from_numpy(transform.resize(data.coffee(), (48, 48))).float().movedim(-1, 0)
    bayer, tv = torch.zeros(3, 48, 48), torchtv.TV(boundary="neumann", channels="coupled")
    bayer[0, ::2, ::2] = bayer[1, ::2, 1::2] = bayer[1, 1::2, ::2] = bayer[2, 1::2, 1::2] = 1
    for A, noise in (
        (ops.Mask(bayer), 0),
        (ops.Identity((48, 48)), 0.1),
        (ops.PartialDCT((48, 48)), 0),
    ):
        u = shipped(name)(f := noisy(A(x), noise), A, noise=noise, channels="coupled")
        assert distance(u, x) < distance(torchtv.reconstruct(f, A, noise=noise, regularizer=tv), x)


@every_network
def test_volumes_starts_weights_and_bounds_are_taken(name):
    net, x, A = shipped(name), photograph(32), ops.PartialDCT(SHAPE, 0.5)
    film, frames = torch.stack([x, x.roll(1, 1)]), ops.Frames(A, 2)
    assert distance(net(frames(film), frames), film) < 0.07
    f, weight = A(x), (torch.arange(512) % 8 != 3).float()
    assert distance(net(f + 50 * (1 - weight), A, data_weight=weight), x) < 0.08
    assert distance(net(f, A, x0=x), x) < distance(net(f, A, x0=x.flip(0)), x)
    u = net(A(x.clamp(0.2, 0.7)), A, bounds=(0.2, 0.7))
    assert u.min() >= 0.2 and u.max() <= 0.7 and distance(u, x.clamp(0.2, 0.7)) < 0.1


@pytest.mark.parametrize(("name", "rate"), [("iadm-general", 0.003), ("ftvcs-general", 0.003)])
def test_plain_adam_fine_tunes_on_a_new_operator(name, rate):
    net, A = torchtv.Unrolled.pretrained(name), ops.Blur(torch.eye(7) / 7, SHAPE)
    crops = photograph(96).unfold(0, 32, 32).unfold(1, 32, 32).flatten(0, 1)
    optimizer, (x, held_out) = torch.optim.Adam(net.parameters(), rate), (crops[3:5], crops[3:6].mT)
    unseen = noisy(A(held_out))

    def loss(f, x):
        return (net(f, A, noise=0.01) - x).square().mean().log()

    before = loss(unseen, held_out).item()
    for _ in range(10):
        optimizer.zero_grad()
        loss(noisy(A(x)), x).backward()
        optimizer.step()
    assert loss(unseen, held_out) < before
    assert net.solver.regularizer.analyze(torch.ones(1, *SHAPE)).abs().max() < 1e-6


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("offset", [0, 1])
def test_raw_random_patterns_do_about_as_well_as_their_orthonormal_basis(name, offset):
    x, matrix = photograph(32), torch.randn(400, 1024).sign() + offset
    basis = torch.linalg.svd(matrix, full_matrices=False).Vh
    operators = [ops.Dense(rows, SHAPE) for rows in (matrix, basis)]
    raw, orthonormal = (torchtv.psnr(shipped(name)(A(x), A, noise=0), x) for A in operators)
    assert raw > orthonormal - 0.5
