import deepinv
import numpy as np
import pytest
import torch
from reference import distance, matrix_of, noisy, photograph, scene
from torch import nn
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops


def test_plug_and_play_alternates_projections():
    A, x0 = build("dct"), scene(7, 10)
    f, M = A(scene(7, 10)), matrix_of(A)
    u = x0.flatten().numpy()
    for layer in range(4):
        u = u + M.T @ (f.numpy() - M @ u)
        u = np.tanh(u) if layer < 3 else u
    found = torchtv.PlugAndPlay(nn.Tanh(), layers=3)(f, A, x0=x0)
    assert_close(found.flatten().detach().numpy(), u, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("lead", "name", "channels", "seen"),
    [
        ((), "dct", None, (1, 1)),
        ((5,), "dct", None, (5, 1)),
        ((3,), "dct", 3, (1, 3)),
        ((2, 3), "radon", None, (2, 3)),
        ((2, 3), "dct", 1, (6, 1)),
        ((2, 3), "coils", None, (4, 3)),
        ((2, 1), "fourier", 2, (2, 2)),
    ],
)
def test_what_the_denoiser_sees(lead, name, channels, seen):
    A, calls = build(name), []
    f = A(scene(*lead, *A.shape))

    def denoiser(x, *, sigma):
        calls.append((x.shape, sigma))
        return x

    u = torchtv.PlugAndPlay(denoiser, 3, channels=channels)(f, A, noise=0.01)
    assert_close(u, torchtv.PlugAndPlay(nn.Identity(), 3, channels=1)(f, A, noise=0.01))
    assert [(shape, sigma.shape) for shape, sigma in calls] == [((*seen, 7, 10), seen[:1])] * 3
    assert (calls[0][1] > calls[2][1]).all()


@pytest.mark.parametrize("kind", ["TVDenoiser", "DnCNN", "DRUNet"])
def test_deepinverses_denoisers_plug_in(kind):
    small = {"in_channels": 1, "out_channels": 1, "pretrained": None}
    options = {"DnCNN": small | {"depth": 3, "nf": 4}, "DRUNet": small | {"nc": [4] * 4, "nb": 1}}
    denoiser = getattr(deepinv.models, kind)(**options.get(kind, {}))
    x, A = photograph(32).expand(2, 1, 32, 32), ops.PartialDCT((32, 32), 0.5)
    u = torchtv.PlugAndPlay(denoiser, 2)(A(x), A)
    assert distance(A(u), A(x)) < 1e-3
    assert kind in options or distance(u, x) < 0.1


def test_plug_and_play_trains_and_is_stored(tmp_path):
    def make():
        return nn.Conv2d(1, 1, 3, padding=1)

    net, A, x = torchtv.PlugAndPlay(make(), 2), ops.Identity((16, 16)), photograph(16)
    f = noisy(x, 0.1)
    (net(f, A, noise=0.1) - x).square().mean().backward()
    assert all(p.grad.any() for p in net.parameters())
    torchtv.save(net, tmp_path / "net.safetensors")
    assert torch.equal(torchtv.load(tmp_path / "net.safetensors", denoiser=make())(f, A), net(f, A))
    with pytest.raises(ValueError, match="denoiser=module"):
        torchtv.load(tmp_path / "net.safetensors")
    for module in (make(), deepinv.models.DnCNN(1, 1, 3, nf=4, pretrained=None)):
        with pytest.raises((TypeError, RuntimeError), match=r"\(1, 2, 16, 16\).*PlugAndPlay"):
            torchtv.Unrolled(torchtv.IADM(), 1, shrinkage=module)(f, A)
