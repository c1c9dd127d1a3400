"""Ordinary mistakes in Python give the right image, or say what is wrong."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from reference import distance, noisy, scene
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("kind", "unit"), [(torchtv.FTVCS, 255), (torchtv.IADM, 65535), (torchtv.IADM, 1e-7)]
)
def test_the_papers_solvers_say_when_their_constants_do_not_suit_the_units(kind, unit):
    x, A = torchtv.phantom(32), ops.PartialDCT((32, 32), 0.4)
    assert kind(200, automatic=False).solve(A(x), A).converged
    with pytest.warns(UserWarning, match="leave mu or beta out"):
        assert not kind(200 / unit, automatic=False).solve(A(unit * x), A).converged
    u = torchtv.IADM()(A(unit * x), A, mu=200 / unit) / unit
    assert distance(u, torchtv.reconstruct(A(x), A, mu=200)) < 0.02


def test_noise_allows_for_axis_weights():
    A = build("dct")
    f = noisy(A(scene(*A.shape)))
    weighted = torchtv.reconstruct(f, A, noise=0.01, regularizer=torchtv.TV(axis_weights=(8, 8)))
    assert_close(weighted, torchtv.reconstruct(f, A, noise=0.01))


@pytest.mark.parametrize("solve", [torchtv.reconstruct, torchtv.ADMM(), torchtv.IADM(beta=16)])
@pytest.mark.parametrize("fill", [-9999, np.nan])
def test_masked_entries_are_not_measured(solve, fill):
    x, dead = scene(2, 7, 10).numpy(), np.random.default_rng(0).random((2, 7, 10)) < 0.2
    f = np.ma.masked_array(np.where(dead, fill, x), dead)
    options = {"mu": 200.0}
    right = torchtv.reconstruct(f.filled(0), ops.Mask(~dead), tol=1e-7, **options)
    for given in (f, list(f)):
        assert distance(solve(given, ops.Identity((7, 10)), **options), right) < 0.01


def test_masked_rows_of_a_matrix_are_left_out():
    A = build("dense")
    f, dead = A(scene(*A.shape)).numpy(), np.arange(36) % 5 == 1
    right = torchtv.reconstruct(f[~dead], ops.Dense(A.matrix[~dead], A.shape), mu=90, tol=1e-7)
    assert distance(torchtv.reconstruct(np.ma.masked_array(f + dead, dead), A, mu=90), right) < 0.01
    with pytest.warns(UserWarning, match="kernel is a masked array"):
        ops.Blur(np.ma.masked_array(np.ones((2, 2)), np.eye(2)), (4, 4))


@pytest.mark.parametrize("name", ["mask", "fourier", "coils", "scaled fourier"])
def test_nan_where_nothing_is_measured_is_ignored(name):
    A = build(name)
    f = A(scene(*A.shape))
    holed = f.masked_fill(f == 0, torch.nan)
    assert_close(torchtv.reconstruct(holed, A), torchtv.reconstruct(f, A))
    assert_close(A.adjoint(holed), A.adjoint(f))
    with pytest.raises(ValueError, match="f must be finite"):
        torchtv.reconstruct(f / 0, A)


@pytest.mark.parametrize("kind", [ops.Mask, ops.Fourier])
@pytest.mark.parametrize("white", [np.uint8(255), np.float32(255), np.uint16(65535)])
def test_a_mask_from_a_picture(kind, white):
    mask, x = ops.variable_density_mask((8, 8), 0.6), scene(8, 8)
    with pytest.warns(UserWarning, match="taken as 0 and 1"):
        assert_close(kind(mask.numpy() * white)(x), kind(mask)(x))
    with pytest.warns(UserWarning, match="pass mask > 127"):
        kind(mask.numpy() * np.arange(248, 256, dtype=np.uint8))


@pytest.mark.filterwarnings("ignore::torchtv.ConvergenceWarning")
def test_a_wrong_adjoint_is_noticed_once():
    blur = ops.Blur(torch.tensor([[0.0, 0.2, 0.8]]), (16, 16))
    f = blur(scene(16, 16))
    for adjoint in (blur, lambda y: blur.adjoint(y) / 2):
        A = ops.Function(blur, adjoint, (16, 16))
        with pytest.warns(UserWarning, match="adjoint does not match"):
            torchtv.Unrolled(torchtv.IADM(), 1)(f, A)
        torchtv.Unrolled(torchtv.IADM(), 1)(f, A)


def test_an_approximate_adjoint_works():
    from skimage.transform import iradon

    degrees, x = np.arange(0, 180, 10.0), torchtv.phantom(32).double()
    exact = ops.Radon((32, 32), np.deg2rad(degrees))

    def adjoint(f):
        options = {"output_size": 32, "filter_name": None, "circle": False}
        images = [iradon(y.T, degrees, **options) for y in f.reshape(-1, 18, 46).numpy()]
        return torch.from_numpy(np.stack(images)).view(*f.shape[:-2], 32, 32) * 36 / np.pi

    u = torchtv.reconstruct(exact(x), ops.Function(exact, adjoint, (32, 32)), mu=20)
    assert distance(u, torchtv.reconstruct(exact(x), exact, mu=20)) < 0.05


@pytest.mark.parametrize("how", ["data", "numpy"])
@pytest.mark.parametrize("name", ["blur", "coils", "patterns", "block", "sparse", "dct", "radon"])
def test_writes_that_pytorch_does_not_count(name, how):
    A, x = build(name, (36, 40)), scene(36, 40, dtype=torch.float32)
    solve = torchtv.ADMM(tol=0, max_iter=1)
    solve(A(x), A)
    target = list(A.buffers())[-1]
    new = target.flip(-1).clone() if name != "radon" else 2 * target
    if how == "data":
        target.data.copy_(new)
    else:
        target.numpy()[...] = new.numpy()
    fresh = copy.deepcopy(A)
    assert_close((A(x), solve(A(x), A)), (fresh(x), solve(fresh(x), fresh)))


@pytest.mark.parametrize(
    "solver",
    [
        torchtv.IADM(90, beta=7, tau=1.2),
        torchtv.FTVCS(30, beta=(2, 5)),
        torchtv.ADMM(np.inf, beta=3),
    ],
)
def test_a_state_dict_carries_the_base_values(solver):
    A, net, shared = build("dct"), torchtv.Unrolled(solver, 3), type(solver)()
    f, other, file = A(scene(*A.shape)), torchtv.Unrolled(shared, 3), io.BytesIO()
    torch.save(torch.nn.Sequential(net).state_dict(), file), file.seek(0)
    torch.nn.Sequential(other).load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(other(f, A), net(f, A)) and shared.mu != solver.mu
    with pytest.raises(ValueError, match="made with regularizer"):
        unlike = torchtv.Unrolled(type(solver)(regularizer=torchtv.TV(isotropic=False)), 3)
        unlike.load_state_dict(net.state_dict())


def test_large_integers_and_real_kspace():
    with pytest.warns(UserWarning, match="float64"):
        torchtv.reconstruct(np.full((4, 4), 2**24 + 1), ops.Identity((4, 4)))
    for name in ("fourier", "real fourier", "coils"):
        A = build(name)
        f = A(scene(*A.shape)).real
        with warnings.catch_warnings(action="error"):
            assert_close(torchtv.reconstruct(f, A), torchtv.reconstruct(f + 0j, A))


def test_unknown_options_are_named():
    with pytest.raises(TypeError, match="maxiter"):
        torchtv.IADM(maxiter=5)
    with pytest.raises(TypeError, match="verbose"):
        torchtv.ADMM().solve(torch.ones(2, 2), ops.Identity((2, 2)), verbose=True)


def test_wavelets_leave_a_lone_pixel_as_it_is():
    y = torch.full((1, 1), 0.5)
    assert_close(torchtv.reconstruct(y, ops.Identity((1, 1)), regularizer=torchtv.Wavelets()), y)
