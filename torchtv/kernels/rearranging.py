"""What the fast transforms do between their FFTs: gathers, and pointwise work on spectra."""

import torch
from torch import Tensor

from torchtv._tensors import times, towards
from torchtv.kernels.launch import Kernel, can_fuse_untracked, threads_for
from torchtv.kernels.simd import (
    LANES,
    Indices,
    Reals,
    interleaved,
    load,
    part_of,
    positive,
    share,
    store,
    swapped,
)


def take(x: Tensor, index: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
    """`x[..., index]` in `shape`. An int32 index must be known to lie in range."""
    *lead, length = x.shape
    shape = shape or index.shape
    if index.dtype is torch.int32 and not x.is_complex() and can_fuse_untracked(x):
        out = x.new_empty((*lead, *shape))
        count = index.numel()
        _gather(threads_for(out.numel()), x, index, out, x.numel() // length, length, count)
        return out
    if x.numel() == length:  # either way is several times faster than indexing
        return x.reshape(-1).index_select(0, index).view(*lead, *shape)
    return x.gather(-1, index.long().expand(*lead, -1)).view(*lead, *shape)


@Kernel
def _gather(
    part: int, parts: int, x: Reals, index: Indices, out: Reals, rows: int, length: int, count: int
) -> None:
    for row in range(rows):
        source, target = x + row * length, out + row * count
        start, end = part_of(row, rows, count, part, parts)
        for i in range(start, end):
            target[i] = source[index[i]]


def transposed_product(x: Tensor, factor: Tensor) -> Tensor:
    """`x.mT * factor`, contiguous, for complex matrices."""
    if factor.is_conj() or not can_fuse_untracked(x):
        return times(x.mT.contiguous(), factor)
    height, width = factor.shape
    out = x.new_empty(*x.shape[:-2], height, width)
    _transpose(threads_for(x.numel()), x, factor, out, x.numel() // width, height, width)
    return out


@Kernel
def _transpose(
    part: int, parts: int, x: Reals, factor: Reals, out: Reals, rows: int, height: int, width: int
) -> None:
    for row in share(rows, part, parts):
        source = x + 2 * (row // height * height * width + row % height)
        target, phase = out + 2 * row * width, factor + 2 * (row % height * width)
        for j in range(width):
            real, imaginary = source[2 * j * height], source[2 * j * height + 1]
            target[2 * j] = real * phase[2 * j] - imaginary * phase[2 * j + 1]
            target[2 * j + 1] = real * phase[2 * j + 1] + imaginary * phase[2 * j]


def blend_turned(
    spectrum: Tensor, turn: Tensor, chosen: Tensor, target: Tensor | None, amount: Tensor | None
) -> Tensor:
    """Turn the phases of a temporary `spectrum` (..., rows, n), blend its parts, and turn it back.

    The real and imaginary parts where `chosen` (rows · 2n) is not zero move `amount` (..., 1) of
    the way to `target`. Without a target, they stay and the others become zero.
    """
    lead, length = spectrum.shape[:-2], 2 * spectrum.shape[-1]
    plain = target is None or amount is None or (target.shape[:-1] == amount.shape[:-1] == lead)
    if plain and can_fuse_untracked(spectrum, target, amount):
        spectrum = spectrum.contiguous()
        rows, threads = spectrum.numel() // len(turn), threads_for(2 * spectrum.numel())
        _blend(threads, spectrum, turn, chosen, target, amount, rows, spectrum.shape[-2], length)
        return spectrum
    parts = torch.view_as_real(times(spectrum, turn)).reshape(*lead, -1)
    if target is None or amount is None:
        parts = times(parts, chosen != 0)
    else:
        parts = towards(parts, target, (chosen != 0) * amount)
    shape = (*parts.shape[:-1], *spectrum.shape[-2:], 2)
    return times(torch.view_as_complex(parts.view(shape)), turn.conj())


@Kernel
def _blend(
    part: int,
    parts: int,
    x: Reals,
    turn: Reals,
    chosen: Reals,
    target: Reals,
    amount: Reals,
    rows: int,
    height: int,
    length: int,
) -> None:
    for row in share(rows, part, parts):
        for j in range(0, length, LANES):
            at, count = row * length + j, length - j
            phase = load(turn + j, count)
            cos, sin = interleaved(phase, swapped(phase)), interleaved(-1.0 * swapped(phase), phase)
            value = load(x + at, count)
            value = cos * value + sin * swapped(value)
            factor = load(chosen + (row % height * length + j), count)
            picked = positive(factor * factor)
            if target:
                value += amount[row // height] * picked * (load(target + at, count) - value)
            else:
                value *= picked
            store(x + at, cos * value - sin * swapped(value), count)


def divide_spectrum(spectrum: Tensor, eigenvalues: Tensor, shift: Tensor) -> Tensor:
    """A temporary `spectrum` (N, ...) over eigenvalues + shift, with one shift per sample."""
    if can_fuse_untracked(spectrum, shift) and spectrum.is_contiguous():
        size, count = eigenvalues.numel(), spectrum.numel()
        _divide(threads_for(count), spectrum, eigenvalues, shift, count // size, len(shift), size)
        return spectrum
    response = (eigenvalues + shift).reciprocal()
    if torch.compiler.is_compiling():  # the compiler generates no code for complex products
        return torch.view_as_complex(torch.view_as_real(spectrum) * response[..., None])
    return times(spectrum, response)


@Kernel
def _divide(
    part: int,
    parts: int,
    x: Reals,
    eigenvalues: Reals,
    shift: Reals,
    planes: int,
    samples: int,
    size: int,
) -> None:
    for plane in range(planes):
        own, offset = x + 2 * plane * size, shift[plane * samples // planes]
        start, end = part_of(plane, planes, size, part, parts)
        for i in range(start, end):
            own[2 * i] /= eigenvalues[i] + offset
            own[2 * i + 1] /= eigenvalues[i] + offset
