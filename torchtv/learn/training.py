"""The training loop behind `torchtv train`, alone or as one of several ranks."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, distributed, nn

from torchtv._checks import check_choice, check_count, check_positive, check_ratio
from torchtv.learn.tasks import OPERATORS, Task, draw_task
from torchtv.learn.tvnet import TVNet, made_adaptive
from torchtv.learn.unrolled import Unrolled
from torchtv.metrics import psnr
from torchtv.solvers.admm import ADMM
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM

_SOLVERS = {"ftvcs": FTVCS, "iadm": IADM, "admm": ADMM}
_ERROR_FLOOR = 5e-5  # a mean square; without it, flat crops would dominate the logarithm
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.8  # of the run, at its end, over which the learning rate falls to zero
_VALIDATION_TASKS = 16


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

    def __post_init__(self) -> None:
        check_choice(self.model, "model", ("tvnet", "adaptive", *_SOLVERS))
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
            if self.model not in _SOLVERS:
                return TVNet(**depth, adaptive=self.model == "adaptive")
            return Unrolled(_SOLVERS[self.model](), *depth.values(), stable=not self.free_steps)

    def _continued(self, net: nn.Module) -> nn.Module:
        if isinstance(net, TVNet) and not net.adaptive and self.model == "adaptive":
            net = made_adaptive(net)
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
        self.rank, self.model = 0, self.net
        if distributed.is_initialized():
            self.rank = distributed.get_rank()
            self.model = nn.parallel.DistributedDataParallel(self.net)
        self.peak_rate = recipe.learning_rate or (3e-3 if isinstance(net, TVNet) else 0.1)
        # Muon's orthogonalised updates train small filter banks faster than Adam's do.
        matrices = [p for p in net.parameters() if p.ndim == 2 and min(p.shape) > 1]
        others = [p for p in net.parameters() if p.ndim != 2 or min(p.shape) == 1]
        self.optimizers: list[torch.optim.Optimizer] = [
            torch.optim.Adam(others, betas=(0.9, 0.99), foreach=True)
        ]
        if matrices:
            muon = torch.optim.Muon(matrices, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
            self.optimizers.append(muon)

    def step(self, images: Sequence[Tensor]) -> float:
        """Take one step and return its loss."""
        recipe, done = self.recipe, self.steps_done
        task = self._task(images, f"{recipe.seed} {self.rank} {done}")
        error = (self._predict(self.model, task) - task.x).abs().square().mean((-2, -1))
        loss = (error + _ERROR_FLOOR).log().mean()
        self.model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.net.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        ramp = min(1, (done + 1) / _WARM_UP_STEPS, (1 - done / recipe.steps) / _DECAY_SHARE)
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = self.peak_rate * ramp
            optimizer.step()
        self.steps_done += 1
        return loss.item()

    @torch.no_grad()
    def validate(self, images: Sequence[Tensor]) -> float:
        """The mean PSNR over a fixed set of problems."""
        tasks = (self._task(images, f"validation {index}") for index in range(_VALIDATION_TASKS))
        scores = [psnr(self._predict(self.net, task), task.x) for task in tasks]
        return float(torch.cat(scores).clamp_max(60).mean())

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

    def _task(self, images: Sequence[Tensor], seed: str) -> Task:
        recipe = self.recipe
        x, f, A, noise = draw_task(
            images,
            seed,
            batch_size=recipe.batch_size,
            crop=recipe.crop,
            kinds=recipe.operators,
            ratios=recipe.ratios,
            noise=recipe.noise,
            cut_tiles=isinstance(self.net, Unrolled) and not self.net.stable,
        )
        return Task(x.to(self.device), f.to(self.device), A.to(self.device), noise)

    def _predict(self, model: nn.Module, task: Task) -> Tensor:
        options = {"noise": task.noise} if isinstance(self.net, TVNet) else {}
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.recipe.bfloat16):
            return model(task.f, task.A, **options)
