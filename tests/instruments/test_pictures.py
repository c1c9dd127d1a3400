"""Real noise, colour axes, volumes, and what the picture commands keep."""

import csv

import imagecodecs
import numpy as np
import pytest
import torch
from reference import distance, photograph
from scipy import ndimage
from skimage import data, metrics
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.automatic import picture_noise
from torchtv.io.images import Picture, write_image

CAMERA = torch.from_numpy(data.camera()[::4, ::4] / 255).float()


def test_photon_noise_is_found_at_any_offset_and_scale():
    y = torch.poisson(20 * CAMERA) / 20
    found = torchtv.solve(y, ops.Identity(y.shape))
    assert float(found.noise_model.growth) == pytest.approx(1 / 20, rel=0.4)
    told = torchtv.denoise(y, noise=float((y - CAMERA).std()))
    assert torchtv.psnr(torchtv.denoise(y), CAMERA) > torchtv.psnr(told, CAMERA)
    assert distance((torchtv.denoise(7 * y + 3) - 3) / 7, torchtv.denoise(y)) < 0.02


@pytest.mark.parametrize("peak", [10, 100])
def test_photon_noise_is_found_beside_a_black_background(peak):
    x = torchtv.phantom(128)
    y = torch.poisson(peak * x) / peak
    best = max(torchtv.psnr(torchtv.denoise(y, mu=mu), x) for mu in (4, 6, 10, 16, 25))
    assert torchtv.psnr(torchtv.denoise(y), x) > best - 1
    assert torchtv.psnr(torchtv.denoise(x), x) > 40


@pytest.mark.parametrize("make", [torchtv.TGV, torchtv.Filters.pretrained])
def test_other_priors_get_the_same_noise_model(make):
    x = CAMERA[16:80, 32:96]
    y = torch.poisson(20 * x) / 20
    u = torchtv.denoise(y, regularizer=make())
    assert torchtv.psnr(u, x) > torchtv.psnr(torchtv.denoise(y), x) - 1


def test_time_counts_for_less_in_a_faster_film():
    slow, fast = (torch.stack([CAMERA.roll(v * t, 1) for t in range(4)]) for v in (1, 4))
    weights = [torchtv.video_tv(film).axis_weights[0] for film in (slow, 9 * slow + 1, fast)]
    assert weights[0] == pytest.approx(weights[1], rel=1e-3)
    assert weights[2] < weights[0] / 4


def test_correlated_noise_is_removed():
    x = torch.from_numpy(data.rocket()[20:212, 100:292] / 255).float()
    y = x + 0.06 * torch.from_numpy(ndimage.gaussian_filter(torch.randn_like(x), (0.8, 0.8, 0)))
    assert distance(torchtv.denoise(y, channel_axis=-1), x) < 0.7 * distance(y, x)


def test_noise_that_three_channels_share_is_smoothed_as_in_one():
    x = torch.from_numpy(data.camera()[:192, :192] / 255).float()
    y = x + 0.06 * torch.from_numpy(ndimage.gaussian_filter(torch.randn_like(x), 0.8))
    grey, colour = torchtv.denoise(y), torchtv.denoise(y.expand(3, -1, -1), channel_axis=0)
    assert distance(grey, x) < 0.7 * distance(y, x)
    assert distance(colour[0], grey) < 0.2 * distance(y, grey)


@pytest.mark.parametrize("name", ["camera", "grass", "gravel", "brick", "coins"])
def test_a_clean_photograph_stays(name):
    x = torch.from_numpy(getattr(data, name)()[100:300, 100:300] / 255).float()
    assert torchtv.psnr(torchtv.denoise(x), x) > 40


def test_channel_axis_and_spacing_are_the_models_that_they_stand_for():
    y, known = torch.rand(9, 10, 3), torch.rand(9, 10) < 0.7
    tv = torchtv.TV(boundary="neumann", channels="coupled")
    for restore, more in (
        (torchtv.denoise, ()),
        (torchtv.inpaint, (known,)),
        (torchtv.deblur, (torch.eye(2),)),
    ):
        expected = restore(y.movedim(-1, 0), *more, mu=9, regularizer=tv).movedim(0, -1)
        assert_close(restore(y, *more, mu=9, channel_axis=-1), expected)
    with pytest.raises(ValueError, match="channel_axis"):
        torchtv.denoise(y[..., :1])
    y, tv = torch.rand(5, 6, 7), torchtv.TV(boundary="neumann", axis_weights=(0.5, 1, 1))
    expected = torchtv.reconstruct(y, ops.Identity(y.shape), mu=9, regularizer=tv)
    assert_close(torchtv.denoise(y, mu=9, spacing=(4, 2, 2)), expected)


def test_a_stack_with_a_three_dimensional_kernel(cli):
    x = torch.zeros(4, 12, 12)
    x[1:3, 4:8, 4:8] = 1
    y = ndimage.uniform_filter(x, 3, mode="constant")
    np.save("y.npy", y)
    np.save("psf.npy", np.ones((3, 3, 3)))
    assert "--channel-axis" in cli("denoise", "y.npy", "-o", "u.npy", code=1)
    cli(
        "deblur",
        "y.npy",
        "--kernel",
        "psf.npy",
        "--bounds",
        "0",
        "1",
        "--noise=0.001",
        "-o",
        "u.npy",
    )
    assert distance(torch.from_numpy(np.load("u.npy")), x) < distance(torch.from_numpy(y), x) / 2


def test_a_png_keeps_its_depth_and_alpha(cli):
    pixels = np.random.default_rng(0).integers(0, 4096, (12, 14, 4), "u2")
    imagecodecs.imwrite("deep.png", pixels)
    cli("denoise", "deep.png", "--mu", "1e9", "-o", "u.png")
    assert np.abs(imagecodecs.imread("u.png").astype(int) - pixels).max() <= 1


@pytest.mark.parametrize(
    "option",
    ["--regularizer=tv+0.3*wavelets", "--regularizer=tgv", "--model=iadm-general", "--model=prior"],
)
def test_commands_take_priors_and_models(cli, option):
    x = photograph(32).float()
    y = x + 0.1 * torch.randn_like(x)
    np.save("y.npy", y)
    cli("denoise", "y.npy", option, "--noise=0.1", "-o", "u.npy")
    assert distance(torch.from_numpy(np.load("u.npy")), x) < 0.85 * distance(y, x)
    np.save("y.npy", y.expand(5, -1, -1))
    if option == "--model=iadm-general":
        cli("denoise", "y.npy", "--volume", option, "--noise=0.1", "-o", "u.npy")
        assert distance(torch.from_numpy(np.load("u.npy"))[2], x) < 0.85 * distance(y, x)


def test_ssim_is_scikit_images():
    y = CAMERA + 0.1 * torch.randn_like(CAMERA)
    window = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    expected = metrics.structural_similarity(y.numpy(), CAMERA.numpy(), **window)
    assert float(torchtv.ssim(y, CAMERA)) == pytest.approx(expected, abs=1e-4)


def test_evaluate_finds_that_the_shipped_networks_beat_tv(cli):
    write_image(
        "photos/camera.png", Picture(torch.from_numpy(data.camera()[100:228, 180:308] / 255), False)
    )
    cli(
        "evaluate",
        "photos",
        *[f"--method={x}" for x in ("tv", "iadm-general", "ftvcs-general")],
        "-o",
        "scores.csv",
    )
    with open("scores.csv") as file:
        tv, *networks = (float(row["psnr"]) for row in csv.DictReader(file))
    assert min(networks) > tv


@pytest.mark.parametrize("name", ["iadm-general", "ftvcs-general"])
@torch.no_grad()
def test_the_shipped_networks_work_in_any_units(name):
    net, x, A = torchtv.Unrolled.pretrained(name), photograph(32), ops.PartialDCT((32, 32))
    assert net.layers <= 20 and sum(p.numel() for p in net.parameters()) <= 20_000
    assert distance(net(30 * 200 * A(x), 30 * A) / 200, net(A(x), A)) < 1e-3


@pytest.mark.filterwarnings("error")
def test_inpainting_stops_once_an_edge_has_crossed_a_large_hole():
    x, known = (
        torch.where(torch.arange(96) < 48, 0.2, 0.9).expand(96, 96).double(),
        torch.ones(96, 96),
    )
    known[24:72, 16:80] = 0
    assert (torchtv.inpaint(x * known, known) - x).abs().max() < 0.02


def blotches(shape, width):
    noise = torch.from_numpy(ndimage.gaussian_filter(torch.randn(shape), width))
    return noise / noise.std()


@pytest.mark.parametrize(("width", "sigma"), [(0.7, 0.01), (0.7, 0.04), (0.9, 0.05)])
def test_correlated_noise_gets_nearly_the_best_mu(width, sigma):
    x = torch.from_numpy(data.camera()[20:212, 100:292] / 255).float()
    y = x + sigma * blotches(x.shape, width)
    best = max(torchtv.psnr(torchtv.denoise(y, mu=k / sigma), x) for k in (0.2, 0.3, 0.5, 0.8, 1.3))
    assert torchtv.psnr(torchtv.denoise(y), x) > best - 1


def test_correlated_noise_is_found_for_each_sample_at_any_offset_and_scale():
    x = torch.from_numpy(data.camera()[20:148, 100:260] / 255).float()
    y = x + 0.03 * blotches(x.shape, 0.8)
    others = x + 0.03 * torch.randn_like(x), torch.ones_like(x), (x > 0.5).float()
    batch = torch.stack([y, 900 * y + 4000, *others])
    found = torchtv.solve(batch, ops.Identity(x.shape))
    assert found.noise_model.correlated.tolist() == [True, True, False, False, False]
    assert float(found.noise[0]) == pytest.approx(0.03, rel=0.25)
    assert float(found.mu[0] / found.mu[1]) == pytest.approx(900, rel=0.01)
    assert found.image.isfinite().all()


def test_correlated_noise_is_found_beside_clipped_highlights():
    x = torch.from_numpy(data.camera()[20:212, 100:292] / 255).float()
    x[:, 120:] = 1.3
    y = (x + 0.04 * blotches(x.shape, 0.8)).clamp_max(1)
    assert distance(torchtv.denoise(y), x.clamp_max(1)) < 0.8 * distance(y, x.clamp_max(1))


@pytest.mark.parametrize("period", [6, 13, 25])
def test_a_pattern_is_not_noise(period):
    x = (torch.arange(160) * 2 * torch.pi / period).sin().expand(160, -1)
    assert torchtv.psnr(torchtv.denoise(x), x) > 40


def test_white_noise_on_a_texture_is_not_taken_for_correlated():
    x = torch.from_numpy(data.gravel()).float().view(128, 4, 128, 4).mean((1, 3)) / 255
    y = torch.poisson(100 * x) / 100
    assert distance(torchtv.denoise(y), x) < distance(y, x)


def test_correlated_noise_in_a_volume():
    x = torch.from_numpy(data.camera()[20:148, 100:228] / 255).float().expand(6, -1, -1)
    y = x + 0.03 * blotches(x.shape, (0, 0.8, 0.8))
    assert distance(torchtv.denoise(y, spacing=(2, 1, 1)), x) < distance(torchtv.denoise(y), x)


@pytest.mark.parametrize("kind", ["white", "photons", "correlated"])
def test_tiles_of_a_large_picture_give_its_mu(kind, monkeypatch):
    x = torch.from_numpy(data.astronaut() / 255).float()
    y = {
        "white": x + 0.05 * torch.randn_like(x),
        "photons": torch.poisson(30 * x) / 30,
        "correlated": x + 0.04 * blotches(x.shape, (0.7, 0.7, 0)),
    }[kind]
    whole = torchtv.denoise(y, channel_axis=-1)
    monkeypatch.setattr(picture_noise, "MOST_PIXELS", x.numel() // 4)
    tiled = torchtv.denoise(y, channel_axis=-1)
    assert 0 < distance(tiled, whole) < 0.3 * distance(y, whole)


def test_a_specimen_between_the_tiles_stays(monkeypatch):
    x = torch.zeros(512, 512)
    x[:64, :64] = 1e-6 * torchtv.phantom(64)
    monkeypatch.setattr(picture_noise, "MOST_PIXELS", x.numel() // 4)
    assert distance(torchtv.denoise(x), x) < 0.01
