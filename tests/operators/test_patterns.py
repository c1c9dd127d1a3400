"""Designed and learned patterns."""

import pytest
import torch
from reference import photograph

import torchtv
from torchtv import operators as ops
from torchtv.io.single_pixel import Camera


@pytest.mark.parametrize(("shape", "count"), [((8, 8), 1), ((5, 9), 20), ((4, 4), 40), ((1, 1), 2)])
def test_designed_patterns_are_signs_that_follow_their_seed(shape, count):
    patterns = ops.designed_patterns(shape, count, seed=3)
    assert patterns.shape == (count, shape[0] * shape[1]) and (patterns.abs() == 1).all()
    assert torch.equal(patterns, ops.designed_patterns(shape, count, seed=3))


@pytest.mark.parametrize("binary", [False, True])
def test_designed_patterns_beat_random_ones(binary):
    x, scores = photograph(64), []
    for signs in (ops.designed_patterns((16, 16), 40), torch.randn(40, 256).sign()):
        A = ops.Block((signs + 1) / 2 if binary else signs, x.shape, 16)
        with torch.no_grad():
            scores.append(torchtv.psnr(torchtv.Unrolled.pretrained()(A(x), A, noise=0), x))
    assert scores[0] > scores[1] + 1


@pytest.mark.parametrize("build", [ops.Dense, lambda M, shape: ops.Block(M, shape, 8)])
@pytest.mark.parametrize("binary", [False, True])
def test_gradients_reach_the_scores_and_stay_finite(build, binary):
    scores, x = torch.nn.Parameter(0.1 * ops.designed_patterns((8, 8), 20)), photograph(8)
    signs = ops.learned_patterns(scores)
    A = build((signs + 1) / 2 if binary else signs, x.shape)
    (torchtv.Unrolled.pretrained().train()(A(x), A, noise=0.01) - x).square().sum().backward()
    assert torch.equal(signs, scores.sign()) and scores.grad.isfinite().all() and scores.grad.any()


def test_patterns_come_back_from_their_pictures(tmp_path):
    on = ops.designed_patterns((6, 8), 12) > 0
    for k, pattern in enumerate(on):
        torchtv.io.write_image(tmp_path / f"{k}.png", pattern.view(6, 8))
    assert torch.equal(Camera(matrix=str(tmp_path))._shown, on.float())


@pytest.mark.parametrize("shape", [(8, 8), (7, 10)])
def test_colour_blocks_against_their_matrix(shape):
    M, x = torch.randn(20, 48).double(), torch.rand(2, 3, *shape).double()
    A = ops.Block(M, shape, block=4)
    assert torch.allclose(A(x)[:, :20], x[..., :4, :4].flatten(1) @ M.T)
    whole = A(torch.eye(x[0].numel()).double().view(-1, 3, *shape)).T
    f, damping = torch.randn_like(A(x)), torch.full((2, 1, 1, 1), 0.3).double()
    assert torch.allclose(A.adjoint(f).flatten(1), f @ whole)
    normal = whole.T @ whole + 0.3 * torch.eye(whole.shape[1])
    wanted = torch.linalg.solve(normal, (f @ whole + 0.3 * x.flatten(1)).T).T
    assert torch.allclose(A.data_step(f)(x, damping).flatten(1), wanted, atol=1e-6)
    for method in (torchtv.reconstruct, torchtv.Unrolled.pretrained()):
        assert (method(A(0 * x + 0.5), A, noise=0.001) - 0.5).abs().max() < 0.01
