"""Training without clean images (after Yaman et al., 2020)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtv.automatic.choosing_mu import coarse_measurements
from torchtv.common.tensors import divide
from torchtv.operators.masks import Weighted
from torchtv.problem.inputs import one_call
from torchtv.problem.model import Model
from torchtv.problem.problem import Problem


def held_out_loss(
    net: Callable[..., Tensor],
    f: Tensor,
    A: Any,
    *,
    share: float = 0.25,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Tensor:
    """How badly `net` predicts a random share of `f` from the rest: a mean square per sample.

    For random projections that is the image's mean squared error, up to a factor and the noise. The
    misfit of the readings that it was given is added, or nothing would keep it true to those. It
    needs noise that is independent between measurements.

    Args:
        net: called as `net(f, A, **options)`, with an A that lacks the held-out measurements.
        f: the measurements.
        A: their operator.
        share: what is held out; against a tenth, a quarter gains 0.15 dB on random projections.
            The few measurements that carry the coarse image never are. All coils lose the same
            points, and a scan of whole lines loses whole lines.
        generator: a CPU generator for the draw.
        options: such as `noise`.

    >>> A, net = operators.PartialDCT((16, 16), 0.5), torchtv.Unrolled(torchtv.IADM(), layers=3)
    >>> torchtv.held_out_loss(net, A(torch.rand(4, 16, 16)), A).log().mean().backward()
    """
    if not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1, such as 0.1, got {share!r}")
    with one_call(f):
        problem = Problem(f, A, Model())
        layout, operator = problem.layout, problem.A.operator
        with torch.no_grad():
            held = _held_out(problem, share, generator)
    f = layout.unpack_measurements(problem.f)
    error = operator(net(f * ~held, Weighted(operator, ~held), **options)) - f
    error = error * operator.measured(layout.example)
    squares, counts = (
        layout.pack_measurements(x).sum(-1) for x in ((error * error.conj()).real, held)
    )
    return divide(squares, counts.to(squares.dtype)).reshape(layout.batch)


def _held_out(problem: Problem, share: float, generator: torch.Generator | None) -> Tensor:
    """At least one measurement, or one line, of those that can be spared."""
    layout, operator = problem.layout, problem.A.operator
    spared = layout.unpack_measurements(coarse_measurements(problem))
    measured = operator.measured(layout.example).expand(spared.shape)
    draw = torch.rand(problem.f.shape[-1], generator=generator, device="cpu").to(spared.device)
    draw = layout.unpack_measurements(draw.expand(problem.f.shape))
    axes = range(-len(operator.measurement_shape or ()), 0)
    for axis in axes:  # a network should learn to fill the gaps that such scans have
        is_lines = (measured == measured.narrow(axis, 0, 1)).all() & ~measured.all()
        draw = torch.where(is_lines, draw.narrow(axis, 0, 1), draw)
    if operator.traits.receivers > 1:  # one coil's reading would give the others' away
        draw, spared = draw.narrow(axes[0], 0, 1), spared.any(axes[0], keepdim=True)
    draw = layout.pack_measurements(torch.where(measured & ~spared, draw, torch.inf))
    return layout.unpack_measurements(draw <= draw.amin(-1, keepdim=True).clamp(share, 1))
