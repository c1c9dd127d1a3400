"""`Scans` gives what a scanner would have stored, and its cache is never stale."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from reference import photograph
from torch.testing import assert_close

from torchtv import datasets, io, operators as ops
from torchtv.instruments import mri

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder


def kspace(turn=0.0, side=32, count=3):
    axis = torch.linspace(-1, 1, side)
    places = torch.polar(torch.full((count,), 2.0), turn + torch.arange(count) * 2.0)
    coils = 1 / (axis[:, None] + 1j * axis - places[:, None, None])
    k = ops.Fourier(torch.ones(side, side), True, coils=coils)(photograph(side))
    return (k + 1e-3 * torch.randn_like(k)).numpy()


@pytest.mark.parametrize("center", [0.1, 0.3])
def test_nothing_that_was_dropped_shows(center):
    k, mask = kspace(), ops.cartesian_mask((32, 32), 0.4, center=center, centered=True)
    np.save("full.npy", k), np.save("scanner.npy", np.where(mask.numpy(), k, 0))
    drawn = datasets.Scans(["full.npy"], lambda shape, seed: mask)[0]
    stored = io.read_kspace("scanner.npy", sets=1)[0]
    assert drawn.f.numpy().tobytes() == stored.f.numpy().tobytes()
    assert_close(drawn.A.coils, stored.A.coils)


@pytest.mark.parametrize("centered", [False, True])
def test_no_draw_is_moved_off_the_centre(centered):
    np.save("k.npy", kspace(count=1)[0])

    def lines(shape, seed):
        return ops.cartesian_mask(shape, 0.5, seed=seed, centered=centered)

    scans = datasets.Scans(["k.npy"], lines)
    assert all(scans[0].f[16, 16] != 0 for _ in range(100))


def test_a_padded_scan_has_a_reference_and_an_undersampled_one_has_none():
    padded, sparse = kspace(), kspace()
    padded[..., :3] = padded[..., -2:] = sparse[..., 1:8:2] = 0
    np.save("a.npy", padded), np.save("b.npy", sparse)
    a, b = datasets.Scans(".", lambda shape, seed: torch.ones(shape))
    images = np.fft.fftshift(np.fft.ifft2(padded, norm="ortho"), (1, 2))
    np.testing.assert_allclose(a.x, np.linalg.norm(images, axis=0), atol=1e-5)
    assert b.x is None


def test_maps_are_found_once_whatever_the_name_and_again_for_other_data(monkeypatch):
    calls, find, k = [], mri.grid_maps, kspace()
    monkeypatch.setattr(mri, "grid_maps", lambda *given: calls.append(1) or find(*given))
    for name, data, total in (("a", k, 1), ("b", k, 1), ("a", kspace(1.0), 2)):
        scipy.io.savemat(f"{name}.mat", {"k": data})
        coils = datasets.Scans([f"{name}.mat:k"], cache="maps")[0].A.coils
        assert len(calls) == total
        assert_close(coils, find(torch.from_numpy(data), 1))


def test_the_cache_keeps_to_its_size_and_to_its_own_files():
    for k in range(4):
        np.save(f"{k}.npy", kspace(k))
    Path("maps").mkdir(), np.save("maps/mine.npy", np.zeros(9999))
    assert len([*datasets.Scans(".", cache="maps", cache_bytes=60_000)]) == 4
    assert len([*Path("maps").glob("*.maps.npy")]) == 2 and Path("maps/mine.npy").exists()
