import csv
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from raw_files import write_fastmri
from reference import photograph
from torch import nn
from torch.testing import assert_close

import torchtv
from torchtv import io, operators as ops


def saved_operators():
    shape, angles = (8, 8), torch.arange(5.0) / 2
    far = {"source_distance": 30, "detector_distance": 9, "spacing": 1.5}
    yield ops.Fourier(ops.learned_mask(torch.randn(shape), 0.5), True, coils=torch.rand(2, *shape))
    yield ops.Fourier(torch.rand(2, *shape), real=True, ndim=3)
    yield ops.NUFFT(nn.Parameter(torch.rand(9, 2) - 0.5), shape)
    yield ops.Dense(nn.Parameter(torch.rand(5, 64)), shape) @ ops.Blur(torch.rand(3, 3), shape)
    yield 2 * ops.Gaussian(shape)
    yield ops.Mask(torch.rand(shape)) + ops.Identity(shape)
    yield ops.Block(torch.rand(3, 16), shape, 4)
    yield ops.Downsample(shape, 2, torch.rand(3, 3))
    yield ops.PartialDCT(shape, seed=4)
    yield ops.Hadamard(shape, order="zigzag", patterns="binary")
    yield ops.Radon(shape, angles, 9, nn.Parameter(torch.tensor(4.5)))
    yield ops.FanBeam(shape, angles, 9, **far)
    yield ops.ConeBeam((3, *shape), angles, (4, 9), **far)
    yield ops.Snapshot(torch.rand(3, *shape), 1)


@pytest.mark.parametrize("A", list(saved_operators()), ids=lambda A: type(A).__name__)
def test_operators_are_saved(A):
    torchtv.save(A, "A.safetensors")
    B, x = torchtv.load("A.safetensors"), torch.rand(A.shape)
    assert torch.equal(A(x), B(x))
    assert dict(A.named_parameters()).keys() == dict(B.named_parameters()).keys()


def test_names_stay_text(cli):
    names = ["=1+1.png", "$\\frac$.png", os.fsdecode(b"caf\xe9.png")]
    for name in names:
        io.write_image(Path("photos", name), photograph(16))
    cli("evaluate", "photos", "--method=tv", "-o", "scores.csv")
    with open("scores.csv", encoding="utf-8") as file:
        found = [row["image"] for row in csv.DictReader(file)]
    assert found == ["$\\frac$.png", "'=1+1.png", "caf\\udce9.png"]


def test_outputs_are_checked_before_the_work(cli):
    io.write_image("in.png", photograph(16))
    cli("denoise", "in.png", "--mu=9", "-o", "L" * 245 + ".png")
    Path("taken.png").mkdir()
    for output in ("in.png/out.png", "taken.png", "L" * 255 + ".png"):
        said = cli("denoise", "in.png", "--mu=9", "-o", output, code=1)
        assert "cannot be written" in said and "mu" not in said.split()


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_a_stack_keeps_its_axes_and_voxels(cli, kind):
    x = np.zeros((5, 2, 16, 16), np.float32)
    x[:, 1] = 1
    x[2, 0] = 0.1
    sizes = {"PhysicalSizeX": 100, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.1}
    sizes = sizes | {"PhysicalSizeZ": 0.5} if kind == "ome" else {"spacing": 0.5}
    tifffile.imwrite(
        "a.tif", x, metadata={"axes": "ZCYX", **sizes}, resolution=(10, 10), **{kind: True}
    )
    cli("denoise", "a.tif", "--volume", "--mu=20", "-o", "b.tif")
    wanted = torchtv.denoise(torch.from_numpy(x).movedim(1, 0), mu=20, spacing=(5, 1, 1))
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.series[0].axes == "ZCYX" and "0.5" in tiff.pages.first.description
        assert_close(torch.from_numpy(tiff.asarray()).movedim(1, 0), wanted, atol=1e-3, rtol=0)


def test_nifti_claims_no_orientation(cli):
    import nibabel

    write_fastmri("scan.h5")
    cli("mri", "scan.h5", "--mu=1e6", "-o", "u.nii")
    header = nibabel.load("u.nii").header
    assert header["sform_code"] == header["qform_code"] == 0


@pytest.mark.parametrize(("microns", "code"), [(0.1, 0), (9.0, 1)])
def test_a_stage_may_waver_by_a_small_part_of_a_cell(cli, microns, code):
    counts = 1000 * np.exp(-0.05 * np.sqrt(np.maximum(25 - (np.arange(16) - 8) ** 2, 0)))
    with h5py.File("scan.nxs", "w") as file:
        detector, sample = (file.create_group(f"e/{x}") for x in ("instrument/d", "sample"))
        detector["data"] = np.stack([counts * 0 + 1000] + [counts] * 20)[:, None]
        detector["image_key"], detector["x_pixel_size"] = [1] + [0] * 20, 0.01
        sample["rotation_angle"] = np.arange(21) * 9.0
        sample["x_translation"] = microns * (np.arange(21) % 2)
        detector["x_pixel_size"].attrs["units"], sample["x_translation"].attrs["units"] = "mm", "um"
    assert ("x_translation" in cli("ct", "scan.nxs", "--fbp", "-o", "u.npy", code=code)) == code
