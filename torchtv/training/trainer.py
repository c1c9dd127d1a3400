"""One step of training: the loss, the optimisers and the learning rate's course."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, distributed, nn

from torchtv.common.internals import unwrapped
from torchtv.driver.solution import ConvergenceWarning
from torchtv.instruments.sample import Sample
from torchtv.networks.tvnet import TVNet
from torchtv.networks.unrolled import Unrolled
from torchtv.regularizers.filters import Filters
from torchtv.solvers.reconstruction import reconstruct, solve
from torchtv.training.calling import evaluating, told_noise
from torchtv.training.losses import held_out_loss

_ERROR_FLOOR = 5e-5  # a mean square; without it, flat crops would dominate the logarithm
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.8  # of the run, at its end, over which the learning rate falls to zero
#: Times the learning rate of the gains. Filters are a hundred times smaller than their logarithms.
_FILTER_RATE = 0.03
_SOLVE_ITERATIONS, _TRACKED_ITERATIONS = 16, 32  # a convex prior's; see `_Minimiser`


class Trainer:
    """Lowers the mean log squared error, which is to raise the mean PSNR."""

    def __init__(
        self, net: nn.Module, steps: int, rate: float | None, bfloat16: bool, device: torch.device
    ) -> None:
        self.net, self.steps, self.bfloat16, self.device = net.to(device), steps, bfloat16, device
        self.steps_done = 0
        #: What maps f and A to images; `model` is the same, for all ranks.
        self.solver = self.model = _Minimiser(net) if isinstance(net, Filters) else net
        is_shared = isinstance(net, nn.parallel.DistributedDataParallel)
        if distributed.is_initialized() and not is_shared:
            self.model = nn.parallel.DistributedDataParallel(self.solver)
        self.solver = (
            cast(nn.Module, net.module) if is_shared else self.solver
        )  # one rank validates alone
        priors = [part for part in net.modules() if isinstance(part, Filters)]
        self.banks = [prior.kernels for prior in priors if prior.layer_count is None]
        usual = 0.03 if self.banks else 0.02 if priors else 0.1
        is_own = isinstance(bare := unwrapped(net), Filters | Unrolled)
        self.peak_rate = rate or (
            usual if is_own and not getattr(bare, "shrinkage", None) else 3e-3
        )
        # Muon's orthogonalised updates train our small filter banks faster than Adam's do.
        ours = [part for part in net.modules() if isinstance(part, TVNet | Unrolled)]
        own = {
            id(p) for part in ours for p in part.parameters() if p.ndim == 2 and min(p.shape) > 1
        }
        rest = [p for p in net.parameters() if not any(p is bank for bank in self.banks)]
        matrices, others = ([p for p in rest if (id(p) in own) == kind] for kind in (True, False))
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

    def step(self, batch: Sequence[Sample]) -> float:
        """Take one step on the parts of a batch, and return its loss."""
        done, losses = self.steps_done, []
        self.model.train().zero_grad()
        for part in batch:
            part = part.to(self.device)
            losses.append((self._errors(self.model, part) + _ERROR_FLOOR).log().mean())
            losses[-1].backward()
        nn.utils.clip_grad_norm_(self.net.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        ramp = min(1, (done + 1) / _WARM_UP_STEPS, (1 - done / self.steps) / _DECAY_SHARE)
        for optimizer in self.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = self.peak_rate * ramp * group.get("share", 1)
            optimizer.step()
        self.steps_done += 1
        return float(torch.stack(losses).detach().mean())

    @torch.no_grad()
    def validate(self, batches: Iterable[Sample]) -> float:
        """The mean PSNR, or that of the held-out measurements."""
        with evaluating(self.solver):
            errors = [self._errors(self.solver, batch.to(self.device)) for batch in batches]
        if not errors:
            raise ValueError("the validation gives no batches; pass one that can start again")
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

    def _errors(self, model: nn.Module, batch: Sample) -> Tensor:
        """Mean squares, in units of the peak or of the measurements."""
        (f, A, x), told = batch, told_noise(self.solver, batch.noise)
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bfloat16):
            if x is None:
                return held_out_loss(model, f, A, **told).flatten() / (
                    f.abs().square().mean() + 1e-30
                )
            u = batch.like_reference(model(f, A, **told))
        return (u - x).abs().square().flatten(1).mean(1) / batch.peak**2


class _Minimiser(nn.Module):
    """Reconstructs with a prior. Gradients pass through a few iterations near the minimiser."""

    def __init__(self, prior: Filters) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, f: Tensor, A: Any, noise: Any = None) -> Tensor:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            near = solve(f, A, noise=noise, regularizer=self.prior, max_iter=_SOLVE_ITERATIONS)
        steps: dict[str, Any] = {"state": near.state, "tol": 0, "max_iter": _TRACKED_ITERATIONS}
        return reconstruct(f, A, noise=noise, regularizer=self.prior, **steps)
