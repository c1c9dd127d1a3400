"""One small example of every operator."""

import math

import scipy.sparse
import torch
from scipy.sparse.linalg import aslinearoperator

from torchtv import operators as ops


def _matrix(shape, dtype=torch.float64):
    pixels = math.prod(shape)
    return torch.randn(pixels // 2 + 1, pixels, dtype=dtype) / pixels**0.5


def _mask(shape, centered=False):
    return ops.variable_density_mask(shape, 0.5, decay=1, centered=centered)


def _hadamard(**options):
    return lambda shape: ops.Hadamard(tuple(1 << n.bit_length() - 1 for n in shape), 0.5, **options)


def _function(shape, with_adjoint):
    dense = ops.Dense(_matrix(shape), shape)
    return ops.Function(dense, dense.adjoint if with_adjoint else None, shape=shape)


def _blur(shape):
    kernel = torch.rand(min(3, shape[0]), min(2, shape[1]), dtype=torch.float64) + 0.1
    return ops.Blur(kernel / kernel.sum(), shape)


def _even(shape):
    return tuple(n + n % 2 for n in shape)


def _half(shape):
    return (shape[0] + 1) // 2, shape[1]


def _coils(shape):
    return (1 + 0.5 * torch.randn(3, *shape, dtype=torch.complex128)) / 2


def _points(shape):
    points = torch.rand(math.prod(shape) // 2 + 1, len(shape), dtype=torch.float64) - 0.5
    return points * torch.linspace(0, 1, len(points))[:, None].sqrt()


BUILDERS = {
    "dense": lambda s: ops.Dense(_matrix(s).cpu().numpy(), s),
    "complex dense": lambda s: ops.Dense(_matrix(s, torch.complex128), s),
    "patterns": lambda s: ops.Dense(_matrix(s) > 0, s),
    "gaussian": lambda s: ops.Gaussian(s, 0.5),
    "raw gaussian": lambda s: ops.Gaussian(s, 0.5, orthonormal=False),
    "dct": lambda s: ops.PartialDCT(s, 0.5),
    "plain dct": lambda s: ops.PartialDCT(s, 0.5, scramble=False),
    "block": lambda s: ops.Block(_matrix((4, 4)), s, block=4),
    "hadamard": _hadamard(),
    "signed hadamard": _hadamard(patterns="signed", order="zigzag"),
    "binary hadamard": _hadamard(patterns="binary"),
    "fourier": lambda s: ops.Fourier(_mask(s)),
    "centred fourier": lambda s: ops.Fourier(_mask(s, True), centered=True),
    "real fourier": lambda s: ops.Fourier(_mask(s, True), centered=True, real=True),
    "coils": lambda s: ops.Fourier(_mask(s, True), centered=True, coils=_coils(s)),
    "nufft": lambda s: ops.NUFFT(_points(s), s),
    "nufft coils": lambda s: ops.NUFFT(_points(s), s, _coils(s)),
    "blur": _blur,
    "valid blur": lambda s: ops.Blur(_blur(s).kernel, s, "valid"),
    "separable blur": lambda s: ops.Blur(torch.ones(min(3, s[0]), 2) / 4, s, "valid"),
    "radon": lambda s: ops.Radon((max(s[0], 2), s[1]), torch.arange(5).double() * 0.6) / 3,
    "fan": lambda s: (
        ops.FanBeam(
            (max(s[0], 2), s[1]),
            torch.arange(5).double(),
            2 * s[1],
            source_distance=2 * max(s),
            detector_distance=9,
        )
        / 3
    ),
    "downsample": lambda s: ops.Downsample(_even(s), 2),
    "blurred downsample": lambda s: ops.Downsample(_even(s), 2, _blur(_even(s)).kernel),
    "snapshot": lambda s: ops.Snapshot(torch.rand(2, *_half(s)) < 0.8, shift=1),
    "frames": lambda s: ops.Frames(ops.PartialDCT(_half(s), 0.6), 2),
    "stack": lambda s: ops.Stack(ops.PartialDCT(s, 0.3), ops.Mask(torch.rand(s) < 0.3)),
    "mask": lambda s: ops.Mask(torch.rand(s) < 0.8),
    "identity": ops.Identity,
    "sparse": lambda s: ops.Sparse(_matrix(s).relu().to_sparse(), s),
    "scipy sparse": lambda s: ops.Sparse(scipy.sparse.csr_array(_matrix(s).relu().numpy()), s),
    "scipy": lambda s: ops.SciPy(aslinearoperator(_matrix(s).cpu().numpy()), s),
    "function": lambda s: _function(s, with_adjoint=True),
    "autograd function": lambda s: _function(s, with_adjoint=False),
    "product": lambda s: ops.PartialDCT(s, 0.6) @ _blur(s),
    "scaled": lambda s: -2.5 * ops.PartialDCT(s, 0.5),
    "scaled fourier": lambda s: ops.Fourier(_mask(s)) * 2j,
}


def build(name, shape=(7, 10)):
    torch.manual_seed(1)
    return BUILDERS[name](shape)
