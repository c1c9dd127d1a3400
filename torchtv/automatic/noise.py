"""Estimate the noise from the data, by its marginal likelihood under a smooth prior.

An image is taken to be Gaussian, with a spectrum that falls as a power of the frequency. Measuring
draws from that prior shows how much signal each coefficient of the data should hold. Noise adds
the same to all, so it shows where the signal is weak. Whatever A cannot explain there counts as
noise, model error too. The coefficients are taken as independent, which is Whittle's likelihood.
"""

import math

import torch
from torch import Tensor

from torchtv._fft import cosine_transform
from torchtv._tensors import divide
from torchtv.operators.probing import white_noise
from torchtv.problem.problem import Problem
from torchtv.problem.units import units

_EXPONENTS = (2.0, 2.5, 3.0)  # the power of photographs falls as 1/ω² to 1/ω³
_SORTING_DRAWS = 3
_BINS, _DECADES = 48, 14  # of expected power: all that float32 resolves
_RATIOS = (-13.0, 3.0, 129)  # the decades of noise over mean signal that are tried
#: Per coefficient. The prior is only roughly true, so noise must explain this much more to count.
_EVIDENCE = 0.002
_CHI_SQUARED = {0.15: 10.31 / 16, 0.5: 15.34 / 16}  # quantiles of a mean of 16 squares
_AGREEMENT = 1.5  # of two variances; edges in a third of the blocks still pass


@torch.no_grad()
def estimate_noise(problem: Problem) -> Tensor:
    """σ per sample; zero where the data shows no noise, as under random projections."""
    flat = units(problem).flat.expand(
        problem.layout.samples, problem.layout.planes, *problem.layout.shape
    )
    scale = units(problem).contrast * problem.gain
    data = _power(problem, (problem.f - problem.A(flat.contiguous())) / scale)

    # Coefficients are pooled by the power that some draws give them; others fill the bins.
    draws = [_power(problem, _draw(problem, 2.5, salt)) for salt in range(_SORTING_DRAWS)]
    expected = torch.stack(draws).mean(0)
    used = (expected > 0).to(data.dtype)
    decades = divide(expected, expected.amax(1, keepdim=True)).clamp_min(10.0**-_DECADES).log10()
    bins = (decades * (-(_BINS - 1) / _DECADES)).long()

    def pooled(x: Tensor) -> Tensor:
        return x.new_zeros(len(x), _BINS).scatter_add(1, bins, x * used)

    counts = pooled(used)
    shares, observed = divide(counts, counts.sum(1, keepdim=True)), divide(pooled(data), counts)
    signal = torch.stack(
        [divide(pooled(_power(problem, _draw(problem, p, 9))), counts) for p in _EXPONENTS]
    )
    signal = divide(signal, (signal * shares).sum(-1, keepdim=True))
    ratios = torch.logspace(*_RATIOS, dtype=signal.dtype, device=signal.device)
    shape = signal + ratios[:, None, None, None]  # ratio, exponent, sample, bin
    level = (shares * observed / shape).sum(-1)
    cost = level.clamp_min(1e-30).log() + (shares * shape.log()).sum(-1)
    cost, best = cost.min(1)
    variance = level.gather(1, best[:, None])[:, 0] * ratios[:, None]
    slack = _EVIDENCE + 2 * divide(torch.ones_like(counts[:, 0]), counts.sum(1)) * math.log(_BINS)
    lowest = cost.amin(0)
    noise = variance.gather(0, cost.argmin(0, keepdim=True))[0].sqrt() * (cost[0] > lowest + slack)
    noise = scale * noise.view(scale.shape)
    between_edges = _noise_between_edges(problem)
    return torch.where(10 * noise > between_edges, noise, between_edges)  # has the fit seen any?


def _noise_between_edges(problem: Problem) -> Tensor:
    """Sharp edges fill the spectrum of a picture, but leave most small blocks with noise alone.

    That shows if the quiet and the median block agree about σ; under texture they do not.
    """
    y, layout = problem.given, problem.layout
    if y.is_complex() or len(layout.shape) != 2 or min(y.shape[-2:]) < 32:
        return torch.zeros_like(problem.mu)
    height, width = (size // 8 * 8 for size in y.shape[-2:])
    y = y[..., :height, :width].reshape(layout.samples, -1, height, width)
    diagonal = (y[..., ::2, ::2] - y[..., 1::2, ::2] - y[..., ::2, 1::2] + y[..., 1::2, 1::2]) / 2
    blocks = torch.nn.functional.avg_pool2d(diagonal.square(), 4).flatten(1).sort().values
    quiet, median = (blocks[:, int(q * blocks.shape[1])] / x for q, x in _CHI_SQUARED.items())
    return (quiet * (median < _AGREEMENT * quiet)).sqrt().view(problem.mu.shape)


def _draw(problem: Problem, exponent: float, salt: int) -> Tensor:
    """The measurements of a zero-mean image from the prior."""
    layout, tv = problem.layout, problem.tv
    noise = white_noise((layout.planes, *layout.shape), problem.mu, salt)
    eigenvalues, dims = tv.laplacian(), tuple(range(-len(layout.shape), 0))
    response = divide(torch.ones_like(eigenvalues), eigenvalues) ** (exponent / 4)
    image = torch.fft.irfftn(torch.fft.rfftn(noise, dim=dims) * response, layout.shape, dims)
    image = divide(image, image.square().mean().sqrt())
    return problem.A(image.expand(layout.samples, *image.shape).contiguous()) / problem.gain


def _power(problem: Problem, f: Tensor) -> Tensor:
    """|coefficients|², (samples, m). Complex data is a spectrum already; real data gets a DCT."""
    layout = problem.layout
    if not f.is_complex():
        y = layout.unpack_measurements(f)
        ndim = min(y.ndim - len(layout.batch), len(layout.shape))
        f = cosine_transform(y, ndim)
        for axis in range(-ndim, 0):  # to an orthonormal basis
            size = y.shape[axis]
            first = torch.arange(size, device=f.device) == 0
            f = f * ((2 - first.to(f.dtype)) / size).sqrt().view(-1, *[1] * (-axis - 1))
    return f.abs().square().reshape(layout.samples, -1)
