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


def dual_ascent(ahead: Tensor, move: Tensor, Atq: Tensor, q: Tensor, *others: Any) -> Any:
    (delta, residual, *scalars, rho), samples = others, len(ahead)
    alike = len({(x.shape, x.dtype) for x in (q, delta, residual)}) == 1
    if not (alike and ahead.shape == move.shape == Atq.shape) or any(
        x.numel() != samples for x in scalars
    ):
        return NotImplemented
    sizes = ahead.numel() // samples, q.numel() // samples * (1 + q.is_complex())
    count = blocks(max(sizes))
    sums = ahead.new_empty(samples, count, 3)
    launch(_products, samples * count, [move, delta, residual], [sums], *sizes, BLOCK=BLOCK)
    inputs = [ahead, move, Atq, q, delta, sums.sum(1), *scalars]
    outputs = [x.new_empty(*x.shape) for x in (ahead, q, Atq, scalars[-1])]
    tiny = torch.finfo(ahead.dtype).tiny ** 0.5
    launch(_ascend, samples * count, inputs, outputs, *sizes, RHO=rho, TINY=tiny, BLOCK=BLOCK)
    return tuple(outputs)


@triton.jit
def _products(move, delta, residual, sums, pixels, readings, BLOCK: tl.constexpr):
    sample, _, i, _ = locate(1, tl.maximum(pixels, readings), BLOCK)
    moved = tl.load(move + sample * pixels + i, i < pixels, 0)
    at, own = sample * readings + i, sums + 3 * tl.program_id(0).to(tl.int64)
    step = tl.load(delta + at, i < readings, 0)
    tl.store(own, tl.sum(moved * moved))
    tl.store(own + 1, tl.sum(step * step))
    tl.store(own + 2, tl.sum(step * tl.load(residual + at, i < readings, 0)))


@triton.jit
def _ascend(
    ahead,
    move,
    Atq,
    q,
    delta,
    sums,
    damping,
    tau,
    share,
    z,
    new_q,
    new_Atq,
    new_share,
    pixels,
    readings,
    RHO: tl.constexpr,
    TINY: tl.constexpr,
    BLOCK: tl.constexpr,
):
    sample, _, i, _ = locate(1, tl.maximum(pixels, readings), BLOCK)
    own, tiny = sums + 3 * sample, tl.full((), TINY, z.dtype.element_ty)
    curvature = tl.load(own) + tl.load(damping + sample) * tl.load(own + 1)
    taken = tl.minimum(tl.load(share + sample), (tl.load(own + 2) + tiny) / (curvature + tiny))
    tl.store(new_share + sample + i, taken, i == 0)
    rate, at, live = RHO * taken / tl.load(tau + sample), sample * pixels + i, i < pixels
    moved = tl.load(move + at, live, 0)
    tl.store(z + at, tl.load(ahead + at, live, 0) - taken * moved, live)
    tl.store(new_Atq + at, tl.load(Atq + at, live, 0) + rate * moved, live)
    at, live = sample * readings + i, i < readings
    tl.store(new_q + at, tl.load(q + at, live, 0) + rate * tl.load(delta + at, live, 0), live)


def walsh_stage(factor: Tensor, stride: int, x: Tensor) -> Any:
    out, size = x.new_empty(*x.shape), len(factor)
    lines, rows = x.numel() // size, BLOCK // size
    constants = {"BITS": size.bit_length() - 1, "ROWS": rows}
    launch(_butterflies, blocks(lines, rows), [x], [out], lines, stride, **constants)
    return out


@triton.jit
def _butterflies(x, out, lines, stride, BITS: tl.constexpr, ROWS: tl.constexpr):
    """In Good's form, whose rounds are all alike. No matrix product means no TF32."""
    line = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    at = ((line // stride << BITS) + tl.arange(0, 1 << BITS)[None, :]) * stride + line % stride
    tile = tl.load(x + at, line < lines, 0)
    for _ in tl.static_range(BITS):
        even, odd = tl.split(tl.reshape(tile, (ROWS, 1 << (BITS - 1), 2)))
        tile = tl.reshape(tl.permute(tl.join(even + odd, even - odd), 0, 2, 1), (ROWS, 1 << BITS))
    tl.store(out + at, tile, line < lines)
