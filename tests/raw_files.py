"""Small raw files for the tests and the guides."""

from pathlib import Path

import h5py
import torch

import torchtv
from torchtv import operators


def write_fastmri(path, coils=4, slices=2):
    """Fully sampled, in fastMRI's small units, with an oversampled readout."""
    x = torch.stack([torchtv.phantom(24).rot90(k) for k in range(slices)])
    x = 1e-4 * torch.nn.functional.pad(x, (0, 0, 4, 4))
    down, across = torch.linspace(-1, 1, 32)[:, None], torch.linspace(-1, 1, 24)
    maps = 1 / (down + 1j * across - 2 * 1j ** (4 * torch.arange(coils) / coils)[:, None, None])
    full = torch.ones(32, 24)
    kspace = operators.Fourier(full, True, coils=maps / maps.norm(dim=0))(x)
    kspace += 3e-7 * torch.randn_like(kspace)
    images = operators.Fourier(full, True).adjoint(kspace)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["kspace"], file["reconstruction_rss"] = kspace, images.norm(dim=1)[:, 4:28]
