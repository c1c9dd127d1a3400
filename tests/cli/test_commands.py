import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image
from reference import distance, photograph

import torchtv
from torchtv import operators as ops
from torchtv.io.images import Picture, read_image, write_image


def test_help_needs_no_torch_and_import_loads_no_extras():
    code = """
import sys
from torchtv.cli import app
for command in ([], ["reconstruct"], ["train"]):
    app([*command, "--help"], standalone_mode=False)
assert "torch" not in sys.modules
import torch
before = set(sys.modules)
from torchtv import ADMM, TVNet, Unrolled, operators, reconstruct
extras = {"scipy", "h5py", "safetensors", "tqdm", "matplotlib", "PIL", "torchvision", "deepinv"}
assert not extras & (set(sys.modules) - before)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "MATLAB" in done.stdout


def test_demo(cli):
    assert "relative error 0." in cli("demo", "--size", 64)
    height, width = read_image("demo.png").pixels.shape[-2:]
    assert 2 * height < width < 3 * height  # three panels under their titles


@pytest.mark.parametrize("operator", ["dct", "hadamard", "fourier"])
@pytest.mark.parametrize("method", [[], ["--model", "tvnet"], ["--bounds", 0, "inf", "--mu", 900]])
def test_measure_then_reconstruct_in_colour(cli, operator, method):
    x = photograph(32) * torch.tensor([1.0, 0.8, 0.5])[:, None, None]
    write_image("x.png", Picture(x, True))
    cli("measure", "x.png", "--ratio", 0.5, "--operator", operator, "--noise", 0.002, "-o", "f.npz")
    cli("reconstruct", "f.npz", "-o", "u.png", *method)
    assert torchtv.psnr(read_image("u.png").pixels, x, ndim=3) > 29


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_matrix_and_measurements_in_one_mat_file(cli, order, sparse):
    x, M = np.zeros((8, 12)), np.random.default_rng(0).integers(0, 2, (50, 96)).astype(float)
    x[2:5, 3:10] = 700
    y = M @ x.ravel(order)
    scipy.io.savemat("lab.mat", {"A": scipy.sparse.csc_array(M) if sparse else M, "y": y[:, None]})
    Path("y.csv").write_text(
        "Zähler\n" + "\n".join(f"{v:.1f}".replace(".", ",") for v in y), "utf-16"
    )
    for source in ("lab.mat", "y.csv"):
        cli(
            "reconstruct",
            source,
            "--matrix",
            "lab.mat",
            "--shape",
            "8x12",
            "--order",
            order,
            "-o",
            "u.npy",
        )
        assert np.abs(np.load("u.npy") - x).max() < 7


def test_multi_coil_kspace_in_matlab_layout(cli):
    mask = ops.cartesian_mask((16, 12), 0.6, centered=True)
    coils = 1 + 0.3 * torch.randn(3, 16, 12, dtype=torch.complex64)
    A = ops.Fourier(mask, True, coils=coils)
    k = A(photograph(16)[:, :12])
    np.save("mask.npy", mask.numpy())
    scipy.io.savemat(
        "scan.mat", {"k": k.permute(1, 2, 0).numpy(), "s": coils.permute(1, 2, 0).numpy()}
    )
    command = [
        "reconstruct",
        "scan.mat:k",
        "--mask",
        "mask.npy",
        "--coils",
        "scan.mat:s",
        "-o",
        "u.tif",
    ]
    cli(*command, "--centered", "--mu", 300)
    assert (
        distance(torch.from_numpy(tifffile.imread("u.tif")), torchtv.reconstruct(k, A, mu=300))
        < 1e-4
    )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("measure missing.png -o f.npz", "missing.png: no such file"),
        ("measure broken.png -o f.npz", "broken.png: cannot be read"),
        ("measure x.png --ratio 30 -o f.npz", "ratio must be"),
        ("reconstruct broken.npz -o u.png", "broken.npz: cannot be read"),
        ("reconstruct y.npy -o u.png", "--matrix or --mask"),
        ("reconstruct y.npy -o u.gif", "must end in"),
        ("reconstruct y.npy --matrix A.npy -o u.png", "needs --shape"),
        ("reconstruct y.npy --matrix A.npy --shape 5x5 -o u.png", "25 columns"),
        ("reconstruct y.npy --matrix A.npy --shape 99999x99999 -o u.png", "matrix-free"),
        ("reconstruct y.npy --matrix A.npy --shape 4x4 -o y.npy", "also an input"),
        ("reconstruct y.npy --matrix A.npy --shape 4x4 --mu much -o u.png", "--mu must be"),
        ("reconstruct y.npy --matrix A.npy --shape 4x4 --device cuda:99 -o u.png", "--device"),
        ("reconstruct A.npy --mask centred.npy -o u.png", "pass --centered"),
        ("train nowhere", "no such folder"),
    ],
)
def test_errors_are_one_line(cli, command, message):
    Image.new("L", (8, 8)).save("x.png")
    np.save("y.npy", np.ones(6)), np.save("A.npy", np.ones((6, 16)))
    np.save("centred.npy", np.pad(np.ones((2, 2)), 2))
    for name in ("broken.png", "broken.npz"):
        Path(name).write_bytes(b"PK\3\4 not really")
    before = set(Path().iterdir())
    output = cli(*command.split(), code=1)
    assert message in output and output.startswith("error: ") and output.count("\n") == 1
    assert set(Path().iterdir()) == before
