"""One step of training, and a validation, on all ranks together."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, distributed, nn

from torchtv.common.tensors import Number, or_one, pad_dims
from torchtv.driver.solution import ConvergenceWarning
from torchtv.instruments.sample import Sample
from torchtv.metrics import psnr
from torchtv.operators.wrappers.foreign import OperatorLike
from torchtv.regularizers.base import Regularizer
from torchtv.solvers.reconstruction import SolveOptions, reconstruct, solve
from torchtv.training.calling import evaluating, told_noise
from torchtv.training.losses import held_out_loss
from torchtv.training.optimizers import Optimizers

Loss = Callable[[Tensor, Tensor], Tensor]

_ERROR_FLOOR = 5e-5  # a mean square; without it, flat crops would dominate the logarithm
_BEST_SCORE = 60  # dB, so that one exact image cannot decide a mean
_SOLVE_ITERATIONS, _TRACKED_ITERATIONS = 16, 32  # a convex prior's; see `_Minimiser`


class Trainer:
    """By default it lowers the mean log squared error, which is to raise the mean PSNR."""

    def __init__(
        self,
        net: nn.Module,
        optimizers: Optimizers,
        steps: int,
        loss: Loss | None,
        bfloat16: bool,
        device: torch.device,
    ) -> None:
        self.net, self.optimizers, self.steps, self.loss = net, optimizers, steps, loss
        self.bfloat16, self.device, self.steps_done = bfloat16, device, 0
        #: What maps f and A to images in a step; `solver` does so without waiting for other ranks.
        self.model = self.solver = _Minimiser(net) if isinstance(net, Regularizer) else net
        if isinstance(net, nn.parallel.DistributedDataParallel):
            self.solver = net.module
        self.ranks = distributed.get_world_size() if distributed.is_initialized() else 1
        self._share([*net.parameters(), *net.buffers()])

    def step(self, batch: Sequence[Sample]) -> float:
        """Take one step on the parts of a batch, and return its loss."""
        self.model.zero_grad()
        total = torch.zeros((), device=self.device)
        for part in batch:
            _check_finite(part, f"step {self.steps_done + 1}")
            with _training(self.model):
                (loss := self._losses(part.to(self.device)).mean()).backward()
            total += loss.detach() / len(batch)
        if self.ranks > 1:
            total = self._averaged(total)
        if not nn.utils.clip_grad_norm_(self.net.parameters(), 1.0).isfinite():
            names = ", ".join(name for part in batch for name in part.name if name)
            raise RuntimeError(
                f"the gradient of step {self.steps_done + 1} is not finite, on "
                f"{names or 'its batch'}; check the loss, or lower the learning rate"
            )
        self.optimizers.step(self.steps_done, self.steps)
        self.steps_done += 1
        return float(total)

    @torch.no_grad()
    def validate(self, batches: Iterable[Sample], count: int | None) -> float:
        """The mean PSNR, or that of the held-out readings, of each rank's first `count` samples."""
        self._share(self.net.buffers())
        scores = [torch.zeros(0, device=self.device)]
        with evaluating(self.solver):
            for batch in batches:
                _check_finite(batch, "the validation")
                scores.append(self._scores(batch.to(self.device)).clamp_max(_BEST_SCORE))
        kept = torch.cat(scores)[:count]
        sums = torch.stack([kept.nansum(), (~kept.isnan()).sum()])
        if self.ranks > 1:
            distributed.all_reduce(sums)
        if not sums[1]:
            raise ValueError("the validation gives no batches; pass one that can start again")
        return float(sums[0] / sums[1])

    def any_rank(self, wish: bool) -> bool:
        if self.ranks == 1:
            return wish
        distributed.all_reduce(votes := torch.tensor(float(wish), device=self.device))
        return bool(votes)

    def _losses(self, batch: Sample) -> Tensor:
        if batch.x is None:
            return (self._held_out(self.model, batch) + _ERROR_FLOOR).log()
        u, x = self._images(self.model, batch), batch.x
        if self.loss is not None:
            return self.loss(u, x)
        peak = torch.as_tensor(or_one(x.abs().max()) if batch.peak is None else batch.peak)
        error = (u - x).abs().flatten(1) / pad_dims(peak.to(x.device), 1)
        return (error.square().mean(1) + _ERROR_FLOOR).log()

    def _scores(self, batch: Sample) -> Tensor:
        """A blank slice has none."""
        if batch.x is None:
            return -10 * self._held_out(self.solver, batch).log10()
        u, x = self._images(self.solver, batch).flatten(1), batch.x.flatten(1)
        return psnr(u, x, peak=batch.peak, ndim=1).masked_fill(~x.any(1), torch.nan)

    def _images(self, model: nn.Module, batch: Sample) -> Tensor:
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bfloat16):
            u = model(batch.f, batch.A, **told_noise(self.solver, batch.noise))
            return batch.like_reference(u)

    def _held_out(self, model: nn.Module, batch: Sample) -> Tensor:
        """In units of the measurements."""
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bfloat16):
            errors = held_out_loss(model, batch.f, batch.A, **told_noise(self.solver, batch.noise))
        return errors.flatten() / or_one(batch.f.abs().square().mean())

    def _share(self, tensors: Iterable[Tensor]) -> None:
        for x in tensors if self.ranks > 1 else ():
            distributed.broadcast(x.detach(), 0)

    def _averaged(self, loss: Tensor) -> Tensor:
        """And the gradients too. The ranks may use different weights, in any number of parts."""
        trained = [x for x in self.net.parameters() if x.requires_grad]
        grads = [torch.zeros_like(x) if x.grad is None else x.grad for x in trained]
        used = loss.new_tensor([x.grad is not None for x in trained])
        parts = [loss, used, *grads]
        distributed.all_reduce(flat := torch.cat([x.flatten() for x in parts]))
        loss, used, *grads = (flat / self.ranks).split([x.numel() for x in parts])
        for x, grad, is_used in zip(trained, grads, used.real.tolist()):
            grad = (grad if x.is_complex() else grad.real).to(x.dtype)
            x.grad = grad.view(x.shape) if is_used else None
        return loss.real[0]


@contextmanager
def _training(net: nn.Module) -> Iterator[None]:
    """A part whose parameters are all frozen keeps its mode, and so its batch statistics."""
    modes = {part: part.training for part in net.modules()}
    net.train()
    for part in modes:
        flags = [x.requires_grad for x in part.parameters()]
        for inner in part.modules() if flags and not any(flags) else ():
            inner.training = modes[inner]
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _check_finite(batch: Sample, when: str) -> None:
    for field, values in (("f", batch.f), ("x", batch.x)):
        if isinstance(values, Tensor) and not values.isfinite().all():
            k = int(values.isfinite().reshape(len(batch.name), -1).all(1).int().argmin())
            raise ValueError(
                f"sample {batch.name[k] or k} of {when} has NaN or infinity in {field}; mend or "
                "remove it"
            )


class _Minimiser(nn.Module):
    """Reconstructs with a prior. Gradients pass through a few iterations near the minimiser."""

    def __init__(self, prior: Regularizer) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, f: Tensor, A: OperatorLike, noise: Number | None = None) -> Tensor:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            near = solve(f, A, noise=noise, regularizer=self.prior, max_iter=_SOLVE_ITERATIONS)
        steps: SolveOptions = {"state": near.state, "tol": 0, "max_iter": _TRACKED_ITERATIONS}
        return reconstruct(f, A, noise=noise, **steps | {"regularizer": self.prior})
