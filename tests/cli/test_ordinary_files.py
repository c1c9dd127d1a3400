"""Files as people bring them, and slips on the command line."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image

import torchtv
from torchtv import operators as ops
from torchtv.io.arrays import read_array
from torchtv.io.images import read_image
from torchtv.io.lab import read_mask

MASK = ops.variable_density_mask((32, 32), 0.35, centered=True).numpy()
MATRIX = np.arange(40.0).reshape(5, 8) / 7
STACK = np.random.default_rng(0).integers(0, 60000, (6, 16, 32), dtype=np.uint16)


def matrix_in(source):
    return read_array(source, lambda shape: len(shape) == 2 and min(shape) > 1, "a matrix")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.png", lambda path: matplotlib.image.imsave(path, MASK)),
        ("m.png", lambda path: Image.fromarray(MASK.astype(np.uint8)).save(path)),
        ("m.jpg", lambda path: Image.fromarray(MASK * np.uint8(255)).save(path)),
        ("m.tif", lambda path: tifffile.imwrite(path, MASK)),
        ("m.tif", lambda path: Image.fromarray(MASK).save(path, compression="group4")),
    ],
)
def test_masks_as_pictures(tmp_path, name, write):
    write(tmp_path / name)
    assert (read_mask(tmp_path / name).numpy() == MASK).all()


def test_a_mask_that_disagrees_with_its_kspace(cli):
    k = ops.Fourier(MASK, True)(torch.rand(32, 32)).numpy()
    np.save("k.npy", k), np.save("nan.npy", np.where(MASK, k, np.nan))
    np.save("right.npy", MASK), np.save("wrong.npy", MASK | MASK.T)
    assert "disagrees" in cli(
        *["reconstruct", "k.npy", "--mask", "wrong.npy", "--centered", "-o", "u.npy"]
    )
    assert "warning" not in cli(
        *["reconstruct", "nan.npy", "--mask", "right.npy", "--centered", "-o", "u.npy"]
    )


def test_matlab_octave_and_hdf5(tmp_path):
    scipy.io.savemat(
        tmp_path / "s.mat", {"data": {"y": np.ones(5), "lab": {"A": MATRIX}, "who": "x"}}
    )
    rows = "\n".join(" ".join(map(repr, row)) for row in MATRIX.tolist())
    (tmp_path / "o.mat").write_text(
        "# Created by Octave\n# name: s\n# type: string\n# elements: 1\n"
        "# length: 2\nhi\n\n"
        f"# name: A\n# type: matrix\n# rows: 5\n# columns: 8\n{rows}\n\n"
        "# name: z\n# type: complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,-4)\n"
    )
    with h5py.File(tmp_path / "e.h5", "w") as file:
        file["e"], file["k"] = h5py.Empty("f8"), MATRIX
    for name in ("s.mat", "s.mat:data.lab.A", "o.mat", "e.h5", "e.h5:/k"):
        assert (matrix_in(tmp_path / name).numpy() == MATRIX).all()
    assert read_array(tmp_path / "o.mat:z", lambda _: True, "").tolist() == [[1 + 2j, 3 - 4j]]
    huge = scipy.sparse.csc_matrix(([True], ([7], [9])), (200_000, 262_144))
    scipy.io.savemat(tmp_path / "l.mat", {"A": huge}, do_compression=True)
    assert (matrix_in(tmp_path / "l.mat") != huge).nnz == 0
    with pytest.raises(ValueError, match="more than the limit"):
        read_mask(tmp_path / "l.mat")


def test_rarer_tiffs(tmp_path):
    path, grey = tmp_path / "x.tif", (STACK[0] >> 8).astype(np.uint8)
    for options in ({"imagej": True, "truncate": True}, {"volumetric": True, "tile": (16, 16)}):
        tifffile.imwrite(path, STACK, **options)
        assert np.allclose(read_image(path).pixels, STACK / 65535)
    for compression in ("jpeg", None):
        Image.fromarray(np.moveaxis(STACK[:3] >> 8, 0, -1).astype(np.uint8)).convert("CMYK").save(
            path, compression=compression
        )
        shown = np.asarray(Image.open(path).convert("RGB")) / 255
        assert np.allclose(read_image(path).pixels.movedim(0, -1), shown, atol=0.02)
    opaque = np.stack([255 - grey, np.full_like(grey, 255)], -1)
    tifffile.imwrite(path, opaque, photometric="miniswhite", extrasamples=["unassalpha"])
    assert np.allclose(read_image(path).pixels, grey / 255, atol=1e-6)
    tifffile.imwrite(path, grey.astype(np.float32), photometric="miniswhite")
    assert np.allclose(read_image(path).pixels, grey)
    tifffile.imwrite(path, STACK[0].astype(np.int32))
    with pytest.warns(UserWarning, match="divided by 2147483647"):
        read_image(path)


def test_an_array_larger_than_the_free_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=7_000_000))
    np.save(tmp_path / "a.npy", np.zeros((1000, 1000), np.uint8))
    with pytest.raises(ValueError, match="memory is free"):
        matrix_in(tmp_path / "a.npy")


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit")
def test_a_huge_mask_is_refused_before_it_is_loaded(tmp_path):
    np.lib.format.open_memmap(tmp_path / "m.npy", "w+", np.uint8, (30_000, 30_000))
    code = (
        "import psutil, resource, torchtv.cli, torchtv.cli.choices, torchtv.cli.choices;"
        "cap = psutil.Process().memory_info().vms + 2**29;"
        "resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); torchtv.cli.main()"
    )
    command = [
        sys.executable,
        "-c",
        code,
        *["reconstruct", "k.npy", "--mask", "m.npy", "-o", "u.png"],
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "more than the limit" in done.stderr


def test_command_line_slips(cli, monkeypatch):
    (
        Image.effect_noise((16, 16), 40).save("photo.png"),
        Image.new("L", (16, 16), 255).save("holes.png"),
    )
    assert "torchtv inpaint" in cli(
        *["reconstruct", "photo.png", "--mask", "holes.png", "-o", "u.png"], code=1
    )
    scipy.io.savemat("lab.mat", {"W": MATRIX})
    assert "--matrix" in cli("reconstruct", "lab.mat:W", "-o", "u.png", code=1)
    assert cli("--version") == f"torchtv {torchtv.__version__}\n"
    cli("measure", "photo.png", "-o", "scans/f.npz")
    monkeypatch.setenv("RANK", "1")
    Path(".u.png.killed.part").mkdir()
    cli("reconstruct", "scans/f.npz", "-o", "u.png"), cli("reconstruct", "scans", "-o", "out")
    assert (
        Path("u.png").exists() and Path("out/f.tif").exists() and not list(Path().glob(".*.part"))
    )


@pytest.mark.filterwarnings("always::torchtv.ConvergenceWarning")
def test_precision_and_the_stop_on_the_command_line(cli):
    M = np.random.default_rng(0).random((40, 64))
    np.save("A.npy", M), np.savetxt("y.csv", M @ np.linspace(0, 1, 64))
    command = ["reconstruct", "y.csv", "--matrix", "A.npy", "--shape", "8x8", "-o", "u.tif"]
    cli(*command)
    assert Image.open("u.tif").mode == "F"
    assert "max_iter=3 before" in cli(
        *command, "--precision", "double", "--max-iter", 3, "--tol", 1e-9
    )
    assert tifffile.imread("u.tif").dtype == np.float64


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_training_with_a_latin_1_name(cli):
    os.mkdir("photos")
    for name in (b"caf\xe9.png", b"na\xefve.png"):
        Image.effect_noise((16, 16), 40).save(os.fsdecode(b"photos/" + name))
    assert "wrote" in cli(
        "train", "photos", "--model", "iadm", "--layers", 1, "--steps", 1, "--crop", 8
    )
