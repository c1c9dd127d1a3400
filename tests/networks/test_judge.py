"""The shipped networks on what they were not trained for."""

import pytest
import torch
from reference import photograph

import torchtv
from torchtv import operators as ops

SHIPPED = {"iadm": torchtv.Unrolled.pretrained, "tvnet": torchtv.TVNet.pretrained}


def loss_beside_tv(name, x, A, noise):
    f = A(x) + noise * torch.randn_like(A(x))
    with torch.no_grad():
        tv, net = (m(f, A, noise=noise) for m in (torchtv.reconstruct, SHIPPED[name]()))
    return 20 * ((net - x).norm() / (tv - x).norm()).log10()


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize("kind", ["phantom", "stars", "hot pixel", "pedestal"])
def test_no_shipped_network_is_far_below_tv(name, kind):
    hot = torch.zeros(48, 48)
    hot[20, 30] = 100
    x = {
        "phantom": torchtv.phantom(48),
        "stars": (torch.rand(48, 48) < 0.01).float(),
        "hot pixel": photograph(48) + hot,
        "pedestal": photograph(48) + 30,
    }[kind]
    assert loss_beside_tv(name, x, ops.PartialDCT((48, 48), 0.3), 0.002) < 1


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
