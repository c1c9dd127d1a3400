"""The options of `torchtv train`, and the network that they describe."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_choice, check_count
from torchtv.common.files import guarding_inputs
from torchtv.networks.saving import SHIPPED, load, load_named
from torchtv.networks.tvnet import TVNet, made_adaptive
from torchtv.networks.unrolled import SOLVERS, Unrolled
from torchtv.regularizers.filters import Filters, cosine_filters
from torchtv.regularizers.gated import GatedFilters

_SIDE = 5  # of the shipped filters


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a run's result."""

    model: str
    layers: int | None
    steps: int
    batch_size: int
    crop: int
    learning_rate: float | None
    operators: tuple[str, ...]
    ratios: tuple[float, float]
    noise: float
    bfloat16: bool
    seed: int
    #: The name of a shipped model, or a file, whose weights the run starts from.
    weights: str | None = None
    free_steps: bool = False
    #: The side of learned filters in place of TV.
    filters: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.model, "model", (*SHIPPED, *SOLVERS))
        check_count(1 if self.layers is None else self.layers, "layers")
        if self.filters is not None and self.model == "tvnet":
            raise ValueError("--model tvnet has its own filters; drop --filters")
        if self.free_steps and (self.filters or self.model not in SOLVERS):
            raise ValueError("--free-steps goes with --model iadm, ftvcs or admm, and no --filters")
        if self.model == "prior" and self.layers:
            raise ValueError("--model prior takes no --layers")

    def network(self, checkpoint: Path) -> nn.Module:
        if checkpoint.exists():
            with guarding_inputs():  # the run's own checkpoint is there to be replaced
                net = load(checkpoint)
        else:
            net = self._new_network(None if self.weights is None else load_named(self.weights))
        for part in net.modules():
            if isinstance(part, Filters):
                part.zero_mean = True  # or training would teach it to darken the image
        return net

    def _new_network(self, start: nn.Module | None) -> nn.Module:
        solver, _, gated = self.model.partition("-")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            if start is not None:
                return self._continued(start).train()
            if self.model == "prior":
                return Filters.for_photographs(cosine_filters(self.filters or _SIDE))
            if self.model == "tvnet":
                return TVNet(layers=self.layers or 13)
            if gated:
                return Unrolled.with_filters(
                    solver, self.layers or 14, self.filters or _SIDE, gated=True
                )
            if self.filters:
                return Unrolled.with_filters(solver, self.layers or 20, self.filters)
            return Unrolled(SOLVERS[solver](), self.layers or 10, stable=not self.free_steps)

    def _continued(self, net: nn.Module) -> nn.Module:
        if isinstance(net, Filters) and self.model == "prior":
            return net.requires_grad_()
        if not isinstance(net, TVNet | Unrolled):
            raise ValueError(
                f"--weights must hold a TVNet or an Unrolled, got {type(net).__name__}"
            )
        if isinstance(net, TVNet):
            net, kind = net if net.adaptive else made_adaptive(net), "tvnet"
        elif isinstance(prior := net.solver.regularizer, GatedFilters):
            kind = self.model if self.model.endswith("-general") else "iadm-general"
            net = _with_other_solver(net, kind.partition("-")[0], prior.size)
        else:
            kind = type(net.solver).__name__.lower()
        if kind != self.model or self.layers not in (None, net.layers):
            raise ValueError(
                f"{self.weights} is another network; "
                f"pass --model {kind} --layers {net.layers} to train it further"
            )
        return net


def _with_other_solver(net: Unrolled, solver: str, size: int) -> Unrolled:
    """IADM and FTVCS can go on from each other's weights. Only IADM has a row of `carry` for λ."""
    new = Unrolled.with_filters(solver, net.layers, size, gated=True)
    rows = min(len(net.carry), len(new.carry))
    weights: dict[str, Tensor] = dict(net.named_parameters())
    new.load_state_dict(weights | {"carry": torch.cat([net.carry[:rows], new.carry[rows:]])})
    return new
