"""What the releases computed and pickled. Never regenerate these files."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchtv

# The project's own file: modules, a solution and results, as users save them with torch.save.
RELEASED = Path(__file__).with_name("formats") / "pickles_30a290c.pt"


@pytest.fixture(scope="module")
def released():
    return torch.load(RELEASED, weights_only=False)


def test_pickled_solvers_and_operators_give_the_same_iterates(released):
    assert len(released["runs"]) > 30
    for model, f, A, weight, image in released["runs"]:
        assert_close(model(f, A, weight=weight), image, rtol=1e-8, atol=1e-9)


def test_pickled_solutions_and_functions_go_on(released):
    assert released["function"] is torchtv.reconstruct
    for f, A, solution in released["solutions"]:
        again = torchtv.reconstruct(f, A, mu=solution.mu, state=solution.state)
        assert torchtv.relative_error(again, solution.image) < 0.01


@pytest.fixture(scope="module")
def second():
    return torch.load(RELEASED.with_stem("pickles_4a7f0c0"), weights_only=False)


def test_the_second_releases_pickles_give_the_same_iterates(second):
    assert len(second["runs"]) > 100
    for model, f, A, weight, image in second["runs"]:
        assert_close(model(f, A, weight=weight), image, rtol=1e-8, atol=1e-9)
    for net, f, A, image in second["networks"]:
        assert_close(net(f, A, noise=0.01), image)


def test_the_second_releases_states_go_on_exactly(second):
    for solver, f, A, solution, image in second["solutions"]:
        again = getattr(solver, "solve", solver)(f, A, state=solution.state)
        assert_close(again.image, image, rtol=1e-8, atol=1e-9)


@pytest.fixture(scope="module")
def third():
    return torch.load(RELEASED.with_stem("pickles_26ae753"), weights_only=False)


@torch.no_grad()
def test_the_third_releases_pickles_give_the_same_iterates(third):
    assert len(third["runs"]) > 100
    for model, f, A, options, image in third["runs"]:
        # An automatic network takes the image's mean phase off, which noise moves from zero.
        turned = getattr(model, "automatic", False) and image.is_complex()
        assert_close(model(f, A, **options), image, rtol=1e-8, atol=1e-3 if turned else 1e-9)


def test_the_third_releases_states_go_on_exactly(third):
    test_the_second_releases_states_go_on_exactly(third)
    f, A, solution = third["denoised"]
    again = torchtv.solve(f, A, mu=10, state=solution.state)
    assert_close(again.image, solution.image, rtol=0, atol=1e-3)


def test_released_classes_import_from_their_modules():
    from torchtv.operators.dct import PartialDCT

    from torchtv.operators.base import Product

    assert PartialDCT is torchtv.operators.PartialDCT
    assert isinstance(PartialDCT((4, 4), 1.0).H @ PartialDCT((4, 4), 1.0), Product)
