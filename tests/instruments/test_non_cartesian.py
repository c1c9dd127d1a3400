"""`NUFFT`, and `torchtv mri` along a trajectory."""

import math
import shutil
import subprocess
import sys

import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
import torch
from reference import coils, distance, noisy, photograph, spokes
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops


@pytest.mark.parametrize("shape", [(9,), (1, 3), (7, 10), (4, 5, 6), (300, 2)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize("trained", [False, True])  # trained points take the PyTorch path
def test_it_is_its_defining_sum(shape, dtype, tol, trained):
    points = torch.rand(40, len(shape), dtype=dtype) - 0.5
    axes = torch.meshgrid(*[torch.arange(n) - n // 2 for n in shape], indexing="ij")
    phase = points.double() @ torch.stack(axes).flatten(1).double()
    M = (-2j * math.pi * phase).exp() / math.sqrt(math.prod(shape))
    A = ops.NUFFT(points.requires_grad_(trained), shape)
    x, f = (torch.randn(3, *size, dtype=dtype.to_complex()) for size in (shape, [40]))
    assert distance(A(x), x.flatten(1).cdouble() @ M.T) < tol
    assert distance(A.adjoint(f).flatten(1), f.cdouble() @ M.conj()) < tol


def test_on_the_grid_it_is_fourier(monkeypatch):
    monkeypatch.setattr("torchtv.operators.mri.gridding.threads_for", lambda _: 2)
    points = torch.cartesian_prod(*[(torch.arange(n) - n // 2) / n for n in (7, 10)])
    x, maps = torch.rand(7, 10), coils((7, 10), 3)
    expected = ops.Fourier(torch.ones(7, 10), True, coils=maps)(x).flatten(1)
    assert distance(ops.NUFFT(points, (7, 10), maps)(x), expected) < 1e-4
    monkeypatch.setattr("torchtv.operators.mri.gridding._MOST_STORED", 0)
    assert distance(ops.NUFFT(points, (7, 10), maps)(x), expected) < 1e-4
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.warns(UserWarning, match=r"torchtv\[mri\]"):
        assert distance(ops.NUFFT(points, (7, 10), maps)(x), expected) < 1e-4


def test_gradients_reach_points_and_coils():
    points = (torch.rand(6, 2, dtype=torch.float64) - 0.5).requires_grad_()
    maps, x = (torch.randn(*s, 3, 4, dtype=torch.cdouble, requires_grad=True) for s in ([2], []))
    assert torch.autograd.gradcheck(
        lambda p, s, x: ops.NUFFT(p, (3, 4), s).gram(x), (points, maps, x), fast_mode=True
    )


def test_other_units_are_refused():
    with pytest.raises(ValueError, match=r"cycles per pixel.*divide radians"):
        ops.NUFFT(spokes(3, 8).flatten(0, 1) * 2 * math.pi, (8, 8))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., m, 2\)"):
        ops.NUFFT(spokes(3, 8).flatten(0, 1).mT, (8, 8))


@pytest.fixture
def scan():
    x, path = photograph(40) * (torchtv.phantom(40) > 0.05), spokes(32, 40)
    k = noisy(ops.NUFFT(path.flatten(0, 1), (40, 40), coils((40, 40), 4))(x), 0.003)
    return x, path.numpy(), k.view(4, 32, 80).numpy()


def test_every_layout_and_unit_gives_one_image(cli, scan):
    x, path, k = scan
    np.save("k.npy", k), np.save("t.npy", 40 * path)
    said = cli("mri", "k.npy", "--trajectory", "t.npy", "-o", "u.npy")
    assert "one set" in said and "40 x 40" in said
    expected = np.abs(np.load("u.npy"))
    assert torchtv.psnr(expected, x) > 32
    radians = 2 * math.pi * (path[..., 0] + 1j * path[..., 1])
    scipy.io.savemat("scan.mat", {"raw": k.T, "k": radians.T})
    np.save("flat.npy", np.stack([k, k]).reshape(2, 4, -1)), np.save("t.npy", path.reshape(-1, 2).T)
    for data, points in (("scan.mat:raw", "scan.mat:k"), ("flat.npy", "t.npy")):
        cli("mri", data, "--trajectory", points, "--size", 40, "-o", "u.nii.gz")
        volume = nibabel.load("u.nii.gz").get_fdata()
        assert np.allclose(volume, expected[..., None], atol=0.03)
    assert volume.shape == (40, 40, 2)
    np.save("t.npy", path[1:])
    assert "samples" in cli("mri", "k.npy", "--trajectory", "t.npy", "-o", "u.png", code=1)


def test_ismrmrds_own_trajectory(cli, scan):
    x, path, k = scan
    size = "<matrixSize><x>40</x><y>40</y><z>1</z></matrixSize>"
    with ismrmrd.Dataset("k.h5") as file:
        file.write_xml_header(
            f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><reconSpace>{size}'
            "</reconSpace><trajectory>radial</trajectory></encoding></ismrmrdHeader>"
        )
        for line, points in zip(k.swapaxes(0, 1), path):
            file.append_acquisition(ismrmrd.Acquisition.from_array(line, points))
    cli("mri", "k.h5", "-o", "u.nii")
    assert torchtv.psnr(nibabel.load("u.nii").get_fdata()[..., 0], x.double()) > 32


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_barts_own_trajectory(cli):
    commands = "traj -r -x 96 -y 60 wide; scale 0.5 wide t; phantom -x 48 truth; nufft t truth k"
    for command in commands.split(";"):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    cli("mri", "k", "--trajectory", "t", "-o", "u.cfl")
    assert float(subprocess.check_output("bart nrmse -s truth u", shell=True).split()[-1]) < 0.1


def test_nifti_names_the_missing_extra(cli, monkeypatch):
    np.save("k.npy", ops.Fourier(torch.ones(16, 16), True)(photograph(16)).numpy())
    cli("mri", "k.npy", "-o", "u.nii"), cli("mri", "k.npy", "-o", "u.npy")
    assert_close(nibabel.load("u.nii").get_fdata(dtype="f4")[..., 0], np.abs(np.load("u.npy")))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert "torchtv[mri]" in cli("mri", "k.npy", "-o", "v.nii", code=1)


@pytest.mark.parametrize("coils", [None, (2, 6, 5), (3, 2, 6, 5)])
@pytest.mark.parametrize("lead", [(3,), (2, 1)])
def test_a_trajectory_for_each_sample(lead, coils):
    points, x = torch.rand(*lead, 40, 2) - 0.5, torch.rand(2, 3, 6, 5)
    maps = coils and torch.randn(coils, dtype=torch.complex64)
    A = ops.NUFFT(points, (6, 5), maps)
    u = torchtv.reconstruct(f := A(x), A, mu=30, tol=0, max_iter=6)
    for i, j in ((0, 2), (1, 1)):
        own = coils and maps.expand(3, -1, -1, -1)[j]
        B = ops.NUFFT(points.expand(2, 3, -1, -1)[i, j], (6, 5), own)
        assert distance(f[i, j], B(x[i, j])) < 1e-5
        assert distance(u[i, j], torchtv.reconstruct(f[i, j], B, mu=30, tol=0, max_iter=6)) < 1e-3


def test_a_radial_solve_does_not_ring_on_its_blurred_back_projection():
    A, errors = ops.NUFFT(spokes(30, 48).view(-1, 2), (48, 48)), []
    f = A(photograph(48))
    best = torchtv.reconstruct(f, A, mu=300, tol=1e-4)
    torchtv.reconstruct(f, A, mu=300, callback=lambda _, u: errors.append(distance(u, best)))
    assert max(errors[4:]) < 0.03
