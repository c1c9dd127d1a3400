"""A case's operator for the NumPy peers: written on SciPy, or calling torchtv.

Images are float32 planes (1 or 2, H, W).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import torch

from benchmarks.common import radon_matrix
from benchmarks.peers.cases import Case
from torchtv import operators

Array = np.ndarray


class Maps(NamedTuple):
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    #: (v, γ) ↦ argmin (γ/2)‖Az − f‖² + ½‖z − v‖², where that is cheap.
    data_step: Callable[[Array, float], Array] | None


def torchtv_maps(case: Case) -> Maps:
    def through_torch(function: Callable[..., torch.Tensor]) -> Callable[..., Array]:
        return lambda x, *rest: function(torch.from_numpy(x)[None], *rest)[0].numpy()

    step = case.data_step()
    return Maps(through_torch(case.A), through_torch(case.A_adjoint), step and through_torch(step))


def scipy_maps(case: Case) -> Maps:
    forward, adjoint = _pair(case.operator)
    f = case.f[0].numpy()

    def orthonormal_step(v: Array, gamma: float) -> Array:
        return v + adjoint(gamma / (1 + gamma) * (f - forward(v)))

    def separable_step(v: Array, gamma: float) -> Array:
        left, values, right = _eigenpairs(case.operator)
        coefficients = left.T @ (v + np.float32(gamma) * back_projection) @ right
        return left @ (coefficients / (1 + np.float32(gamma) * values)) @ right.T

    if isinstance(case.operator, operators.Blur):
        back_projection = adjoint(f)
        return Maps(forward, adjoint, separable_step)
    return Maps(forward, adjoint, orthonormal_step if case.data_step() else None)


def check_maps(case: Case) -> None:
    """A peer with a wrong map would never arrive, and so seem slow."""
    theirs, ours, f = scipy_maps(case), torchtv_maps(case), case.f[0].numpy()
    x = ours.adjoint(f)
    pairs = [(theirs.adjoint(f), x), (theirs.forward(x), ours.forward(x))]
    if theirs.data_step and ours.data_step:
        pairs.append((theirs.data_step(x / 2, 10.0), ours.data_step(x / 2, 10.0)))
    for one, other in pairs:
        assert np.linalg.norm(one - other) < 1e-3 * np.linalg.norm(other), "the peers' A differs"


@functools.lru_cache(maxsize=1)
def _eigenpairs(A: operators.Blur) -> tuple[Array, Array, Array]:
    """Of AᵀA, for a separable kernel that sums to 1: a basis for each axis, and the values."""
    kernel = A.kernel.numpy()
    bands = (
        scipy.linalg.convolution_matrix(kernel.sum(1 - axis), size, "valid")
        for axis, size in enumerate(A.shape)
    )
    (down, left), (across, right) = (np.linalg.eigh(band.T @ band) for band in bands)
    return left, np.outer(down, across).clip(0), right


@functools.lru_cache(maxsize=1)
def _pair(A: operators.Operator) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    shape = (-1, *A.shape)
    if isinstance(A, operators.Identity):
        return lambda x: x[0], lambda f: f.reshape(shape)
    if isinstance(A, operators.Blur):
        return _valid_blur(A)
    if isinstance(getattr(A, "inner", None), operators.Radon):
        sparse = radon_matrix(A.shape[0], len(A.inner.angles)) * np.float32(A.factor)
        transposed = sparse.T.tocsr()
        return (
            lambda x: (sparse @ x.ravel()).reshape(A.measurement_shape),
            lambda f: (transposed @ f.ravel()).reshape(shape),
        )
    if isinstance(A, operators.Dense):
        matrix = A.matrix.numpy()
        return lambda x: matrix @ x.ravel(), lambda f: (f @ matrix).reshape(shape)
    if isinstance(A, operators.Fourier):
        mask, coils = A.mask.numpy(), None if A.coils is None else A.coils.numpy()
        conjugate = None if coils is None else coils.conj()
        options = {"norm": "ortho", "overwrite_x": True, "workers": torch.get_num_threads()}

        def to_kspace(x: Array) -> Array:
            image = np.empty(A.shape, np.complex64)
            image.real, image.imag = x
            return mask * scipy.fft.fft2(image if coils is None else image * coils, **options)

        def to_planes(f: Array) -> Array:
            image = scipy.fft.ifft2(mask * f, **options)
            image = image if coils is None else (image * conjugate).sum(0)
            return np.stack([image.real, image.imag])

        return to_kspace, to_planes
    rows, order = A.rows.numpy(), A.permutation.numpy()
    inverse = order.argsort()

    def to_pixels(f: Array) -> Array:
        full = np.zeros(len(order), f.dtype)
        full[rows] = f
        return scipy.fft.idct(full, norm="ortho", overwrite_x=True).take(inverse).reshape(shape)

    return lambda x: scipy.fft.dct(x.take(order), norm="ortho", overwrite_x=True).take(
        rows
    ), to_pixels


def _valid_blur(A: operators.Blur) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    (height, width), kernel = A.measurement_shape, A.kernel.numpy()
    options = {"s": A.shape, "workers": torch.get_num_threads()}
    placed = np.zeros(A.shape, np.float32)
    placed[: len(kernel), : kernel.shape[1]] = kernel
    transfer = scipy.fft.rfft2(np.roll(placed, 1 - np.array(kernel.shape), (0, 1)))
    conjugate = transfer.conj()

    def convolve(x: Array, response: Array) -> Array:
        return scipy.fft.irfft2(scipy.fft.rfft2(x, **options) * response, **options)

    return (
        lambda x: np.ascontiguousarray(convolve(x[0], transfer)[:height, :width]),
        lambda f: convolve(f, conjugate)[None],
    )
