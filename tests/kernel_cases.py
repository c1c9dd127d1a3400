"""Calls of every primitive on odd shapes, with gradients where it has them, for any back end."""

import itertools
import math

import torch

from torchtv import operators as ops
from torchtv.kernels import (
    filtering,
    gating,
    norms,
    pointwise,
    prox,
    sampling,
    second_order,
    splitting,
)
from torchtv.kernels.grid import ENTRIES, Grid

MODELS = {  # planes, axes, isotropic, coupled
    "signal": (1, 1, True, True),
    "grey": (1, 2, True, True),
    "complex": (2, 2, True, True),
    "colour volume": (3, 3, True, True),
    "anisotropic, apart": (2, 3, False, False),
}


def with_gradients(results, inputs, scale=1):
    inputs = [x for x in inputs if x is not None]
    seeds = [(x.detach() / scale).cos() for x in results]
    return *results, *torch.autograd.grad(results, inputs, seeds)


def stencils(model, size, neumann, weighted, **like):
    planes, axes, isotropic, coupled = MODELS[model]
    shape = (size[2:], size[::2], size)[axes - 1]
    grid = Grid((1.0, 0.5, 2.0)[:axes], isotropic, neumann, coupled)
    u, field = torch.randn(2, planes, *shape, **like), torch.randn(axes, 2, planes, *shape, **like)
    weight = torch.randn(2, 1, *shape, **like).relu() if weighted else None
    a, b = 0.3 + torch.rand(2, 2, *[1] * (axes + 1), **like)
    lam, bounds = grid.project(field, weight), (-0.5, None) if weighted else None

    def steps():
        inputs = [x if x is None else x.clone().requires_grad_() for x in (u, field, a, b, weight)]
        v, target, old_beta, beta, radius = inputs
        target = splitting.w_step(grid, v, target, old_beta, beta, radius, 1.8)
        v = splitting.u_step(grid, target, v, beta)
        return with_gradients([v, splitting.w_step(grid, v, None, None, beta, radius, 1.0)], inputs)

    return [
        steps,
        lambda: (splitting.differences(grid, u), splitting.adjoint_differences(grid, field)),
        lambda: prox.prox(grid, u, lam, a, 2, weight, bounds),
        lambda: prox.prox(grid, u, lam, a, 2, weight, bounds, u.flip(0), b),
        lambda: (
            *norms.averages(grid, u, field, u.flip(0), a, weight, weight),
            norms.mean_root(grid, u, a),
        ),
        lambda: pointwise.relax(u, field[0].clone(), u.flip(0), 1.7),
        lambda: pointwise.dual_step(u, field[0], u.flip(0), a, b, a * b, 1.7),
        lambda: pointwise.dual_ascent(u, field[0], u, *[field[0, ..., :2]] * 3, a, b, a * b, 1.7),
    ]


def entries(size, **like):
    u, target, a = (
        torch.randn(2, 3, size, **like),
        torch.randn(1, 2, 3, size, **like),
        torch.rand(2, 1, 1, **like),
    )

    def call():
        inputs = [x.clone().requires_grad_() for x in (u, target, a, a + 1)]
        return with_gradients([splitting.w_step(ENTRIES, *inputs, None, 1.0)], inputs)

    return [call]


def banks(size, weighted, **like):
    """`weighted` also stands for a lag, two parts and a multiplier."""
    shape, count, parts, channels = size[::2], size[1] + 2, 1 + weighted, size[1] + 1
    kernels = torch.randn(count, min(shape[0], 4), min(shape[1], 7), **like)
    lag, side = (min(kernels.shape[1:]) - 1) // 2 * weighted, min(*shape, 2 + weighted)
    x, target = torch.randn(2, parts, *shape, **like), torch.randn(2, parts, count, *shape, **like)
    a, b = 0.3 + torch.rand(2, 2, 1, 1, **like)
    radius = torch.randn(2, 1, math.prod(shape), **like).relu() if weighted else None
    sizes = (channels, count), (2, channels, 10), (channels, channels), (count, channels), (count,)
    gate = [torch.randn(x, **like) / 3 for x in sizes]
    numbers = 0.3 + torch.rand(2, 2, count, 1, 1, **like)
    square = torch.randn(count, side, side, **like) / side

    def filters():
        u, bank = x[:, 0].clone().requires_grad_(), kernels.clone().requires_grad_()
        v = filtering.convolve(u, bank, lag)
        return with_gradients([v, filtering.correlate(v, bank, lag) / bank.numel()], [u, bank])

    def shrunk():
        old = (target[:, 0], a) if weighted else (None, None)
        new = filtering.w_step(x[:, 0], kernels, lag, *old, b, radius, 1.8 if weighted else 1.0)
        reviewed = x[:, 0], kernels, lag, target[:, 0]
        return *new, filtering.residual(*reviewed), filtering.gaps(*reviewed, b, radius)

    def gated(u, bank):
        old = (target, a.flatten()) if weighted else (None, None)
        inputs = [
            y if y is None else y.clone().requires_grad_() for y in (u, bank, *old, *numbers, *gate)
        ]
        return with_gradients([gating.w_step(*inputs[:6], side, *inputs[6:])], inputs)

    return [filters, shrunk, lambda: gated(x, square), lambda: gated(target.flip(0), None)]


def other_priors(size, neumann, weighted, **like):
    shape, model = (
        size[::2],
        second_order.SecondOrder(Grid((1.0, 1.0), True, neumann, weighted), 1.5),
    )
    x, target = torch.randn(3, 2, 2, *shape, **like), torch.randn(5, 2, 2, *shape, **like)
    weight = torch.randn(2, 1, *shape, **like).relu() if weighted else None
    a, b = 0.3 + torch.rand(2, 2, 1, 1, 1, **like)
    sizes, bounds = torch.rand(4, 2, 1, 1, 1, **like) / 10, (-0.5, 1.0) if weighted else None
    return [
        *banks(size, weighted, **like),
        lambda: [second_order.w_step(model, x, target, a, b, weight, 1.8)],
        lambda: [second_order.u_step(model, target, x[0], a), second_order.responses(model, x)],
        lambda: second_order.denoising_steps(model, x[1], x, target, a, sizes, 2, bounds),
        lambda: [second_order.mean_gap(model, x, target, a, weight)],
    ]


def transforms(shape, batch, **like):
    x, damping = torch.randn(*batch, *shape, **like), torch.rand(*batch, *[1] * len(shape), **like)
    ndim, angles = len(shape), torch.arange(3).double() * math.pi / 2.3 + 0.1
    mask = torch.rand(*batch, *shape) < 0.5
    coils = torch.randn(3, *shape, dtype=torch.complex128)
    kinds = [
        ops.PartialDCT(shape, 0.5),
        ops.Blur(torch.rand([1] * (ndim - 1) + [2]), shape),
        ops.Identity(shape),
        ops.Fourier(mask, coils=coils, ndim=ndim),
    ]
    distances = {"source_distance": 1.5 * max(shape), "detector_distance": 9, "spacing": 0.8}
    if ndim == 2 and shape[0] > 1:
        kinds.append(ops.Radon(shape, angles + torch.rand(*batch, 1), shape[0], 1.3))
        kinds.append(ops.FanBeam(shape, angles, shape[1] + 3, **distances))
    if ndim == 3:
        kinds.append(ops.ConeBeam(shape, angles, (shape[0] + 2, 9), **distances))

    def uses(A):
        y, epsilon = x.clone().requires_grad_(), damping.clone().requires_grad_()
        f = A(x)
        step = A.data_step(f) or (lambda v, damping: v * damping)
        tracked = [A.adjoint(A(y)), step(y.flip(-1), epsilon)]
        # A projector's sums grow with the side, and their cosine would magnify their rounding.
        derivatives = with_gradients(tracked, [y, epsilon], max(shape))
        return f, A.gram(x), step(x.flip(-1), damping), *derivatives

    z = torch.complex(x, x.flip(-1))
    return [
        *[lambda A=A: uses(A.to(x.device)) for A in kinds],
        lambda: [pointwise.join_complex(pointwise.split_complex(z.conj(), ndim), ndim)],
        lambda: [sampling.apply_mask(x.masked_fill(~mask.to(x.device), torch.nan), mask.to(x))],
    ]


def every_kernel(**like):
    """One call of each variant that a GPU has."""
    flags = itertools.cycle([(False, False), (True, True)])
    calls = [x for model in MODELS for x in stencils(model, (3, 2, 7), *next(flags), **like)]
    calls += stencils("grey", (35, 1, 33), False, True, **like)[::2] + entries(1030, **like)
    calls += banks((23, 1, 25), False, **like) + banks((4, 22, 7), True, **like)[:3]
    x = torch.randn(3, 16, 32, **like)
    calls.append(lambda: [ops.Hadamard((16, 32)).to(x.device).gram(x)])
    return calls + transforms((5, 7), (2,), **like) + transforms((3, 4, 5), (), **like)


def assert_agree(found, expected, dtype):
    tolerance = 300 * torch.finfo(dtype).eps
    for x, y in zip(found, expected, strict=True):
        torch.testing.assert_close(x, y, rtol=0, atol=tolerance * max(1, y.abs().max().item()))
