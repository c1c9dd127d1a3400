import pytest
import torch
from reference import distance, leaf, minimiser, noisy, photograph, scene
from torch.testing import assert_close

import torchtv
from torchtv import TV, operators as ops


@pytest.mark.parametrize(
    "model",
    [
        {"regularizer": TV(boundary="neumann")},
        {"regularizer": TV(isotropic=False, axis_weights=(2, 1))},
        {"regularizer": TV(channels="coupled")},
        {"regularizer": TV(), "bounds": (0.3, 0.7)},
    ],
)
def test_denoise_has_the_minimisers_gradients(model):
    lead = (2,) if model["regularizer"].channels else ()
    y, weight = noisy(scene(*lead, 6, 7), 0.1), torch.rand(6, 7).double() + 0.2
    inputs, g = [leaf(x) for x in (y, 15.0, weight)], torch.randn_like(y)
    u = torchtv.denoise(inputs[0], mu=inputs[1], weight=inputs[2], tol=1e-7, **model)
    for index, gradient in enumerate(torch.autograd.grad(u, inputs, g)):
        step, losses = 1e-3 * inputs[index].detach() * torch.randn_like(gradient), []
        for sign in (1, -1):
            y, mu, weight = (
                x.detach() + (sign * step if k == index else 0) for k, x in enumerate(inputs)
            )
            exact = minimiser(y, ops.Identity((6, 7)), float(mu), weight=weight, **model)
            losses.append((exact * g).sum())
        error = (gradient * step).sum() - (losses[0] - losses[1]) / 2
        assert abs(error) < 0.02 * (gradient * step).norm()


def test_denoise_as_a_layer_by_default():
    x = torch.stack([photograph(32), torchtv.phantom(32), torch.zeros(32, 32)])
    y, weight = noisy(x, 0.1).requires_grad_(), (torch.rand(32, 32) + 0.5).requires_grad_()
    rough, fine = (
        torch.autograd.grad(
            (torchtv.denoise(y, mu=15, weight=weight, tol=tol) - x).square().sum(), (y, weight)
        )
        for tol in (None, 1e-6)
    )
    assert all(distance(a, b) < 0.15 for a, b in zip(rough, fine))
    zero = torch.zeros(32, 32, requires_grad=True)
    torchtv.denoise(y, mu=15, weight=zero).square().sum().backward()
    assert_close(y.grad, 2 * y.detach())
    assert (zero.grad.sum() < 0) and zero.grad.isfinite().all()
