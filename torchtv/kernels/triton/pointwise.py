"""Gathers and blends, each in one launch."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchtv.kernels.pointwise import planes_to_blend
from torchtv.kernels.triton.launch import BLOCK, blocks, launch
from torchtv.kernels.triton.stencil import locate


def take(x: Tensor, index: Tensor, shape: tuple[int, ...]) -> Any:
    if index.dtype is not torch.int32 or x.is_complex():
        return NotImplemented
    *lead, length = x.shape
    out, count = x.new_empty(*lead, *shape), index.numel()
    launch(
        _gather, x.numel() // length * blocks(count), [x, index], [out], length, count, BLOCK=BLOCK
    )
    return out


@triton.jit
def _gather(x, index, out, length, count, BLOCK: tl.constexpr):
    row, start, i, live = locate(1, count, BLOCK)
    tl.store(out + start + i, tl.load(x + row * length + tl.load(index + i, live, 0), live), live)


def blend(x: Tensor, target: Tensor, eigenvalues: Tensor | None, damping: Tensor) -> Any:
    if not (planes := planes_to_blend(x, target, eigenvalues, damping)):
        return NotImplemented
    out, size = x.new_empty(*x.shape), x.numel() // planes * (1 + x.is_complex())
    launch(
        _blend, planes * blocks(size), [x, target, eigenvalues, damping], [out], size, BLOCK=BLOCK
    )
    return out


@triton.jit
def _blend(x, target, eigenvalues, damping, out, size, BLOCK: tl.constexpr):
    """With eigenvalues, the entries are complex."""
    plane, start, i, live = locate(1, size, BLOCK)
    here = tl.load(x + start + i, live, 0)
    value = tl.full(i.shape, 1, here.dtype)
    if eigenvalues is not None:
        value = tl.load(eigenvalues + i // 2, live, 0)
    amount = value / tl.where(value > 0, value + tl.load(damping + plane), 1)
    tl.store(out + start + i, here + amount * (tl.load(target + start + i, live, 0) - here), live)


def relax(u: Tensor, reflected: Tensor, z: Tensor, rho: float) -> Any:
    if not (reflected.is_contiguous() and z.shape == u.shape == reflected.shape):
        return NotImplemented
    step, size = u.new_empty(*u.shape), u.numel() // len(u)
    launch(_relax, len(u) * blocks(size), [u, z], [reflected, step], size, RHO=rho, BLOCK=BLOCK)
    return reflected, step


@triton.jit
def _relax(u, z, v, step, size, RHO: tl.constexpr, BLOCK: tl.constexpr):
    _, start, i, live = locate(1, size, BLOCK)
    here = tl.load(u + start + i, live, 0)
    moved = tl.load(z + start + i, live, 0) - here
    tl.store(step + start + i, moved, live)
    tl.store(v + start + i, here + (here - tl.load(v + start + i, live, 0)) + RHO * moved, live)


def dual_step(ahead: Tensor, gradient: Tensor, eta: Tensor, *numbers: Any) -> Any:
    (*scalars, rho), size = numbers, ahead.numel() // len(ahead)
    alike = ahead.shape == gradient.shape == eta.shape
    if not alike or any(x.numel() != len(ahead) for x in scalars):
        return NotImplemented
    inputs, outputs = [ahead, gradient, eta, *scalars], [x.new_empty(*x.shape) for x in (eta, eta)]
    launch(_dual_step, len(ahead) * blocks(size), inputs, outputs, size, RHO=rho, BLOCK=BLOCK)
    return tuple(outputs)


@triton.jit
def _dual_step(
    ahead,
    gradient,
    eta,
    tau,
    over_mu,
    response,
    z,
    new,
    size,
    RHO: tl.constexpr,
    BLOCK: tl.constexpr,
):
    sample, start, i, live = locate(1, size, BLOCK)
    old = tl.load(eta + start + i, live, 0)
    move = tl.load(gradient + start + i, live, 0) - tl.load(over_mu + sample) * old
    move *= tl.load(response + sample)
    tl.store(z + start + i, tl.load(ahead + start + i, live, 0) - move, live)
    tl.store(new + start + i, old + RHO * move / tl.load(tau + sample), live)
