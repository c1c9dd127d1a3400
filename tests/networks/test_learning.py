import numpy as np
import pytest
import torch
from reference import distance, leaf, matrix_of, photograph, scene
from torch import nn
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops


def test_a_learned_masks_gradient_is_that_of_adding_a_sample():
    x, scores = scene(6, 6), leaf(torch.randn(6, 6))
    solver = torchtv.IADM(tau=1.0, tol=0, max_iter=3)

    def loss(mask):
        A = ops.Fourier(mask)
        return (solver(A(x), A, x0=0 * x) - x).abs().square().sum()

    with torch.no_grad():
        scores[0, 0] = 3
        mask = ops.learned_mask(scores, 0.5)
    assert mask.sum() == 18 and ((mask == 0) | (mask == 1)).all()
    loss(ops.learned_mask(scores, 0.5)).backward()
    chance = torch.sigmoid(scores - scores[mask == 1].min()).detach()
    worth = scores.grad / (chance * (1 - chance))  # less the mean worth, which the budget takes off

    def gain(place):
        more = mask.clone()
        more[place] = 1e-3
        return (loss(more) - loss(mask)) / 1e-6

    first, *others = map(tuple, (mask == 0).nonzero()[:5])
    for place in others:
        assert_close(worth[place] - worth[first], gain(place) - gain(first), rtol=0.01, atol=1e-4)


def test_a_learned_mask_beats_its_start():
    x = torch.stack([photograph(32).rot90(k) for k in range(4)])
    start = ops.variable_density_mask((32, 32), 0.2, decay=1)
    scores = nn.Parameter(start.float())
    optimizer, solver = (
        torch.optim.Adam([scores], lr=0.1),
        torchtv.IADM(beta=16, tau=1.0, tol=0, max_iter=5),
    )
    for _ in range(40):
        A = ops.Fourier(ops.learned_mask(scores, 0.2, explore=True))
        optimizer.zero_grad()
        (solver(A(x), A) - x).abs().square().mean().log().backward()
        optimizer.step()
    before, after = (
        torchtv.psnr(torchtv.reconstruct(A(x), A, noise=0), x).mean()
        for A in map(ops.Fourier, (start, ops.learned_mask(scores.detach(), 0.2)))
    )
    assert after > before + 1


@pytest.mark.parametrize("kind", [torchtv.IADM, torchtv.FTVCS])
def test_stable_steps_never_pass_the_limit(kind, tmp_path):
    A = build("raw gaussian")
    x = scene(*A.shape)
    f, limit = A(x), 2 / np.linalg.norm(matrix_of(A), 2) ** 2
    free, stable = (
        torchtv.Unrolled(kind(automatic=False), 20, stable=flag) for flag in (False, True)
    )
    assert_close(stable(f, A), free(f, A))
    for net in (free, stable):
        nn.init.constant_(net.log_gain["tau"], 50.0)
    assert stable.schedule(f, A)["tau"].max() < limit * (1 + 1e-9)
    assert distance(stable(f, A), x) < 1 < distance(free(f, A), x)
    torchtv.save(stable, tmp_path / "net.safetensors")
    assert torch.equal(torchtv.load(tmp_path / "net.safetensors")(f, A), stable(f, A))
    for source in (free, stable):
        other = torchtv.Unrolled(kind(), 20, stable=not source.stable)
        other.load_state_dict(source.state_dict())
        assert torch.equal(other(f, A), source(f, A))
