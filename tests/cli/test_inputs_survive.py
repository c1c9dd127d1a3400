"""No command writes over a file that it reads."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import torchtv
from torchtv import operators as ops
from torchtv.cli import app
from torchtv.io.cfl import write_cfl
from torchtv.io.images import Picture, write_image

ATTEMPTS = [
    "mri k -o k.cfl",
    "mri k.hdr -o k.cfl",
    "mri k -o sub/../k.cfl",
    "mri k -o missing/../k.cfl",
    "mri soft -o k.cfl",
    "mri k -o hard.cfl",
    "mri k.npy --coils k -o k.cfl",
    "mri k.npy --trajectory k.hdr -o k.cfl",
    "mri k.npy:array -o k.npy",
    "mri two.npy --mask u_0001.png -o u.png",
    "ct sino.tif --flat flat.tif -o flat.tif",
    "ct sino.tif --flat flat.tif --dark link.tif -o x.tif",
    "ct sub/0000.tif --center 8 -o sub",
    "denoise x.tif -o link.tif",
    "denoise link.tif -o x.tif",
    "deblur x.tif --kernel flat.tif -o flat.tif",
    "inpaint x.tif --holes u_0001.png -o u_0001.png",
    "measure picture.npz -o picture.npz",
    "evaluate . --method tv -o u_0001.csv",
    "reconstruct k.npy --mask u_0001.png -o u_0001.png",
    "reconstruct k.npy --mask u_0001.png --model net.npy -o net.npy",
    "reconstruct arrays --mask u_0001.png --format npy -o arrays",
    "evaluate . --method tv -o u_0001.csv",
    "train photos --crop 8 --model iadm --weights net.npy -o net.npy",
    "evaluate . --method tv -o u_0001.csv",
    "train photos --crop 8 --model iadm --weights n.checkpoint.safetensors -o n.safetensors",
    "train photos --crop 8 --model iadm -o photos/a.tif",
]


@pytest.fixture
def contents(cli):
    x = torchtv.phantom(16)
    k = ops.Fourier(torch.ones(16, 16), True)(x).numpy()
    for folder in ("sub", "arrays", "photos"):
        Path(folder).mkdir()
    write_cfl(Path("k.cfl"), [k])
    np.save("k.npy", k), np.save("arrays/k.npy", k), np.save("two.npy", np.stack([k, k])[:, None])
    for name in ("x", "flat", "sino", "sub/0000", "photos/a", "photos/b"):
        tifffile.imwrite(f"{name}.tif", x.numpy())
    shutil.copy("x.tif", "picture.npz")
    write_image("u_0001.png", Picture(torch.ones(16, 16), False))
    for name in ("net.npy", "n.checkpoint.safetensors"):
        torchtv.save(torchtv.Unrolled(torchtv.IADM(), 2), name)
    Path("link.tif").symlink_to("x.tif")
    for suffix in (".cfl", ".hdr"):
        Path("soft" + suffix).symlink_to("k" + suffix)
    Path("hard.hdr").hardlink_to("k.hdr")
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", ATTEMPTS)
def test_the_input_survives(cli, contents, command):
    assert "also an input" in cli(*command.split(), code=1)
    assert {path: path.read_bytes() for path in contents} == contents


def test_every_command_that_reads_is_tried():
    commands = {command.callback.__name__ for command in app.registered_commands}
    assert commands - {attempt.split()[0] for attempt in ATTEMPTS} == {"check", "demo"}
