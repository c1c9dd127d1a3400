"""From raw files to a trained network and a table, with public names alone."""

import copy
import csv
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
from torch.utils.data import DataLoader, DistributedSampler

import torchtv
from torchtv import datasets, io, operators as ops

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
IMAGES = torch.stack([photograph(16).rot90(k) for k in range(4)])


def lines(shape, seed):
    return ops.cartesian_mask(shape, 0.5, center=0.25, seed=seed)


def dct(shape, seed):
    return ops.PartialDCT(shape, 0.5, seed=seed)


def loader(data, **options):
    return DataLoader(data, **{"batch_size": 2, "collate_fn": datasets.collate} | options)


def test_python_gives_the_picture_of_the_mri_command(cli):
    write_fastmri("scan.h5")
    cli("mri", "scan.h5", "-o", "u.npy")
    f, A, x = sample = io.read_kspace("scan.h5")[-1]
    u = sample.crop(torchtv.reconstruct(f, A))
    assert_close(u.cfloat(), torch.from_numpy(np.load("u.npy")[-1]))
    assert torchtv.psnr(u.abs(), x, peak=sample.peak) > 30


@pytest.mark.parametrize("form", ["folder", "pages", "told"])
def test_projections_as_they_come(cli, form):
    x = torch.stack([torchtv.phantom(24) * k / 40 for k in (1, 2, 3)])
    f = ops.Radon((24, 24), torch.arange(30) * torch.pi / 30, 24)(x)
    views = (40000 * (-f).exp() + 100).movedim(1, 0).numpy().astype("uint16")
    for name, pages in (("views", views), ("flats", views[:2] * 0 + 40100)):
        Path(name).mkdir()
        for k, page in enumerate(pages):  # without leading zeros, so 10 sorts before 2
            tifffile.imwrite(f"{name}/p_{k}.tif", page)
    tifffile.imwrite("views/dark.tif", views[0] * 0 + 100)
    tifffile.imwrite("views.tif", views, photometric="minisblack")
    source = "views" if form == "folder" else "views.tif"
    options = {"flat": "flats", "dark": "views/dark.tif", "center": 12, "slices": "1:"}
    options |= {"pages": "projections"} if form == "told" else {}
    said = cli("ct", source, "-o", "u.npy", *(f"--{k}={x}" for k, x in options.items()))
    assert ("each page is a projection" in said) == (form == "pages")
    sample = io.read_projections(source, **options)[1]
    assert_close(sample.f, f[2], atol=1e-3, rtol=0)
    u = sample.crop(torchtv.reconstruct(sample.f, sample.A, **sample.options))
    assert_close(u, torch.from_numpy(np.load("u.npy")[1]))
    assert "one numbered series" in cli("ct", "views", "--flat=flats", "-o", "v.npy", code=1)


def test_python_gives_the_results_of_train_and_evaluate(cli):
    for k in range(4):
        io.write_image(f"photos/{k}.png", photograph(32).rot90(k))
    cli("train", "photos", "--model=iadm", "--layers=2", "--crop=16", "--steps=3")
    net = torchtv.Unrolled(torchtv.IADM(), 2)
    training, held_out = datasets.Crops.split("photos", crop=16)
    torchtv.fit(net, training, steps=3, validation=held_out)
    assert_close(net.state_dict(), torchtv.load("net.safetensors").state_dict(), rtol=0, atol=0)

    cli("evaluate", "photos", "--method=tv", "--noise=0.01", "-o", "scores.csv")
    photos = datasets.Simulated("photos", ops.PartialDCT((32, 32)), noise=0.01, seed=0)
    rows = torchtv.evaluate({"tv": torchtv.reconstruct}, photos, tell_noise=True)
    with open("scores.csv") as file:
        for ours, theirs in zip(rows, csv.DictReader(file), strict=True):
            assert (ours["image"], ours["psnr"]) == (theirs["image"], float(theirs["psnr"]))


def test_scans_draw_fresh_masks():
    for k in range(2):
        write_fastmri(f"scans/{k}.h5")
    scans = datasets.Scans("scans", mask=lines)
    (f, A, x), (_, again, _) = (next(iter(loader(scans, batch_size=4))) for _ in range(2))
    assert len(scans) == 4 and not torch.equal(A.mask, again.mask)
    assert A.mask[:, 16, 12].all() and not torch.equal(A.mask[0], A.mask[1])
    assert f.shape == (4, 4, 32, 24) and x.shape == (4, 24, 24)
    methods = {"zero-filled": lambda f, A: A.H(f), "tv": torchtv.reconstruct}
    rough, tv, *_ = torchtv.evaluate(methods, loader(scans), picture="first.png")
    assert tv["image"] == "0.h5:0" and tv["psnr"] > rough["psnr"] + 2
    write_fastmri("scans/odd.h5", coils=3)
    with pytest.raises(ValueError, match=r"odd.h5:0.*\(3, 32, 24\)"):
        f, A, x = next(iter(loader(datasets.Scans("scans"), batch_size=5)))


def test_a_full_scan_without_a_reference_is_its_own():
    write_fastmri("scans/a.h5")
    with h5py.File("scans/a.h5", "a") as file:
        wanted = file.pop("reconstruction_rss")[0]
    assert io.read_kspace("scans/a.h5")[0].x is None
    assert_close(datasets.Scans("scans", lines)[0].x[4:28], torch.from_numpy(wanted))


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_repeat_from_a_seed(start):
    write_fastmri("scans/a.h5")
    scans = datasets.Scans("scans", mask=lambda shape, seed: lines(shape, seed), seed=3)
    options = {"sampler": DistributedSampler(scans, 1, 0)}
    workers = loader(
        scans, num_workers=1, multiprocessing_context=start, persistent_workers=True, **options
    )
    seen = []
    for epoch in range(2):
        scans.set_epoch(epoch)
        ((f, A, _),), (here,) = workers, loader(scans, **options)
        assert torch.equal(f, here.f) and torch.equal(A.coils, here.A.coils)
        seen.append(A.mask)
    assert not torch.equal(*seen)


KINDS = {
    "dct": dct,
    "mask": lambda shape, seed: ops.Mask(lines(shape, seed)),
    "fourier": lambda shape, seed: ops.Fourier(lines(shape, seed)),
    "blur": lambda shape, seed: ops.Blur(torch.rand(3, 3) / 4, shape, "valid"),
    "radon": lambda shape, seed: ops.Radon(shape, torch.rand(9) * 3),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("images", [IMAGES[:2], IMAGES.view(2, 2, 16, 16)], ids=["grey", "planes"])
def test_a_batch_is_solved_as_its_samples_are(kind, images):
    samples = list(datasets.Simulated(images, KINDS[kind], noise=(0.01, 0.02)))
    f, A, _ = batch = datasets.collate(samples)
    A.check_adjoint()
    together = torchtv.reconstruct(f, A, noise=batch.noise, tol=1e-4)
    apart = [torchtv.reconstruct(x.f, x.A, noise=x.noise, tol=1e-4) for x in samples]
    assert torchtv.relative_error(together, torch.stack(apart)).max() < 0.01


class Mine(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner, self.cnn = torchtv.Unrolled(torchtv.IADM(), 2), nn.Conv2d(1, 1, 3, padding=1)
        self.dropout, self.fuse = nn.Dropout(0.1), None

    def forward(self, f, A):
        if self.fuse is not None and not next(self.fuse):
            raise OSError("power cut")
        u = self.inner(f, A)
        return u + self.dropout(self.cnn(u[:, None]))[:, 0]


@pytest.mark.parametrize("seed", [None, 1])
def test_fit_resumes_any_module_exactly(seed):
    data = loader(datasets.Simulated(IMAGES, dct, noise=(0, 0.05), seed=seed), shuffle=True)
    whole = Mine()
    cut, resumed = copy.deepcopy(whole), Mine()
    options = {"steps": 7, "checkpoint_every": 3, "progress": False}
    torchtv.fit(whole, data, **options)
    cut.fuse = iter([True] * 4 + [False])
    with pytest.raises(OSError, match="power cut"):
        torchtv.fit(cut, data, checkpoint="run.safetensors", **options)
    with pytest.raises(ValueError, match="learning_rate = None, not"):
        torchtv.fit(resumed, data, checkpoint="run.safetensors", lr=0.5, **options)
    torchtv.fit(resumed, data, checkpoint="run.safetensors", **options)
    for net in (resumed, torchtv.load("run.safetensors", into=Mine())):
        assert_close(net.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("clean", [True, False])
def test_fit_helps_with_clean_images_and_without(clean):
    x = torch.stack([photograph(32).rot90(k) for k in range(4)])
    A, net = dct((32, 32), 0), torchtv.Unrolled(torchtv.IADM(), 6)
    batches = [(A(x), A, x if clean else None)]
    before = torchtv.psnr(net(A(x), A), x).mean()
    scores = torchtv.fit(net, batches, steps=40, validation=batches, checkpoint_every=10)
    assert list(scores) == [10, 20, 30, 40] and torchtv.psnr(net(A(x), A), x).mean() > before + 0.5


def test_mistakes_with_loaders_are_named():
    A, net = dct((16, 16), 0), torchtv.Unrolled(torchtv.IADM(), 2)
    with pytest.raises(TypeError, match="collate"):
        torchtv.fit(net, DataLoader(IMAGES))
    with pytest.raises(ValueError, match="start again"):
        torchtv.fit(net, iter([(A(IMAGES), A, IMAGES)]))
    with pytest.raises(ValueError, match="no reference"):
        torchtv.evaluate({"net": net}, [(A(IMAGES), A, None)])
