"""A user's module in place of the prior's shrinkage."""

from torch import Tensor, nn

from torchtv.kernels.grid import without_wrap
from torchtv.problem.problem import Problem

_SHRINKAGE_HINT = (
    "shrinkage is called as shrinkage(v, threshold) on differences of shape {}, and must return "
    "that shape; for a denoiser of images, use torchtv.PlugAndPlay(denoiser)"
)


def with_shrinkage(problem: Problem, module: nn.Module) -> Problem:
    prior = problem.prior
    neumann = prior.fused and prior.grid.neumann

    def shrink(field: Tensor, threshold: Tensor) -> Tensor:
        counted = without_wrap(field) if neumann else field
        v = counted.transpose(0, 1).flatten(1, 2)
        try:
            w = module(v, threshold if prior.weight is None else threshold * prior.weight)
        except (TypeError, RuntimeError) as error:
            if type(error) not in (TypeError, RuntimeError):  # out of memory, or a signal
                raise
            hint = _SHRINKAGE_HINT.format(tuple(v.shape))
            raise type(error)(f"{error}. {hint}") from error
        if w.shape != v.shape:
            raise ValueError(
                f"shrinkage must return shape {tuple(v.shape)}, got {tuple(w.shape)}; "
                "it works on differences, and torchtv.PlugAndPlay takes a denoiser of images"
            )
        w = w.unflatten(1, (len(field), -1)).transpose(0, 1)
        return field - without_wrap(field - w) if neumann else w

    return problem.replace(prior=prior.with_shrinkage(shrink))
