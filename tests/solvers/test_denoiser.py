import pytest
import torch
from reference import distance, minimiser, scene
from torch.testing import assert_close

import torchtv
from torchtv import TV, operators as ops

MODELS = [
    ((9, 14), (), {"regularizer": TV()}),
    ((9, 14), (), {"regularizer": TV(boundary="neumann", isotropic=False), "bounds": (0.3, 0.7)}),
    ((9, 14), (3,), {"regularizer": TV(channels="coupled")}),
    ((1, 40), (), {"regularizer": TV(boundary="neumann")}),
    ((4, 5, 6), (), {"regularizer": TV(axis_weights=(0.3, 1, 1))}),
]


def noisy_scene(*shape):
    return scene(*shape) + 0.1 * torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("mu", [0.5, 10, 300])
@pytest.mark.parametrize(("shape", "lead", "model"), MODELS)
def test_it_reaches_the_minimiser(shape, lead, model, mu):
    y, A, weight = noisy_scene(*lead, *shape), ops.Identity(shape), torch.randn(shape).relu()
    best = minimiser(y, A, mu, weight=weight, **model)
    for tol, error in ((None, 2e-3), (1e-7, 1e-5)):
        found = torchtv.solve(y, A, mu=mu, weight=weight, tol=tol, **model)
        assert found.converged and distance(found.image, best) < error


def test_it_takes_complex_images():
    y, A = torch.complex(*noisy_scene(2, 7, 8)), ops.Identity((7, 8))
    best = minimiser(y, A, 8, complex=True)
    assert distance(torchtv.reconstruct(y, A, mu=8, tol=1e-7), best) < 1e-5


def test_it_needs_fewer_iterations_than_a_fixed_run():
    y, A = noisy_scene(48, 48), ops.Identity((48, 48))
    best, found = minimiser(y, A, 3), torchtv.solve(y, A, mu=3)
    fixed = torchtv.reconstruct(y, A, mu=3, tol=0, max_iter=3 * int(found.iterations))
    assert distance(found.image, best) < distance(fixed, best)


def test_a_warm_start_goes_on_and_follows_other_data():
    y, A = noisy_scene(32, 32), ops.Identity((32, 32))
    first = torchtv.solve(y, A, mu=2)
    assert torchtv.solve(y, A, mu=2, state=first.state).iterations < first.iterations
    best = torchtv.reconstruct(y.flip(0), A, mu=5, tol=1e-6)
    for state in (first.state, torchtv.solve(y, A, mu=2, tol=0, max_iter=3).state):
        assert distance(torchtv.reconstruct(y.flip(0), A, mu=5, state=state), best) < 2e-3


def test_each_sample_stops_by_itself():
    y, A, mu = noisy_scene(3, 24, 24), ops.Identity((24, 24)), torch.tensor([0.5, 5, 50])
    together = torchtv.solve(y, A, mu=mu)
    assert len(together.iterations.unique()) > 1
    for one, value, image in zip(y, mu, together.image):
        assert_close(torchtv.reconstruct(one, A, mu=value), image)


def test_gradients_through_its_steps_are_the_minimisers():
    y, A = noisy_scene(8, 9).requires_grad_(), ops.Identity((8, 9))
    g, options = torch.randn_like(y), {"mu": 10.0, "regularizer": TV(), "tol": 1e-7}
    [through] = torch.autograd.grad(torchtv.reconstruct(y, A, **options), y, g)
    [implicit] = torch.autograd.grad(torchtv.denoise(y, **options), y, g)
    assert distance(through, implicit) < 0.02


@pytest.mark.parametrize("lead", [(), (3,)])
@pytest.mark.parametrize("bounds", [None, (0.3, 0.6)])
def test_tgv_ends_where_admm_does(lead, bounds):
    y, A = noisy_scene(*lead, 13, 18), ops.Identity((13, 18))
    model = {"regularizer": torchtv.TGV(channels="coupled" if lead else None), "bounds": bounds}
    best = torchtv.ADMM(10, tol=1e-8, max_iter=20_000, **model).solve(y, A)
    for tol, error in ((None, 5e-3), (1e-6, 1e-4)):
        found = torchtv.solve(y, A, mu=10, tol=tol, **model)
        assert found.converged and distance(found.image, best.image) < error
        assert bounds is None or 0.3 <= found.image.min() <= found.image.max() <= 0.6
    assert_close(found.objective, best.objective, rtol=1e-3, atol=0)


def test_weighted_tgv_does_not_stop_while_its_field_drifts():
    """Scattered zeros in the weights leave v nearly free, so it settles long after u slows down."""
    y, A, weight = noisy_scene(13, 18), ops.Identity((13, 18)), torch.randn(13, 18).relu()
    best = torchtv.ADMM(10, tol=1e-6, max_iter=20_000, regularizer=torchtv.TGV())
    found = torchtv.reconstruct(y, A, mu=10, weight=weight, regularizer=torchtv.TGV())
    assert distance(found, best(y, A, weight=weight)) < 5e-3
