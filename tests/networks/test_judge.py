"""The shipped networks on what they were not trained for."""

import pytest
import torch
from reference import photograph

import torchtv
from torchtv import operators as ops

SHIPPED = {"iadm": torchtv.Unrolled.pretrained, "tvnet": torchtv.TVNet.pretrained}


def loss_beside_tv(name, x, A, noise, **options):
    f = A(x) + noise * torch.randn_like(A(x))
    with torch.no_grad():
        tv = torchtv.reconstruct(f, A, noise=noise, **options)
        net = SHIPPED[name]()(f, A, noise=noise)
    return 20 * ((net - x).norm() / (tv - x).norm()).log10()


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("kind", ["phantom", "stars", "hot pixel", "pedestal"])
def test_no_shipped_network_is_far_below_tv(name, kind):
    hot = torch.zeros(48, 48)
    hot[20, 30] = 100
    x = {
        "phantom": torchtv.phantom(64),
        "stars": (torch.rand(48, 48) < 0.01).float(),
        "hot pixel": photograph(48) + hot,
        "pedestal": photograph(48) + 30,
    }[kind]
    assert loss_beside_tv(name, x, ops.PartialDCT(x.shape, 0.3), 0.002) < 1


@pytest.mark.parametrize("name", SHIPPED)
def test_a_drawing_that_nearly_touches_the_border_gets_tv_with_neumann_boundaries(name):
    """Periodic ones, which are the default of `reconstruct`, gain 2.6 dB more on this one."""
    x, own = torchtv.phantom(48), torchtv.TV(boundary="neumann")
    assert loss_beside_tv(name, x, ops.PartialDCT(x.shape, 0.3), 0.002, regularizer=own) < 1


@pytest.mark.parametrize("name", SHIPPED)
def test_a_photograph_behind_stars_still_gains(name):
    x = photograph(48) + 20 * (torch.rand(48, 48) < 0.002)
    assert loss_beside_tv(name, x, ops.PartialDCT((48, 48), 0.3), 0.002) < -1


def test_each_sample_is_judged_alone_and_alike_under_vmap():
    x, A = torch.stack([torchtv.phantom(32), photograph(32).float()]), ops.PartialDCT((32, 32), 0.5)
    net = torchtv.Unrolled.pretrained().requires_grad_(False)
    alone = torch.stack([net(f, A, noise=0.002) for f in A(x)])
    for u in (net(A(x), A, noise=0.002), torch.vmap(lambda f: net(f, A, noise=0.002))(A(x))):
        torch.testing.assert_close(u, alone, rtol=0, atol=1e-4)


def test_smooth_patterns_do_not_make_the_layers_swing():
    coarse = torch.randn(60, 1, 8, 8)
    patterns = torch.nn.functional.interpolate(coarse, 24, mode="bicubic").flatten(1).sign()
    assert loss_beside_tv("iadm", photograph(72), ops.Block(patterns, (72, 72), block=24), 0) < 0


def test_training_pays_for_no_check(monkeypatch):
    monkeypatch.setattr("torchtv.networks.base.judged", None)
    A, net = ops.PartialDCT((24, 24), 0.3), torchtv.Unrolled.pretrained().train()
    assert net(A(torchtv.phantom(24)), A, noise=0.01).requires_grad


@pytest.mark.parametrize("name", SHIPPED)
def test_a_photograph_that_is_mostly_clear_sky_is_not_taken_for_a_drawing(name, monkeypatch):
    x, A = torch.linspace(0.6, 0.7, 64)[:, None].repeat(1, 64), ops.PartialDCT((64, 64), 0.15)
    x[40:, 40:] = photograph(24)
    with torch.no_grad():
        judged = SHIPPED[name]()(A(x), A, noise=0)
        monkeypatch.setattr("torchtv.networks.base.judged", lambda problem, tv, image: image)
        free = SHIPPED[name]()(A(x), A, noise=0)
    assert torchtv.psnr(judged, x) > torchtv.psnr(free, x) - 0.3
