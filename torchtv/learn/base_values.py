"""A solver's plain numbers as tensors, so that the `state_dict` of a network can carry them."""

import copy
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchtv.driver.solver import Solver
from torchtv.problem.model import PLAIN_TV
from torchtv.regularizers.tv import TV

_VERSION = 1
_NAMES = ("mu", "beta", "tau")
_KINDS = ("FTVCS", "IADM", "ADMM")
PREFIX = "base."
#: Present if the gains of τ pass through a sigmoid.
STABLE = PREFIX + "stable"


def describe(solver: Solver) -> dict[str, Tensor]:
    """None is an empty tensor. Values that are tensors are in the `state_dict` already."""
    values = {
        k: v for k, v in solver.config().items() if k in _NAMES and not isinstance(v, Tensor | str)
    }
    values["model"] = _model(solver)
    return {
        PREFIX + name: torch.tensor(
            () if value is None else value, dtype=torch.float64, device="cpu"
        )
        for name, value in values.items()
    }


def restored(solver: Solver, entries: dict[str, Tensor]) -> Solver:
    """`solver` with the described values. Dictionaries of release 30a290c have none."""
    if (model := entries.get("model")) is not None:
        ours, theirs = torch.tensor(_model(solver), dtype=torch.float64), model.cpu().double()
        if round(float(theirs[0])) > _VERSION:
            raise ValueError("this state_dict comes from a later release; upgrade torchtv")
        if ours.shape == theirs.shape:  # a moving average makes NaN of an infinite bound
            theirs = torch.where(theirs.isnan() & ours.isinf(), ours, theirs)
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, rtol=1e-3):
            warnings.warn(
                "this state_dict was trained with another solver, TV, bounds or fidelity; build "
                "the network as it was then, or use torchtv.save and torchtv.load",
                stacklevel=2,
            )
            return solver
    changes: dict[str, Any] = {}
    for name, own in solver.config().items():
        if name in entries and not isinstance(own, Tensor | str):
            value: Any = entries[name].tolist()
            value = tuple(value) or None if isinstance(value, list) else value
            changes |= {} if value == own else {name: value}
    if changes:
        solver = copy.copy(solver)  # others may hold it too
        vars(solver).update(changes)
    return solver


def _model(solver: Solver) -> tuple[float, ...]:
    model = solver.model
    tv = model.regularizer if isinstance(model.regularizer, TV) else PLAIN_TV
    bases = [kind.__name__ for kind in type(solver).__mro__]
    kind = next((index for index, name in enumerate(_KINDS) if name in bases), -1)
    lower, upper = model.bounds or (None, None)
    return (
        *(_VERSION, kind, tv.isotropic, tv.boundary == "neumann", model.fidelity == "l1"),
        (None, "apart", "coupled").index(tv.channels),
        *(-math.inf if lower is None else lower, math.inf if upper is None else upper),
        *(tv.axis_weights if isinstance(tv.axis_weights, tuple) else ()),
    )
