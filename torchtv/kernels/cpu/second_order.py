"""TGV's steps for two-dimensional images."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchtv.common.fft import forward_fft, inverse_fft
from torchtv.kernels.cpu.runtime.launch import Kernel, threads_for
from torchtv.kernels.cpu.runtime.simd import (
    LANES,
    Constant,
    Reals,
    filled,
    inlined,
    load,
    minimum,
    rsqrt,
    share,
    store,
)
from torchtv.kernels.cpu.second_order_denoising import denoising_steps, geometry, mean_gap  # noqa: F401
from torchtv.kernels.cpu.second_order_stencil import adjoint_response, counted_entries, response
from torchtv.kernels.grid import TINY
from torchtv.kernels.second_order import STRETCH, SecondOrder

_H = STRETCH**2 / 2


def responses(model: SecondOrder, x: Tensor) -> Any:
    return w_step(model, x, None, None, None, None, 0.0)


def w_step(model: SecondOrder, x: Tensor, *arguments: Any) -> Any:
    if not model.suits_kernels:
        return NotImplemented
    (*inputs, relaxation), out = arguments, x.new_empty(5, *x.shape[1:])
    _shrink(threads_for(out.numel()), x, *inputs, out, relaxation, *geometry(model, x))
    return out


def u_step(model: SecondOrder, target: Tensor, z: Tensor, shift: Tensor) -> Any:
    if not model.suits_kernels:
        return NotImplemented
    right, shape, threads = (
        z.new_empty(3, *z.shape),
        tuple(z.shape[2:]),
        threads_for(target.numel()),
    )
    _adjoint(threads, target, z, shift, right, *z.shape)
    x = forward_fft(right, shape).contiguous()
    _eliminate(threads, x, *(_symbols(size, z.dtype) for size in shape), shift, *x.shape[1:])
    return inverse_fft(x, shape, real=True)


@functools.lru_cache(8)
def _symbols(size: int, dtype: torch.dtype) -> Tensor:
    angle = torch.arange(size, dtype=torch.float64, device="cpu") * (math.pi / size)
    return torch.stack([-2 * angle.sin().square(), (2 * angle).sin()], 1).to(dtype)


@Kernel
def _shrink(
    part: int,
    parts: int,
    x: Reals,
    target: Reals,
    old_beta: Reals,
    beta: Reals,
    weight: Reals,
    out: Reals,
    relaxation: float,
    second_radius: float,
    samples: int,
    planes: int,
    height: int,
    width: int,
    neumann: int,
    joined: Constant,
) -> None:
    """As TV's, with two norms. Without a β, it gives L(u, v)."""
    pixels, stack = height * width, samples * planes * height * width
    for task in share(samples * planes // joined * height, part, parts):
        row, first = task % height, task // height * joined
        sample = first // planes
        penalty = beta[sample] if beta else 1.0
        ratio = old_beta[sample] / penalty if target else 0.0
        for j in range(0, width, LANES):
            count, one = width - j, filled(x, 1.0)
            radius = load(weight + (sample * pixels + row * width + j), count) if weight else one
            counted = counted_entries(x, row, j, height, width, neumann)
            low = high = filled(x, TINY)
            for storing in range(2):  # first the norms, and then the shrinkage
                if storing:
                    low = minimum(radius * rsqrt(low), 1.0)
                    high = minimum(second_radius * radius * rsqrt(high), 1.0)
                for plane in range(first, first + joined):
                    found = response(x + plane * pixels, stack, row, j, height, width)
                    for k in range(5):
                        at = k * stack + plane * pixels + row * width + j
                        lam = ratio * (found[k] - load(target + at, count)) if target else 0.0 * one
                        y = (found[k] + lam) * counted[k]
                        if storing:
                            cut = relaxation * (low if k < 2 else high) * y
                            store(out + at, found[k] + (relaxation - 1) * lam - cut, count)
                        elif k < 2:
                            low += (penalty * y) * (penalty * y)
                        else:
                            high += (penalty * y) * (penalty * y)


@Kernel
def _adjoint(
    part: int,
    parts: int,
    field: Reals,
    z: Reals,
    shift: Reals,
    out: Reals,
    samples: int,
    planes: int,
    height: int,
    width: int,
) -> None:
    """Lᵀ field, plus shift · z for the image."""
    stack = samples * planes * height * width
    for task in share(samples * planes * height, part, parts):
        row, plane = task % height, task // height
        for j in range(0, width, LANES):
            count, at = width - j, task * width + j
            u, vy, vx = adjoint_response(
                field + plane * height * width, stack, row, j, height, width
            )
            store(out + at, u + shift[plane // planes] * load(z + at, count), count)
            store(out + (stack + at), vy, count)
            store(out + (2 * stack + at), vx, count)


@inlined
def _eliminated(
    dy: complex, dx: complex, size: float, ry: complex, rx: complex
) -> tuple[complex, complex]:
    along, scale = (dy * ry + dx * rx) * (_H / (1 + 2 * _H * size)), 1 / (1 + _H * size)
    return (ry - dy.conjugate() * along) * scale, (rx - dx.conjugate() * along) * scale


@Kernel
def _eliminate(
    part: int,
    parts: int,
    x: Reals,
    down: Reals,
    across: Reals,
    shift: Reals,
    samples: int,
    planes: int,
    height: int,
    half: int,
) -> None:
    stack = 2 * samples * planes * height * half
    for task in share(samples * planes * height, part, parts):
        dy, offset = (
            complex(down[2 * (task % height)], down[2 * (task % height) + 1]),
            shift[task // (planes * height)],
        )
        for k in range(half):
            u, dx = x + 2 * (task * half + k), complex(across[2 * k], across[2 * k + 1])
            vy, vx, size, twist = (
                u + stack,
                u + 2 * stack,
                -2.0 * (dy.real + dx.real),
                dy * dy + dx * dx,
            )
            twisted = (twist.real * twist.real + twist.imag * twist.imag) / (1 + 2 * _H * size)
            schur = _H * (size * size + twisted) / (1 + _H * size)
            ry, rx = complex(vy[0], vy[1]), complex(vx[0], vx[1])
            a, b = _eliminated(dy, dx, size, ry, rx)
            image = (complex(u[0], u[1]) + dy.conjugate() * a + dx.conjugate() * b) * (
                1 / (schur + offset)
            )
            a, b = _eliminated(dy, dx, size, ry + dy * image, rx + dx * image)
            u[0], u[1] = image.real, image.imag
            vy[0], vy[1], vx[0], vx[1] = a.real, a.imag, b.real, b.imag
