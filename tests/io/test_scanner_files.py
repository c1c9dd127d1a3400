"""Each field of a scanner's file is honoured, or refused by name."""

import math
from pathlib import Path

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from reference import distance

import torchtv
from torchtv import operators as ops
from torchtv.instruments.rings import has_rings, without_rings
from torchtv.instruments.rotation_axis import rotation_centre
from torchtv.instruments.scan_geometry import Geometry
from torchtv.instruments.trajectories import sampling
from torchtv.io.kspace import maps_for, open_kspace
from torchtv.io.scans import open_scan

DRAWS = np.random.default_rng(0)
K = (DRAWS.normal(size=(2, 16, 12, 2)) @ [1, 1j]).astype("c8")


def line(data, step, *flags, idx=(), z=0, **fields):
    fields.setdefault("center_sample", data.shape[1] // 2)
    one = ismrmrd.Acquisition.from_array(np.ascontiguousarray(data, "c8"), **fields)
    one.position[2], one.slice_dir[2] = z, 1
    for name, value in {"kspace_encode_step_1": step, **dict(idx)}.items():
        setattr(one.idx, name, value)
    for flag in flags:
        one.set_flag(flag)
    return one


def lines(k=K, *flags, **fields):
    return [line(k[:, :, j], j, *flags, **fields) for j in range(k.shape[2])]


def written(readouts, encoded=(16, 12, 1), recon=(16, 12, 1), extra=""):
    def space(name, size):
        matrix, mm = ("".join(f"<{a}>{s * n}</{a}>" for a, n in zip("xyz", size)) for s in (1, 2))
        inside = f"<matrixSize>{matrix}</matrixSize><fieldOfView_mm>{mm}</fieldOfView_mm>"
        return f"<{name}>{inside}</{name}>"

    file = ismrmrd.Dataset("scan.h5")
    spaces = space("encodedSpace", encoded) + space("reconSpace", recon)
    file.write_xml_header(
        f"<h><encoding>{spaces}<trajectory>Cartesian</trajectory>{extra}</encoding></h>"
    )
    for one in readouts:
        file.append_acquisition(one)
    file.close()
    return "scan.h5"


SAME = {
    "reversed": lambda: lines(K[:, ::-1], 22, center_sample=7),
    "discarded": lambda: lines(
        np.pad(K, ((0, 0), (3, 1), (0, 0)), constant_values=9),
        discard_pre=3,
        discard_post=1,
        center_sample=11,
    ),
    "off centre": lambda: lines(np.roll(K, -3, 1), center_sample=5),
    "auxiliary": lambda: lines() + [line(9 * K[..., 0], 3, flag) for flag in (23, 24, 27, 30, 31)],
    "averages": lambda: lines(K + 1) + lines(K - 1, idx={"average": 1}),
    "calibration": lambda: lines(3 * K, 20) + lines(),
}


@pytest.mark.parametrize("name", SAME)
def test_ismrmrd_readouts_find_their_places(cli, name):
    with open_kspace(written(SAME[name]()), None) as scan:
        assert scan.slices == 1 and np.allclose(scan.read(0), K, atol=1e-5)
        assert (
            np.allclose(scan.calibration(0), 3 * K)
            if name == "calibration"
            else not scan.calibration
        )


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: lines(K, 53), "compressed"),
        (lambda: [*lines(), line(K[:1, :, 0], 0)], "active_channels"),
        (lambda: [*lines(), line(K[..., 0], 0, idx={"kspace_encode_step_2": 1})], "step_2"),
        (lambda: [*lines(), line(K[..., 0], 40)], "step_1"),
        (lambda: lines(K, 19), "no image data"),
    ],
)
def test_ismrmrd_refusals(cli, make, word):
    assert word in cli("mri", written(make()), "-o", "u.npy", code=1)


def test_slices_follow_their_positions_and_noise_is_whitened(cli):
    noise = np.array([[1, 0], [2j, 5]]) @ (DRAWS.normal(size=(2, 500, 2)) @ [1, 1j])
    slices = [x for k, z in enumerate((0, 6, 3)) for x in lines(K + z, idx={"slice": k}, z=z)]
    with open_kspace(written([line(noise, 0, 19), *slices], recon=(8, 12, 1)), None) as scan:
        assert all(np.allclose(scan.read(k), K + 3 * k) for k in range(3))
        assert scan.space[:3] == ((8, 12), (8, 12), (2, 2, 3))
        white = scan.whitening @ noise
    covariance = white @ white.conj().T
    assert np.allclose(covariance / covariance[0, 0], np.eye(2), atol=1e-4)


def test_a_volume_with_its_voxels(cli):
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, n) for n in (16, 12, 10)], indexing="ij")
    truth = 1.0 * (x**2 + y**2 + (z - 0.1) ** 2 < 0.6)
    coils = torch.stack([2 + y + 0.5j * x, 2 - y + 0.5j * z])
    k = ops.Fourier(torch.ones(16, 12, 10), True, coils=coils / coils.norm(dim=0), ndim=3)(truth)
    readouts = [
        r for d in range(10) for r in lines(k[..., d].numpy(), idx={"kspace_encode_step_2": d})
    ]
    cli("mri", written(readouts, (16, 12, 10), (16, 12, 10)), "--noise", "0.001", "-o", "u.nii")
    image = nibabel.load("u.nii")
    assert image.header.get_zooms() == (2, 2, 2)
    assert distance(torch.from_numpy(image.get_fdata()).float(), truth) < 0.05


def test_barts_sets_are_not_slices(cli):
    maps = np.stack([K, 2 * K], -1).transpose(1, 2, 0, 3)[:, :, None]
    for name, x in (("maps", maps), ("k", maps.reshape(16, 12, 1, 2, *[1] * 9, 2))):
        with open(f"{name}.hdr", "w") as file:
            file.write(f"# Dimensions\n{' '.join(map(str, x.shape))}\n")
        x.ravel("F").tofile(f"{name}.cfl")
    with open_kspace("k", None) as scan, open_kspace("maps", None) as given:
        assert np.allclose(scan.read(1), 2 * K) and np.allclose(
            maps_for(1, scan, given), [K, 2 * K]
        )


def test_a_spirals_field_of_view_and_a_trajectory_that_overshoots():
    radius = torch.linspace(0, 0.505, 200)[:, None]
    k = radius * torch.exp(2j * torch.pi * (8 * radius + torch.arange(12) / 12))
    found = sampling(torch.view_as_real(k), None)
    assert found.units == "cycles per pixel" and 96 <= found.shape[0] <= 104
    assert found.points.abs().max() <= 0.5


COUNTS = DRAWS.integers(100, 200, (10, 7, 9), "u2")
FLAT = np.arange(300, 307, dtype="u2")[:, None].repeat(9, 1)


@pytest.mark.parametrize("kind", ["compressed", "sinogram order", "flat picture", "nexus", "mat"])
def test_every_scan_format_gives_the_same_sinograms(cli, kind):
    expected, degrees = -np.log(COUNTS / FLAT), np.linspace(0, 180, 10)
    scipy.io.savemat("scan.mat", {"sino": expected.transpose(1, 2, 0), "angles": degrees})
    tifffile.imwrite("flat.tif", FLAT)
    with h5py.File("scan.h5", "w") as file:
        if kind == "nexus":
            file["entry/instrument/detector/data"] = [FLAT, 0 * FLAT, *COUNTS, FLAT + 9]
            file["entry/instrument/detector/image_key"] = [1, 2, *[0] * 10, 3]
            file["entry/sample/rotation_angle"] = [0, 0, *degrees, 0]
        elif kind == "sinogram order":
            file["exchange/data"], file["exchange/data_white"] = COUNTS.swapaxes(0, 1), FLAT
            file["exchange/data"].attrs["axes"] = "y:theta:x"
        else:
            file.create_dataset("exchange/data", data=COUNTS, chunks=(3, 5, 9), compression=1)
            file["exchange/data_white"] = FLAT[None] * (kind == "compressed")
    flat = Path("flat.tif") if kind == "flat picture" else None
    with open_scan("scan.mat" if kind == "mat" else "scan.h5", flat, None) as scan:
        assert np.allclose(scan.angles, np.deg2rad(degrees))
        assert np.allclose(torch.stack([*map(scan.sinogram, range(7))], 1), expected, atol=1e-5)


@pytest.mark.parametrize(("arc", "centre"), [(180, 27.3), (360, 9.6)])
def test_the_centre_of_an_object_that_leaves_the_detector(arc, centre):
    angles = torch.linspace(0, math.radians(arc), 121)[: 120 + (arc == 180)]
    sinogram = ops.Radon((80, 80), angles, 50, centre)(torchtv.phantom(80))
    assert rotation_centre(sinogram, angles) == pytest.approx(centre, abs=0.3)


@pytest.mark.parametrize(("distances", "arc"), [(None, math.pi), ((200.0, 100.0), math.tau)])
def test_narrow_and_broad_rings_go_and_a_tube_around_the_axis_stays(distances, arc):
    geometry = Geometry(torch.arange(90) * arc / 90, 96, 48.0, distances)
    radius = (torch.arange(96.0) - 48).hypot(torch.arange(96.0)[:, None] - 48)
    x = (36.5 - radius).clamp(0, 1) - (30.5 - radius).clamp(0, 1) / 2
    clean, image_of = geometry.projector()(x), geometry.back_projector(0)
    sinogram = clean + 0.2 * torch.randn_like(clean)
    striped = sinogram + 0.4 * torch.randn(96) + 0.7 * torch.arange(96.0).mul(0.5).sin()
    assert has_rings(striped) and not has_rings(sinogram)
    before, after = (image_of(f - sinogram) for f in (striped, without_rings(striped, geometry)))
    assert after[radius < 26].std() < 0.6 * before[radius < 26].std()
    assert after[(radius > 32) & (radius < 35)].mean().abs() < 0.05


@pytest.mark.parametrize("middle", [(0.0, 0.0), (9.0, -6.0)])
def test_a_fan_measures_a_discs_chords(middle):
    middle, angles = complex(*middle), torch.arange(14.0)[:, None] * 0.45
    fine = (torch.arange(256) + 0.5) / 4 - 32.5
    disc = 1.0 * ((fine - 1j * fine[:, None] - middle).abs() < 18)
    A = ops.FanBeam((64, 64), angles[:, 0], 90, source_distance=70, detector_distance=35)
    f, turn = A(torch.nn.functional.avg_pool2d(disc[None], 4)[0]), (1j * angles).exp()
    source = -70j * turn
    rays = ((torch.arange(90) - 45 + 35j) * turn - source).sgn()
    miss = ((middle - source) / rays).imag.abs()
    assert (f / (2 * (18**2 - miss**2).sqrt()) - 1)[miss < 0.8 * 18].abs().max() < 0.015


def test_a_cone_measures_a_balls_chords_and_the_command_recovers_it(cli):
    n, source, radius, middle = 40, 80.0, 14.0, torch.tensor([2.0, -3, 1.5])  # x, y, z
    fine = (torch.arange(4 * n) + 0.5) / 4 - 0.5 - n // 2
    z, down, x = torch.meshgrid(fine, fine, fine, indexing="ij")
    ball = 1.0 * ((torch.stack([x, -down, z], -1) - middle).norm(dim=-1) < radius)
    ball, angles = torch.nn.functional.avg_pool3d(ball[None], 4)[0], torch.arange(12) * math.pi / 6
    f = ops.ConeBeam(
        ball.shape, angles, (n, n), source_distance=source, detector_distance=source, spacing=2
    )(ball)
    up, along = torch.meshgrid(*[torch.arange(n) - n / 2] * 2, indexing="ij")
    for angle, view in zip(angles, f):
        start = source * torch.stack([angle.sin(), -angle.cos(), 0 * angle])
        rays = torch.stack([along * angle.cos(), along * angle.sin(), up], -1) - start
        miss = torch.linalg.cross(rays, (middle - start).expand_as(rays)).norm(dim=-1) / rays.norm(
            dim=-1
        )
        inner = miss < 0.7 * radius
        assert (view[inner] / (2 * (radius**2 - miss[inner] ** 2).sqrt()) - 1).abs().max() < 0.015
    np.save("cone.npy", f.movedim(1, 0).numpy())
    options = [
        "--source-distance=80",
        "--detector-distance=80",
        "--cell=2",
        "--arc=360",
        "--center=20",
    ]
    assert "--beam" in cli("ct", "cone.npy", *options, "-o", "u.npy", code=1)
    found = []
    for more in ("--noise=0.02", "--fbp"):
        cli("ct", "cone.npy", *options, "--beam=cone", more, "-o", "u.npy")
        found.append(distance(torch.from_numpy(np.load("u.npy")), ball))
    assert found[0] < found[1] * 10 ** (-8 / 20)
