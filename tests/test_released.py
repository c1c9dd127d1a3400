"""What release 30a290c computed and pickled. Never regenerate these files."""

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


def test_a_released_iadm_state_with_its_differences_goes_on():
    A, solver = torchtv.operators.PartialDCT((6, 6), 0.5), torchtv.IADM(tol=0, max_iter=3)
    f = A(torch.rand(6, 6))
    state = solver.solve(f, A).state
    old = state._replace(iterates=state.iterates._replace(Du=state.iterates.lam))
    assert_close(solver.solve(f, A, state=old).image, torchtv.IADM(tol=0, max_iter=6)(f, A))
