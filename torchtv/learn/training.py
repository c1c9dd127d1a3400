"""The training loop behind `torchtv train`, alone or as one of several ranks."""

import random
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributed, nn

from torchtv.automatic.reconstruction import reconstruct, solve
from torchtv.common.checks import check_choice, check_count, check_positive, check_ratio
from torchtv.common.tensors import generator
from torchtv.driver.solution import ConvergenceWarning
from torchtv.learn.base_values import STABLE
from torchtv.learn.self_supervised import held_out_loss
from torchtv.learn.tasks import OPERATORS, Task, draw_task
from torchtv.learn.tvnet import TVNet, made_adaptive
from torchtv.learn.unrolled import SOLVERS, Unrolled
from torchtv.regularizers.filters import Filters, cosine_filters

_ERROR_FLOOR = 5e-5  # a mean square; without it, flat crops would dominate the logarithm
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.8  # of the run, at its end, over which the learning rate falls to zero
_VALIDATION_TASKS = 16
#: Times the learning rate of the gains. Filters are a hundred times smaller than their logarithms.
_FILTER_RATE = 0.03
_SOLVE_ITERATIONS, _TRACKED_ITERATIONS = 16, 32  # a convex prior's; see `_Minimiser`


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
        check_count(self.steps, "steps")
        check_count(self.batch_size, "batch size")
        check_count(self.crop, "crop", minimum=8)
        check_positive(self.noise, "noise", or_zero=True)
        if self.learning_rate is not None:
            check_positive(self.learning_rate, "learning rate")
        for kind in self.operators:
            check_choice(kind, "operator", tuple(OPERATORS))
        for ratio in self.ratios:
            check_ratio(ratio)

    def new_network(self, start: nn.Module | None = None) -> nn.Module:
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


class Trainer:
    """Lowers the mean log squared error, which is to raise the mean PSNR."""

    def __init__(self, net: nn.Module, recipe: Recipe, device: torch.device) -> None:
        self.net, self.recipe, self.device = net.to(device), recipe, device
        self.steps_done = 0
        #: What maps f and A to images; `model` is the same, for all ranks.
        self.solver = _Minimiser(net) if isinstance(net, Filters) else net
        self.rank, self.model = 0, self.solver
        if distributed.is_initialized():
            self.rank = distributed.get_rank()
            self.model = nn.parallel.DistributedDataParallel(self.solver)
        priors = [part for part in net.modules() if isinstance(part, Filters)]
        for prior in priors:  # earlier releases' checkpoints lack it
            prior.zero_mean = True
        self.banks = [prior.kernels for prior in priors if not hasattr(prior, "layers")]
        usual = 3e-3 if isinstance(net, TVNet) else 0.03 if self.banks else 0.02 if priors else 0.1
        self.peak_rate = recipe.learning_rate or usual
        # Muon's orthogonalised updates train small filter banks faster than Adam's do.
        rest = [p for p in net.parameters() if not any(p is bank for bank in self.banks)]
        matrices = [p for p in rest if p.ndim == 2 and min(p.shape) > 1]
        others = [p for p in rest if p.ndim != 2 or min(p.shape) == 1]
        groups: list[dict[str, Any]] = [
            {"params": others},
            {"params": self.banks, "share": _FILTER_RATE},
        ]
        self.optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Adam([x for x in groups if x["params"]], betas=(0.9, 0.99), foreach=True)
        ]
        if matrices:
            muon = torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
            self.optimizers.append(muon)

    def step(self, examples: Sequence[Any]) -> float:
        """Take one step on images, or on measurements alone, and return its loss."""
        recipe, done = self.recipe, self.steps_done
        self.model.zero_grad()
        losses = []
        for task, source in self._tasks(examples, f"{recipe.seed} {self.rank} {done}"):
            losses.append((self._errors(self.model, task, source) + _floor(task)).log().mean())
            losses[-1].backward()
        nn.utils.clip_grad_norm_(self.net.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        ramp = min(1, (done + 1) / _WARM_UP_STEPS, (1 - done / recipe.steps) / _DECAY_SHARE)
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self.peak_rate * ramp * group.get("share", 1)
            optimizer.step()
        self.steps_done += 1
        return float(torch.stack(losses).detach().mean())

    @torch.no_grad()
    def validate(self, examples: Sequence[Any]) -> float:
        """The mean PSNR over a fixed set of problems, or that of the held-out measurements."""
        seeds = (f"validation {index}" for index in range(_VALIDATION_TASKS))
        errors = [
            self._errors(self.solver, *x) for seed in seeds for x in self._tasks(examples, seed)
        ]
        return float((-10 * torch.cat(errors).log10()).clamp_max(60).mean())

    def optimizer_state(self) -> dict[str, Tensor]:
        return {
            f"{which}.{index}.{name}": value
            for which, optimizer in enumerate(self.optimizers)
            for index, entries in optimizer.state_dict()["state"].items()
            for name, value in entries.items()
        }

    def resume(self, steps_done: int, tensors: dict[str, Tensor]) -> None:
        states = [optimizer.state_dict() for optimizer in self.optimizers]
        for key, value in tensors.items():
            which, index, name = key.split(".")
            states[int(which)]["state"].setdefault(int(index), {})[name] = value
        for optimizer, state in zip(self.optimizers, states):
            optimizer.load_state_dict(state)
        self.steps_done = steps_done

    def _tasks(self, examples: Sequence[Any], seed: str) -> list[tuple[Task, torch.Generator]]:
        """Each file of measurements has its own operator, so each is a task."""
        recipe, dice = self.recipe, random.Random(seed)
        source = generator(dice.getrandbits(31))
        if not getattr(examples, "are_images", True):
            files = [dice.choice(examples) for _ in range(recipe.batch_size)]
            return [
                (Task(None, x.f.to(self.device), x.A.to(self.device), x.noise), source)
                for x in files
            ]
        x, f, A, noise = draw_task(
            examples,
            seed,
            batch_size=recipe.batch_size,
            crop=recipe.crop,
            kinds=recipe.operators,
            ratios=recipe.ratios,
            noise=recipe.noise,
            cut_tiles=isinstance(self.net, Unrolled) and not self.net.stable,
        )
        assert x is not None
        return [(Task(x.to(self.device), f.to(self.device), A.to(self.device), noise), source)]

    def _errors(self, model: nn.Module, task: Task, source: torch.Generator) -> Tensor:
        takes_noise = not isinstance(self.net, Unrolled) or self.net.automatic
        options: dict[str, Any] = {"noise": task.noise} if takes_noise else {}
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.recipe.bfloat16):
            if task.x is None:
                return held_out_loss(model, task.f, task.A, generator=source, **options).flatten()
            return (model(task.f, task.A, **options) - task.x).abs().square().mean((-2, -1))


def _floor(task: Task) -> Tensor | float:
    """Measurements come in any units, so theirs is relative."""
    return _ERROR_FLOOR * (task.f.abs().square().mean() + 1e-30 if task.x is None else 1)


class _Minimiser(nn.Module):
    """Reconstructs with a prior. Gradients pass through a few iterations near the minimiser."""

    def __init__(self, prior: Filters) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, f: Tensor, A: Any, noise: float | None) -> Tensor:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            near = solve(f, A, noise=noise, regularizer=self.prior, max_iter=_SOLVE_ITERATIONS)
        steps: dict[str, Any] = {"state": near.state, "tol": 0, "max_iter": _TRACKED_ITERATIONS}
        return reconstruct(f, A, noise=noise, regularizer=self.prior, **steps)
