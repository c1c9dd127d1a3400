"""Photographs, MRI and CT, from raw data with no parameters."""

import shutil
import subprocess
from pathlib import Path

import deepinv
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import tifffile
import torch
from reference import coils, distance, minimiser, noisy, photograph, scene
from torch.testing import assert_close
from zoo import build

import torchtv
from torchtv import operators as ops
from torchtv.io.cfl import read_cfl
from torchtv.io.images import Picture, read_image, write_image


@pytest.mark.parametrize("kernel", [np.ones((5, 5)) / 25, np.eye(7) / 7, np.ones((2, 6)) / 12])
def test_deblur_gains_with_reflected_borders(kernel):
    x = photograph(96)
    y = noisy(torch.from_numpy(scipy.ndimage.convolve(x, kernel, mode="reflect")))
    assert torchtv.psnr(torchtv.deblur(y, kernel), x) > torchtv.psnr(y, x) + 3


def test_denoise_and_inpaint_solve_the_neumann_model():
    y, known, tv = noisy(scene(7, 9), 0.05), torch.rand(7, 9) < 0.7, torchtv.TV(boundary="neumann")
    assert (
        distance(torchtv.denoise(y, mu=20), minimiser(y, ops.Identity((7, 9)), 20, regularizer=tv))
        < 5e-3
    )
    best = minimiser(y * known, ops.Mask(known), 20, regularizer=tv)
    u = torchtv.inpaint(y.masked_fill(~known, torch.nan), known, mu=20)
    ours, least = (
        torchtv.objective(x, y * known, ops.Mask(known), 20, regularizer=tv) for x in (u, best)
    )
    assert ours < 1.001 * least  # at the border, the minimiser is not unique
    with pytest.raises(ValueError, match="colours first"):
        torchtv.denoise(torch.rand(20, 20, 3))


def test_photograph_commands(cli):
    x = photograph(64) * torch.tensor([1.0, 0.8, 0.5])[:, None, None]
    known, kernel = torch.rand(64, 64) < 0.7, np.ones((1, 5, 5)) / 25
    write_image("known.png", Picture(known.float(), False)), np.save("psf.npy", 9 * kernel[0])
    cases = {
        "denoise": (noisy(x, 0.1), []),
        "deblur": (torch.from_numpy(scipy.ndimage.convolve(x, kernel)), ["--kernel", "psf.npy"]),
        "inpaint": (x * known, ["--known", "known.png"]),
    }
    for name, (y, options) in cases.items():
        write_image("y.tif", Picture(y, True))
        cli(name, "y.tif", "-o", "u.tif", *options)
        assert distance(read_image("u.tif").pixels, x) < 0.7 * distance(y, x)


def test_signals_stacks_and_frames():
    f, A = noisy(scene(1, 40)[0], 0.05), ops.Identity((40,))
    assert distance(torchtv.reconstruct(f, A, mu=15), minimiser(f, A, 15)) < 5e-3
    assert distance(torchtv.IADM(15, beta=8)(f, A), minimiser(f, A, 15)) < 5e-3
    parts, x = (build("real fourier"), build("mask")), scene(7, 10)
    A = ops.Stack(*parts)
    assert_close(torchtv.reconstruct([B(x) for B in parts], A), torchtv.reconstruct(A(x), A))
    assert not A.gram(x).is_complex()
    A = ops.Frames(
        ops.Fourier(
            torch.stack([ops.variable_density_mask((4, 5), 0.5, seed=k) for k in range(3)])
        ),
        3,
    )
    f = A(scene(3, 4, 5))
    assert distance(torchtv.reconstruct(f, A, mu=50), minimiser(f, A, 50, complex=True)) < 1e-2


def test_downsampling_by_a_box_is_the_mean():
    x = torch.rand(12, 18, dtype=torch.float64)
    for factor in (2, 3):
        mean = torch.nn.functional.avg_pool2d(x[None], factor)[0]
        assert_close(ops.Downsample(x.shape, factor)(x), mean)
        assert_close(
            ops.Downsample(x.shape, factor, np.ones((factor, factor)) / factor**2)(x), mean
        )


def test_deepinverses_stacked_physics():
    x, known = scene(1, 1, 8, 8, dtype=torch.float32), (torch.rand(1, 8, 8) < 0.5).float()
    physics = deepinv.physics.stack(
        deepinv.physics.Inpainting((1, 8, 8), known), deepinv.physics.Denoising()
    )
    A = ops.Stack(ops.Mask(known[0]), ops.Identity((8, 8)))
    assert (
        distance(
            torchtv.reconstruct(physics.A(x), physics, mu=9), torchtv.reconstruct(A(x), A, mu=9)
        )
        < 5e-3
    )


@pytest.mark.parametrize("centered", [True, False])
def test_espirit_finds_the_coils(centered):
    x, maps = torchtv.phantom(64), coils((64, 64))
    shift = (lambda y: y) if centered else (lambda y: torch.fft.ifftshift(y, (-2, -1)))
    k = ops.Fourier(
        ops.cartesian_mask((64, 64), 0.5, center=0.35, centered=centered),
        centered,
        coils=shift(maps),
    )(shift(x))
    agreement = (ops.coil_maps(k, centered) * shift(maps).conj()).sum(0).abs()
    assert agreement[shift(x) > 0.05].min() > 0.99


def test_mri_in_every_layout_and_with_fold_over(cli):
    x = photograph(64) * (torchtv.phantom(64) > 0.05)
    images = coils((64, 64)) * x
    folded = images[..., 16:48] + images.roll(32, -1)[..., 16:48]
    for truth, words in ((images, "one set"), (folded, "two sets")):
        mask = ops.cartesian_mask(truth.shape[1:], 0.7, center=0.5, centered=True)
        k = noisy(ops.Fourier(mask, True)(truth), 0.002).numpy()
        np.save("k.npy", k)
        assert words in cli("mri", "k.npy", "-o", "u.npy")
        assert torchtv.psnr(np.abs(np.load("u.npy")), torch.linalg.vector_norm(truth, dim=0)) > 33
    scipy.io.savemat("k.mat", {"raw": np.moveaxis(k, 0, -1)})
    with h5py.File("k.h5", "w") as file:
        file["kspace"] = np.stack([k, 2 * k])
    cli("mri", "k.mat", "-o", "u.cfl"), cli("mri", "k.h5", "-o", "u.tif")
    expected = np.load("u.npy")
    assert np.allclose(read_cfl(Path("u.cfl")).squeeze(), expected, atol=1e-3)
    assert np.allclose(tifffile.imread("u.tif"), [abs(expected), 2 * abs(expected)], atol=1e-2)
    np.save("gaps.npy", k * (np.arange(32) % 4 != 1))
    assert "coil by coil" in cli("mri", "gaps.npy", "-o", "u.png")


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_barts_own_files(cli):
    for command in ("phantom -x 48 -s 4 -k k", "fft -iu 3 k images", "rss 8 images truth"):
        subprocess.run(["bart", *command.split()], check=True)
    cli("mri", "k.cfl", "-o", "u.cfl")
    error = subprocess.check_output("bart cabs u a && bart nrmse truth a", shell=True)
    assert float(error) < 0.05
    Path("k.cfl").write_bytes(Path("k.cfl").read_bytes()[:-8])
    assert "cut short" in cli("mri", "k.cfl", "-o", "u.png", code=1)


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs its tools"
)
def test_ismrmrds_own_files(cli):
    subprocess.run(
        "ismrmrd_generate_cartesian_shepp_logan -m 48 -c 4 -n 0.01 -C -o k.h5".split(), check=True
    )
    cli("mri", "k.h5", "-o", "u.tif", "--sets", 0)
    with h5py.File("k.h5") as file:
        images = file["dataset/coil_images"][0].view(np.complex64)
    truth = np.linalg.norm(images, axis=0)[:, 24:72].T
    assert distance(torch.from_numpy(tifffile.imread("u.tif")), torch.from_numpy(truth)) < 0.05


def test_ct_from_counts_with_an_unknown_centre(cli):
    x = torch.nn.functional.pad(torchtv.phantom(48), (8, 8, 8, 8)) / 8
    degrees = np.arange(0, 180, 4.0)
    sinogram = ops.Radon((64, 64), np.deg2rad(degrees), 64, 29.3)(torch.stack([x, x.flip(0)]))
    counts = np.random.default_rng(0).poisson(4e4 * (-sinogram).exp()).astype(np.uint16) + 100
    flat, dark = (np.full((2, 3, 64), level, np.uint16) for level in (40_100, 100))
    with h5py.File("scan.h5", "w") as file:
        for name, value in {"data": counts, "data_white": flat, "data_dark": dark}.items():
            file[f"exchange/{name}"] = value.swapaxes(0, 1)
        file["exchange/theta"] = degrees
    assert "centre 29.3" in cli("ct", "scan.h5", "-o", "u.npy").replace("29.2", "29.3")
    assert distance(torch.from_numpy(np.load("u.npy")), torch.stack([x, x.flip(0)])) < 0.1
    for name, value in {"scan": counts, "flat": flat, "dark": dark}.items():
        tifffile.imwrite(f"{name}.tif", value, photometric="minisblack")
    cli(*"ct scan.tif --flat flat.tif --dark dark.tif --slices 1 -o out".split())
    assert np.allclose(tifffile.imread("out/0001.tif"), np.load("u.npy")[1], atol=1e-3)
    assert "--flat" in cli("ct", "scan.tif", "-o", "u.tif")  # the air stands in, with a warning
    Path("cut.h5").write_bytes(Path("scan.h5").read_bytes()[:3000])
    assert "cannot be read" in cli("ct", "cut.h5", "-o", "u.tif", code=1)


@pytest.mark.parametrize("cells", [71, 45])
def test_ct_of_a_finer_object_whose_totals_say_nothing(cli, cells):
    """They agree on a wide detector, and on a narrow one they differ for want of width."""
    fine, angles = torchtv.phantom(147) / 20, torch.arange(30) * torch.pi / 30
    f = ops.Radon(fine.shape, angles, 3 * cells)(fine).unflatten(1, (-1, 3)).mean(-1) / 3
    tifffile.imwrite("scan.tif", f.numpy())
    cli("ct", "scan.tif", "--center", cells // 2, "-o", "u.npy")
    u, x = torch.from_numpy(np.load("u.npy")).squeeze(), ops.Downsample(fine.shape, 3)(fine)
    middle = slice(cells // 2 - 20, cells // 2 + 21)
    assert torchtv.psnr(20 * u[middle, middle], 20 * x[4:-4, 4:-4]) > 27.5


def test_ct_with_a_gap_in_the_middle(cli):
    x = torchtv.phantom(48) / 20
    A = ops.Radon(x.shape, torch.arange(45) * torch.pi / 45, 48)
    f = noisy(A(torch.stack([x, 0 * x, x])), 0.005)
    tifffile.imwrite("gap.tif", f.numpy(), photometric="minisblack")
    tifffile.imwrite("one.tif", f[0].numpy())
    cli("ct", "gap.tif", "-o", "gap.npy"), cli("ct", "one.tif", "-o", "one.npy")
    gap, one = (torch.from_numpy(np.load(name)) for name in ("gap.npy", "one.npy"))
    assert distance(gap[0], x) < 1.2 * distance(one, x)


@pytest.mark.parametrize("damaged", [[2], [1, 2, 3]])
def test_ct_is_stopped_only_by_damage_in_the_slices_that_it_solves(cli, damaged):
    A = ops.Radon((24, 24), torch.arange(20) * torch.pi / 20, 24)
    f = noisy(A(torchtv.phantom(24) / 20), 0.005).repeat(5, 1, 1)
    tifffile.imwrite("one.tif", f[0].numpy())
    f[damaged, 3, 7] = torch.nan
    tifffile.imwrite("scan.tif", f.numpy(), photometric="minisblack")
    cli("ct", "scan.tif", "--slices", 0, "-o", "u.npy"), cli("ct", "one.tif", "-o", "one.npy")
    assert np.array_equal(np.load("u.npy"), np.load("one.npy"))
    assert "slice 2" in cli("ct", "scan.tif", "--slices", 2, "-o", "bad.npy", code=1)


def test_pixels_that_only_one_set_of_maps_sees_do_not_hold_up_the_stop():
    mask = ops.cartesian_mask((96, 96), 0.4, center=0.2, centered=True)
    k = noisy(ops.Fourier(mask, True, coils=coils((96, 96), 4))(torchtv.phantom(96)))
    A = ops.Fourier(mask, True, coils=ops.coil_maps(k, sets=2), sets=2)
    assert torchtv.solve(k, A, mu=345, max_iter=80).converged
