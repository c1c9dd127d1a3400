import copy
import math
import pickle

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given, strategies as st
from reference import distance, matrix_of, photograph
from torch.testing import assert_close
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops

shapes = st.tuples(st.integers(1, 9), st.integers(2, 12))
dtypes = st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128])
every_operator = pytest.mark.parametrize("name", BUILDERS)


@every_operator
@given(shape=shapes, dtype=dtypes, batch=st.sampled_from([(), (2,), (2, 3)]))
def test_adjoint(name, shape, dtype, batch):
    A = build(name, shape)
    if name in ("real fourier", "autograd function"):
        dtype = dtype.to_real()
    x = torch.randn(*batch, *A.shape, dtype=dtype)
    f = A(x)
    y = torch.randn_like(f)
    assert f.real.dtype == x.real.dtype
    left, right = (f.conj() * y).real.sum(), (x.conj() * A.adjoint(y)).real.sum()
    assert abs(left - right) <= 100 * torch.finfo(dtype).eps * f.norm() * y.norm()
    assert_close(A.gram(x), A.adjoint(f), rtol=1e-4, atol=1e-4)


@given(shape=st.tuples(st.integers(1, 14), st.integers(1, 14)), ratio=st.sampled_from([0.3, 1.0]))
def test_dct_matches_scipy(shape, ratio):
    A, x = ops.PartialDCT(shape, ratio), torch.randn(shape, dtype=torch.float64)
    expected = scipy.fft.dct(x.flatten()[A.permutation].numpy(), norm="ortho")[A.rows.numpy()]
    assert_close(A(x), torch.from_numpy(expected))
    assert A.rows[0] == 0


@pytest.mark.parametrize("shape", [(1, 2), (8, 4), (16, 128), (2, 4, 8)])
def test_hadamard_matches_scipy(shape):
    n = int(np.prod(shape))
    H, x = scipy.linalg.hadamard(n), torch.randn(shape, dtype=torch.float64)
    for patterns, M in {"orthonormal": H / n**0.5, "signed": H, "binary": (H + 1) / 2}.items():
        A = ops.Hadamard(shape, 0.5, patterns=patterns)
        assert_close(A(x).numpy(), M[A.rows.tolist()] @ x.flatten()[A.permutation].numpy())


@pytest.mark.parametrize("threads", [1, 3])
def test_large_dense_products_in_bands(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    A, (x, v) = ops.Gaussian((40, 50), 0.2995), torch.randn(2, 40, 50)
    M, f = A.matrix, A(x)
    assert_close((f, A.adjoint(f).flatten()), (M @ x.flatten(), f @ M))
    assert_close(A.data_step(f)(v, torch.ones(1, 1)), v + A.gram(x - v) / 2)


def test_hadamard_orders():
    def rows(**options):
        return matrix_of(ops.Hadamard((4, 8), patterns="signed", **options))

    H = scipy.linalg.hadamard(32)
    assert (rows(ratio=0.5, order="natural") == H[:16]).all()
    assert (rows(rows=[5, 0, 3]) == H[[5, 0, 3]]).all()
    assert (np.diff(rows(ratio=1, order="sequency")) != 0).sum(1).tolist() == list(range(32))
    patterns = rows(ratio=1, order="zigzag").reshape(32, 4, 8)
    down, across = np.diff(patterns[:, :, 0]) != 0, np.diff(patterns[:, 0]) != 0
    assert (np.diff(down.sum(1) / 4 + across.sum(1) / 8) >= 0).all()


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("shape", [(5, 8), (3, 4, 5)])
def test_fourier_matches_numpy(centered, shape):
    masks = torch.rand(2, *shape) < 0.5
    x, coils = (torch.randn(n, *shape, dtype=torch.complex128) for n in (2, 3))
    axes, images = tuple(range(-len(shape), 0)), (x[:, None] * coils).numpy()
    k = np.fft.fftn(np.fft.ifftshift(images, axes) if centered else images, axes=axes, norm="ortho")
    expected = (np.fft.fftshift(k, axes) if centered else k) * masks[:, None].numpy()
    assert_close(ops.Fourier(masks, centered, coils=coils, ndim=len(shape))(x).numpy(), expected)


def test_blur_block_sparse_and_pylops_match_explicit_forms():
    x, kernel = torch.randn(7, 9, dtype=torch.float64), np.random.default_rng(0).random((3, 5))
    assert_close(
        ops.Blur(kernel, (7, 9))(x).numpy(), scipy.ndimage.convolve(x, kernel, mode="wrap")
    )
    M, padded = torch.randn(5, 16, dtype=x.dtype), torch.nn.functional.pad(x, (0, 3, 0, 1))
    tiles = [padded[i : i + 4, j : j + 4].flatten() for i in (0, 4) for j in (0, 4, 8)]
    assert_close(ops.Block(M, (7, 9), block=4)(x), torch.cat([M @ tile for tile in tiles]))
    S = torch.randn(9, 63, dtype=torch.complex128) * (torch.rand(9, 63) < 0.3)
    for image in (x, x.clone().requires_grad_()):
        assert_close(ops.Sparse(S.to_sparse(), (7, 9))(image), S @ x.flatten().to(S.dtype))
    derivative = pylops.FirstDerivative((7, 9), axis=1)
    assert_close(matrix_of(ops.SciPy(derivative, (7, 9))), derivative.todense())


@every_operator
def test_norm_errs_upwards(name):
    A = build(name).double()
    true = np.linalg.norm(matrix_of(A), 2)
    slack = 1.5 if name == "coils" else 1.02  # the bound is loose for these rough coil maps
    if name == "real fourier":
        true = 1
    assert true * (1 - 1e-6) <= float(A.norm()) <= true * slack


def test_norm_finds_one_large_singular_value_among_many():
    weights = torch.rand(200, 200)
    weights[17, 5] = 1.1
    assert 1.1 <= ops.Function(lambda x: weights * x, shape=(200, 200)).norm() <= 1.12


@every_operator
@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_data_step_matches_a_dense_solve(name, damping):
    A = build(name)
    f = A(torch.randn(A.shape, dtype=torch.float64))
    v, step = torch.randn_like(A.adjoint(f)), A.data_step(f)
    if step is None:
        assert (
            name
            in ("coils", "product", "valid blur", "radon", "fan", "stack", "nufft", "nufft coils")
            or A.opaque
            or "sparse" in name
        )
        return
    M, y = matrix_of(A), f.flatten().numpy()
    if name == "real fourier":
        M, y = np.vstack([M.real, M.imag]), np.concatenate([y.real, y.imag])
    inverse = np.linalg.pinv(M @ M.conj().T + damping * np.eye(len(M)), rcond=1e-12)
    change = M.conj().T @ inverse @ (y - M @ v.flatten().numpy())
    z = step(v, torch.full((1,) * len(A.shape), damping, dtype=torch.float64))
    assert distance(z, v + torch.from_numpy(change).reshape(A.shape)) < 1e-7


def test_binary_hadamard_without_its_constant_row_has_an_exact_step():
    A = ops.Hadamard((4, 4), patterns="binary", rows=[3, 9, 4, 15])
    f, v = torch.randn(4, dtype=torch.float64), torch.randn(4, 4, dtype=torch.float64)
    damping = torch.full((1, 1), 0.2, dtype=torch.float64)
    assert_close(
        A.data_step(f)(v, damping), ops.Dense(matrix_of(A), (4, 4)).data_step(f)(v, damping)
    )


@every_operator
def test_operators_take_empty_batches_and_leave_the_random_state_alone(name):
    A = build(name)
    assert A.adjoint(A(torch.zeros(0, *A.shape))).shape == (0, *A.shape)
    before = torch.get_rng_state()
    A.check_adjoint(), A.norm()
    ops.PartialDCT((4, 4)), ops.Gaussian((4, 4), seed=None), ops.Hadamard((4, 4))
    ops.variable_density_mask((4, 4)), ops.cartesian_mask((4, 4))
    assert torch.equal(before, torch.get_rng_state())


def test_autograd_derives_the_adjoint_of_a_convolution_that_needs_a_batch():
    layer, f = torch.nn.Conv2d(1, 1, 3, bias=False), torch.randn(2, 1, 4, 5)
    expected = torch.nn.functional.conv_transpose2d(f, layer.weight)
    assert_close(ops.Function(layer, shape=(6, 7)).adjoint(f), expected)


def test_check_adjoint_catches_a_wrong_scale():
    with pytest.raises(ValueError, match="adjoint does not match"):
        ops.Function(lambda x: 2 * x, lambda f: 2.05 * f, shape=(64, 64)).check_adjoint()


@pytest.mark.parametrize("name", ["coils", "complex dense", "dct"])
def test_to_changes_only_precision_and_copies_work(name):
    A = build(name)
    x = torch.randn(A.shape)
    f = A(x)
    for other in (copy.deepcopy(A).to(torch.float32), pickle.loads(pickle.dumps(A)).double()):
        assert_close(other(x), f)


def test_mask_makers():
    density = ops.variable_density_mask((64, 48), 0.2, centered=True)
    assert density.sum() == round(0.2 * 64 * 48) and density[32, 24]
    assert density[24:40, 18:30].float().mean() > 0.7
    lines = ops.cartesian_mask((10, 100), 0.25)
    assert (lines == lines[0]).all() and lines[0].sum() == 25 and lines[0, :4].all()
    star = ops.radial_mask((33, 33), 4, centered=True)
    assert star[16].all() and star[:, 16].all() and star.diagonal().all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ops.PartialDCT((4, 4), ratio=30), r"ratio must be in \(0, 1\].*30"),
        (lambda: ops.PartialDCT(16), "shape must be"),
        (lambda: ops.PartialDCT((4, 4))(torch.ones(4, 5)), r"\(\.\.\., 4, 4\).*\(4, 5\)"),
        (lambda: ops.Dense(torch.ones(16, 3), (4, 4)), "transpose it"),
        (lambda: ops.Dense(torch.full((3, 16), torch.nan), (4, 4)), "matrix must be finite"),
        (lambda: ops.Gaussian((2048, 2048)), "matrix-free"),
        (lambda: ops.Hadamard((6, 8)), "powers of two"),
        (lambda: ops.Hadamard((4, 4), rows=[1, 16]), r"0\.\.15"),
        (lambda: ops.Hadamard((4, 4), rows=[1, 1]), "must not repeat"),
        (lambda: ops.Identity((4, 4)) @ ops.PartialDCT((4, 4)), "must match"),
        (lambda: ops.Fourier(torch.ones(4, 4), coils=torch.ones(4, 4)), "coils must have shape"),
        (lambda: ops.Gaussian((4, 4))(torch.ones(4, 4, device="meta")), "x is on meta"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("name", ["sparse", "function", "product", "valid blur", "coils"])
def test_the_preconditioner_bounds_the_row_gram(name):
    A = build(name)
    M, like = matrix_of(A), A.gram(torch.zeros(A.shape, dtype=torch.float64))
    B, f = A.preconditioner(like), A(like)
    basis = torch.eye(f.numel(), dtype=f.dtype).view(-1, *f.shape)
    inverse = B.solve(basis, torch.zeros(1, dtype=torch.float64)).flatten(1).T.numpy()
    assert 0.4 < np.linalg.eigvals(inverse @ M @ M.conj().T).real.max() <= 1


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_probing_finds_the_mean_of_hidden_patterns(scale):
    D, x = ops.Dense(torch.rand(200, 576) < 0.5, (24, 24)), photograph(24).expand(2, 24, 24)
    A = 3 * ops.Function(lambda x: scale * D(x), lambda f: scale * D.adjoint(f), D.shape)
    M, B = 3 * scale * matrix_of(D), A.preconditioner(x[0].double())
    inverse = B.solve(torch.eye(200).double(), torch.zeros(1)).numpy()
    values = np.linalg.eigvals(inverse @ M @ M.T).real
    assert values.min() > 0.04 and values.max() <= 1 + 1e-6
    hidden, plain = (torchtv.solve(C(x), C, noise=0.01 * C.gain(x[0])) for C in (A, D))
    assert (hidden.iterations < 3 * plain.iterations).all()
    assert distance(hidden.image, plain.image) < 0.005


@pytest.mark.parametrize(("name", "basis"), [("blur", "fourier"), ("mask", "entries")])
def test_probing_finds_a_hidden_diagonal_form(name, basis):
    A = build(name)
    x = torch.randn(A.shape, dtype=torch.float64)
    B = ops.Function(A, A.adjoint, A.shape).preconditioner(x)
    assert B.basis == basis
    assert_close(B.solve(A(A.adjoint(x)) + 0.1 * x, torch.tensor([0.1], dtype=x.dtype)), x)


@pytest.mark.parametrize("shape", [(9,), (6, 9), (4, 6, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_separable_valid_blurs_have_an_exact_data_step(shape, dtype):
    lines = [torch.randn(2, 2 + axis, dtype=torch.float64) for axis in range(len(shape))]
    kernels = torch.stack([math.prod(torch.meshgrid(*x, indexing="ij")) for x in zip(*lines)])
    A = ops.Blur(kernels, shape, "valid")
    x, v = torch.randn(2, 3, 2, *shape, dtype=dtype)
    z = A.data_step(A(x))(v, torch.full((3, 2, *[1] * len(shape)), 0.3, dtype=torch.float64))
    assert_close(A.gram(z - x), 0.3 * (v - z))


def test_only_fixed_separable_kernels_take_that_step():
    A, f = ops.Blur(torch.ones(3, 3), (8, 8), "valid"), torch.rand(6, 6)
    assert A.data_step(f) is not None
    assert ops.Blur(torch.nn.Parameter(A.kernel), (8, 8), "valid").data_step(f) is None
    A.kernel[0, 0] += 1e-4
    assert A.data_step(f) is None


def test_valid_blur_matches_scipy():
    x, kernel = torch.randn(13, 17, dtype=torch.float64), np.random.default_rng(0).random((3, 4))
    expected = scipy.signal.convolve(x, kernel, "valid")
    assert_close(ops.Blur(kernel, (13, 17), "valid")(x).numpy(), expected)


@pytest.mark.parametrize(
    ("shape", "circle"), [((48, 48), True), ((48, 48), False), ((41, 50), False)]
)
def test_radon_matches_scikit_image(shape, circle):
    from skimage.transform import radon

    down, across = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    x = (0.3 - (down - 0.2) ** 2 - 2 * (across + 0.1) ** 2).relu() ** 2
    degrees = np.arange(0, 180, 2.0)
    A = ops.Radon(shape, np.deg2rad(degrees), shape[0] if circle else None)
    assert distance(A(x), torch.from_numpy(radon(x.numpy(), degrees, circle).T)) < 0.005
    assert distance(A.fbp(A(x)), x) < 0.04
