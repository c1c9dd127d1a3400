"""The options of `torchtv train`, and the network that they describe."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from torchtv.common.checks import check_choice
from torchtv.files.access import guarding_inputs
from torchtv.files.networks import load, load_named
from torchtv.learn.base_values import STABLE
from torchtv.learn.tvnet import TVNet, made_adaptive
from torchtv.learn.unrolled import SOLVERS, Unrolled
from torchtv.regularizers.filters import Filters, cosine_filters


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
    #: The name of a shipped `TVNet`, or a file, whose weights the run starts from.
    weights: str | None = None
    free_steps: bool = False
    #: The side of learned filters in place of TV.
    filters: int | None = None
    gated: bool = False

    def __post_init__(self) -> None:
        check_choice(self.model, "model", ("tvnet", "adaptive", "prior", *SOLVERS))
        if self.filters is not None and self.model in ("tvnet", "adaptive"):
            raise ValueError("--filters goes with --model iadm, ftvcs, admm or prior")
        if self.gated and not (self.filters and self.model in ("iadm", "ftvcs")):
            raise ValueError("--gated goes with --filters, and --model iadm or ftvcs")
        if (self.filters and self.free_steps) or (self.model == "prior" and self.layers):
            raise ValueError("--filters takes no --free-steps, and --model prior no --layers")

    def network(self, checkpoint: Path) -> nn.Module:
        if checkpoint.exists():
            with guarding_inputs():  # the run's own checkpoint is there to be replaced
                net = load(checkpoint)
        else:
            net = self._new_network(None if self.weights is None else load_named(self.weights))
        for part in net.modules():
            if isinstance(part, Filters):
                part.zero_mean = True  # earlier releases' files lack it
        return net

    def _new_network(self, start: nn.Module | None) -> nn.Module:
        depth = {} if self.layers is None else {"layers": self.layers}
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            if start is not None:
                return self._continued(start).train()
            if self.model == "prior":
                return Filters.for_photographs(cosine_filters(self.filters or 5))
            if self.filters is not None:
                return Unrolled.with_filters(
                    self.model, **depth, size=self.filters, gated=self.gated
                )
            if self.model not in SOLVERS:
                return TVNet(**depth, adaptive=self.model == "adaptive")
            return Unrolled(SOLVERS[self.model](), *depth.values(), stable=not self.free_steps)

    def _continued(self, net: nn.Module) -> nn.Module:
        if isinstance(net, Filters) and self.model == "prior":
            return net.requires_grad_()
        if isinstance(net, TVNet) and not net.adaptive and self.model == "adaptive":
            net = made_adaptive(net)
        if self.gated and isinstance(net, Unrolled) and net.refine:  # the other method's will do
            new = Unrolled.with_filters(self.model, net.layers, self.filters or 5, gated=True)
            weights: dict[str, Tensor] = dict(net.named_parameters())
            rows = min(len(net.carry), len(new.carry))
            weights["carry"] = torch.cat([net.carry[:rows], new.carry[rows:]])
            new.load_state_dict(weights | {STABLE: torch.ones(())})
            net = new
        kind = type(net.solver if isinstance(net, Unrolled) else net).__name__.lower()
        kind = "adaptive" if getattr(net, "adaptive", False) else kind
        if not isinstance(net, TVNet | Unrolled):
            raise ValueError(
                f"--weights must hold a TVNet or an Unrolled, got {type(net).__name__}"
            )
        if kind != self.model or self.layers not in (None, net.layers):
            raise ValueError(
                f"{self.weights} is another network; "
                f"pass --model {kind} --layers {net.layers} to train it further"
            )
        return net
