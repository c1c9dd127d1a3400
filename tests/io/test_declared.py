"""What a file or its name declares is honoured."""

from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from reference import distance, photograph

import torchtv
from torchtv import datasets, io, operators as ops
from torchtv.io.kspace.header import ReconSpace
from torchtv.io.pictures import read_source

X = torch.nn.functional.pad(torchtv.phantom(24).relu(), [4] * 4) / 10


def views(angles):
    return ops.Radon(X.shape, torch.as_tensor(angles).float(), 32)(X).numpy()


def write_views(names):
    Path("views").mkdir()
    for name, view in zip(names, views(np.arange(40) * np.pi / 40)):
        if name:
            tifffile.imwrite(f"views/{name}.tif", view[None])


@pytest.mark.parametrize("name", ["v_{k:03}", "v{ten}", "scan2_{half:.1f}deg", "{k}_{half}"])
@pytest.mark.parametrize("listed", [False, True])
def test_a_gap_in_the_numbers_is_a_missing_view(cli, name, listed):
    kept = [k for k in range(40) if not 10 <= k < 15]
    write_views([k in kept and name.format(k=k, ten=10 * k + 5, half=4.5 * k) for k in range(40)])
    np.savetxt("all.txt", 4.5 * np.arange(40))
    with pytest.warns(UserWarning, match="5 views are missing"):
        A = io.read_projections("views", angles="all.txt" if listed else None)[0].A
    np.testing.assert_allclose(A.angles, np.array(kept) * np.pi / 40, atol=1e-6)


@pytest.mark.parametrize("restarts", [False, True])
def test_two_series_are_refused(cli, restarts):
    write_views([f"scan{k // 20}_{k % 20 if restarts else k:03}" for k in range(40)])
    assert "several series" in cli("ct", "views", "-o", "u.npy", code=1)


@pytest.mark.parametrize(
    ("header", "unit"),
    [("angle (rad)", 1), ("# theta_rad", 1), ("Winkel [°]", np.pi / 180), ("0", np.pi / 180)],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_angles_has_the_unit_of_its_header(cli, header, unit, encoding):
    angles = np.arange(20) * (1.94 if unit == 1 else 9.0)
    np.save("scan.npy", views(angles * unit))
    Path("a.csv").write_text("\r\n".join([header, *map(str, angles)]), encoding)
    found = io.read_projections("scan.npy", angles="a.csv")[0].A.angles
    np.testing.assert_allclose(np.exp(1j * found.numpy()), np.exp(1j * angles * unit), atol=1e-4)


def test_bright_on_black_is_taken_for_line_integrals(cli):
    f = 30 + 5000 * views(np.arange(40) * np.pi / 40)
    tifffile.imwrite("s.tif", np.random.default_rng(0).poisson(f).astype("u2"))
    assert "bright on black" in cli("ct", "s.tif", "-o", "u.npy")
    assert distance(torch.from_numpy(np.load("u.npy")), 5000 * X) < 0.2


def test_an_unknown_format_is_called_that(cli):
    Path("scan.txrm").write_bytes(bytes(999))
    assert "unknown format" in cli("ct", "scan.txrm", "-o", "u.npy", code=1)


def test_the_slices_of_a_volume_share_one_scale(cli):
    np.save("scan.npy", views(np.arange(40) * np.pi / 40) * np.array([0.01, 1])[:, None, None])
    cli("ct", "scan.npy", "--noise", 0, "-o", "u.png")
    faint, dense = (io.read_image(f"u_000{k}.png").max() for k in (0, 1))
    assert dense == 1 and float(faint) == pytest.approx(0.01, abs=0.005)


@pytest.mark.parametrize(
    "change", [lambda x: 1.2 * x, lambda x: x - 0.3, lambda x: x + (x == 1) / 3]
)
def test_a_png_clips_no_real_part(cli, change):
    x = change(photograph(32) / photograph(32).max())
    with pytest.warns(UserWarning, match="stretched"):
        io.write_image("u.png", x)
    assert distance(io.read_image("u.png"), (x - x.min()) / (x.max() - x.min())) < 0.01


@pytest.mark.parametrize(("side", "crop"), [(32, 15), (33, 16), (32, 16), (33, 15)])
def test_fastmri_crops_as_its_own_code_does_and_keeps_its_pixels(cli, side, crop):
    x, start = photograph(side), (side - crop) // 2
    sizes = "<matrixSize><x>{0}</x><y>{0}</y></matrixSize><fieldOfView_mm><x>{1}</x><y>{1}</y>"
    spaces = {"encodedSpace": (side, 2 * side), "reconSpace": (2 * crop, 2 * crop)}
    header = "".join(f"<{k}>{sizes.format(*v)}</fieldOfView_mm></{k}>" for k, v in spaces.items())
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = ops.Fourier(torch.ones_like(x), True)(x)[None].numpy()
        file["reconstruction_esc"] = x[None, start : start + crop, start : start + crop].numpy()
        file["ismrmrd_header"] = f"<h><encoding>{header}</encoding></h>"
    f, A, reference = sample = io.read_kspace("scan.h5")[0]
    assert distance(sample.crop(A.adjoint(f)).abs(), reference) < 1e-5
    cli("mri", "scan.h5", "--mu", 99, "-o", "u.nii")
    assert nibabel.load("u.nii").header.get_zooms()[:2] == (2, 2)


def test_the_middle_of_a_slice_lies_at_its_position():
    sagittal = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0], [10, 20, 30]])
    affine = ReconSpace((8, 6), (8, 6), (2, 2, 5), placement=sagittal).affine()
    assert nibabel.aff2axcodes(affine) == ("P", "S", "L")
    np.testing.assert_allclose(affine @ [4, 3, 1, 1], [-15, -20, 30, 1])


@pytest.mark.parametrize(
    ("shape", "axes"), [((3, 8, 8), "ZYX"), ((8, 8), "YX"), ((3, 8, 8, 3), "ZYXS")]
)
def test_imagej_keeps_its_unit_and_an_unwritten_spacing(cli, shape, axes):
    pixels = np.random.default_rng(0).integers(0, 255, shape, dtype="u1")
    tifffile.imwrite(
        "in.tif", pixels, imagej=True, resolution=(4, 4), metadata={"axes": axes, "unit": "mm"}
    )
    cli("denoise", "in.tif", "--noise", 0.1, "-o", "out.tif")
    stack = read_source("out.tif", None, False).stack
    scale = {"mm": 1, "µm": 1e-3}[stack.unit]
    assert [scale * x for x in stack.spacing] == pytest.approx([1, 0.25, 0.25])


@pytest.mark.parametrize("mode", ["P", "CMYK"])
def test_a_pil_picture_is_read_by_its_colours(mode):
    picture, A = Image.new("RGB", (8, 8), (255, 0, 51)).convert(mode), ops.Identity((8, 8))
    for x in (datasets.Simulated([picture], A)[0].x, torchtv.Measure(A)(picture)[1]):
        assert x[:, 0, 0].tolist() == pytest.approx([1, 0, 0.2])


def test_complex128_is_saved(tmp_path):
    A = ops.Fourier(torch.ones(4, 4), coils=torch.randn(2, 4, 4, dtype=torch.complex128))
    torchtv.save(A, tmp_path / "A")
    assert torch.equal(torchtv.load(tmp_path / "A").coils, A.coils)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("whole", [False, True])
def test_readings_as_pandas_writes_them(cli, index, whole):
    f = ops.Hadamard((8, 8), 0.8, order="zigzag", patterns="binary")(99 * photograph(8))
    cells = [str(round(x) if whole else x) for x in f.tolist()]
    rows = [",0", *(f"{k},{x}" for k, x in enumerate(cells))] if index else ["0", *cells]
    Path("f.csv").write_text("\n".join(rows)), Path("plain.csv").write_text("\n".join(cells))
    options = "--hadamard", "zigzag", "--shape", "8x8", "--noise", 1, "-o"
    if whole and not index:
        assert "header" in cli("reconstruct", "f.csv", *options, "u.npy", code=1)
        return
    (
        cli("reconstruct", "f.csv", *options, "u.npy"),
        cli("reconstruct", "plain.csv", *options, "v.npy"),
    )
    np.testing.assert_array_equal(np.load("u.npy"), np.load("v.npy"))
