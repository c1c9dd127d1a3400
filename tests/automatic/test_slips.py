"""Readings that the model does not explain, and noise that is easy to misjudge."""

import h5py
import numpy as np
import pytest
import tifffile
import torch
from reference import distance, photograph

import torchtv
from torchtv import operators as ops


def half_turn(views):
    return torch.arange(views) * torch.pi / views


@pytest.mark.parametrize("count", [250, 700])
@pytest.mark.parametrize("slip", ["--lag 1", "--lag -2", "--offset", "--inverted", "--order"])
def test_a_slip_is_named_and_undone(count, slip):
    x, on = photograph(24)[:16], (torch.rand(count, 16 * 24) < 0.5).float()
    A = ops.Dense(on if slip != "--offset" else 2 * on - 1, x.shape)
    f = {
        "--lag 1": A(x).roll(1),
        "--lag -2": A(x).roll(-2),
        "--offset": A(x) + 50,
        "--inverted": x.sum() - A(x),
        "--order": on @ x.T.flatten(),
    }[slip]
    with pytest.warns(torchtv.FitWarning, match=slip):
        found = torchtv.solve(f, A)
    sound = torchtv.solve(A(x), A)
    assert slip in " ".join(found.corrections) and not sound.corrections
    assert distance(found.image, x) < 1.2 * distance(sound.image, x) + 0.01


@pytest.mark.parametrize("lag", [1, -3])
def test_a_lag_shows_in_a_scrambled_transform(lag):
    x, A = photograph(48), ops.PartialDCT((48, 48), 0.4)
    with pytest.warns(torchtv.FitWarning, match=f"--lag {lag}"):
        u = torchtv.reconstruct(A(x).roll(lag), A)
    assert distance(u - u.mean(), x - x.mean()) < 0.2


def test_each_scan_of_a_batch_is_judged_on_its_own():
    x, angles = photograph(32) * (torchtv.phantom(32) > 0), half_turn(40)
    A, full = ops.Radon(x.shape, angles), ops.Radon(x.shape, 2 * angles)
    with pytest.warns(torchtv.FitWarning, match="--arc 360"):
        found = torchtv.solve(torch.stack([A(x), A(x.T), full(x)]), A)
    assert [words[:8] for words in found.corrections] == ["sample 2"]
    assert distance(found.image[1], torchtv.reconstruct(A(x.T), A)) < 1e-3
    assert distance(found.image[2], x) < 0.15


@pytest.mark.parametrize("name", ["reconstruct", "IADM", "network"])
def test_stray_light_is_taken_off_by_every_method(name):
    method = {
        "reconstruct": torchtv.reconstruct,
        "IADM": torchtv.IADM(),
        "network": torchtv.Unrolled.pretrained().eval(),
    }[name]
    x, A = photograph(32), ops.Hadamard((32, 32), 0.4, patterns="binary")
    with torch.no_grad(), pytest.warns(torchtv.FitWarning, match="constant"):
        spoiled, sound = method(1.0 * A(x) + 0.05 * A(x).mean(), A), method(A(x), A)
    assert torchtv.psnr(spoiled, x) > torchtv.psnr(sound, x) - 1


def test_a_blur_that_does_not_wrap_is_found_unless_the_boundary_is_stated():
    scene, kernel = photograph(72), torch.ones(7, 7) / 49
    x, f = scene[3:-3, 3:-3], ops.Blur(kernel, scene.shape, "valid")(scene)
    f = f + 0.002 * torch.randn_like(f)
    with pytest.warns(torchtv.FitWarning):
        u = torchtv.reconstruct(f, ops.Blur(kernel, x.shape))
    assert torchtv.psnr(u, x) > torchtv.psnr(f, x) + 2
    assert not torchtv.solve(f, ops.Blur(kernel, x.shape, "periodic")).corrections


def test_a_flickering_lamp_is_taken_off():
    x, A = photograph(32), ops.Hadamard((32, 32), 1.0, order="zigzag")
    f = A(x) + 0.01 * torch.randn(1024) + 0.2 * (0.77 * torch.arange(1024)).sin()
    with pytest.warns(torchtv.FitWarning, match="flickers"):
        assert distance(torchtv.reconstruct(f, A), x) < 0.08


def test_an_offset_is_fitted_though_some_cells_see_nothing():
    x, A = torchtv.phantom(32), ops.Radon((32, 32), half_turn(30))
    sound, found = (torchtv.solve(A(x) + b, A, mu=100, offset=bool(b)) for b in (0, 3))
    assert float(found.offset) == pytest.approx(3, abs=0.05)
    assert distance(found.image, sound.image) < 0.02


@pytest.mark.parametrize("build", [ops.PartialDCT, ops.Hadamard, ops.Gaussian])
def test_the_noise_of_random_projections_is_estimated(build):
    x, A = photograph(64), build((64, 64), 0.4)
    f = A(x) + 0.1 * torch.randn_like(A(x))
    untold, told = (torchtv.psnr(torchtv.reconstruct(f, A, noise=s), x) for s in (None, 0.1))
    assert untold > told - 0.5


def test_a_network_sees_the_same_noise_in_training_as_afterwards():
    A, net = ops.PartialDCT((32, 32), 0.4), torchtv.Unrolled(torchtv.IADM(), 4)
    f = A(photograph(32)) + 0.1 * torch.randn(A.measurement_shape)
    training = net(f, A)
    with torch.no_grad():
        assert distance(training, net.eval()(f, A)) < 1e-3


def test_a_slow_drift_does_not_hide_the_noise():
    x, A = photograph(64), ops.Hadamard((64, 64), 1.0, order="zigzag")
    f = A(x) + 0.1 * torch.randn(4096) + torch.linspace(0, 0.3, 4096)
    assert 0.07 < torchtv.solve(f, A).noise < 0.2


def rings(side=64):
    i, j = torch.meshgrid(*[torch.arange(side) - side / 2] * 2, indexing="ij")
    return 0.01 * (i.hypot(j) < 0.4 * side) * (1 + (i.hypot(j) // 4 % 2)), i, j


def test_a_specimens_own_circles_stay(cli):
    x = rings()[0]
    np.save("f.npy", ops.Radon(x.shape, half_turn(60), 64)(x).numpy())
    cli("ct", "f.npy", "-o", "u.npy")
    assert distance(torch.from_numpy(np.load("u.npy")), x) < 0.15


def test_views_that_jump_about_are_aligned(cli):
    x = torch.nn.functional.pad(torchtv.phantom(40).relu(), [12] * 4) / 20
    views = ops.Radon(x.shape, half_turn(60), 64)(x)
    np.save("f.npy", torch.stack([v.roll(int(torch.randint(-2, 3, ()))) for v in views]).numpy())
    assert "not aligned" in cli("ct", "f.npy", "-o", "u.npy")
    assert np.load("u.npy").max() > 0.8 * x.max()


def test_a_film_chooses_its_weight_of_time():
    x = torch.stack([photograph(48).roll(4 * t, 1) for t in range(4)])
    A = ops.Snapshot(torch.rand_like(x) < 0.5)
    bare, plain = (torchtv.reconstruct(A(x), A, regularizer=R) for R in (None, torchtv.TV()))
    assert torchtv.psnr(bare, x).mean() > torchtv.psnr(plain, x).mean() + 1


def test_explained_is_the_share_that_fresh_readings_show():
    x, A, other = photograph(32), *(ops.Gaussian((32, 32), 0.5, seed=k) for k in (1, 2))
    f, fresh = (B(x) + 0.15 * torch.randn(512) for B in (A, other))
    found = torchtv.solve(f, A, mu="auto")
    expected = 1 - (other(found.image) - fresh).var() / fresh.var()
    assert float(found.explained) == pytest.approx(float(expected), abs=0.03)
    assert torchtv.solve(f, A, mu=10).explained is None


def test_readings_of_another_operator_get_a_warning():
    A, other = (ops.PartialDCT((48, 48), 0.4, seed=k) for k in (1, 2))
    with pytest.warns(torchtv.FitWarning, match="not taken with this A"):
        torchtv.reconstruct(other(torchtv.phantom(48)), A, mu="auto")


def test_a_full_turn_is_mended_though_it_misleads_the_centre(cli):
    x = torch.nn.functional.pad(torchtv.phantom(32), (14, 2, 5, 11))
    tifffile.imwrite("f.tif", ops.Radon(x.shape, 2 * half_turn(60))(x).numpy() / 10)
    assert "--arc 360" in cli("ct", "f.tif", "-o", "u.npy")
    output = cli("ct", "f.tif", "--arc=360", "-o", "told.npy")
    assert "explained" in output and "warning" not in output
    np.testing.assert_allclose(np.load("u.npy"), np.load("told.npy"), atol=1e-5)
    assert "--arc" not in cli("ct", "f.tif", "--arc=180", "-o", "stated.npy")


@pytest.mark.parametrize("evidence", ["monitor", "flats", "air", "air alone"])
def test_a_drifting_beam_is_undone(cli, evidence):
    x = 0.05 * torch.nn.functional.pad(torchtv.phantom(32).relu(), [16] * 4)
    time = torch.linspace(0, 1, 62)
    beam = 1 - 0.08 * (time if evidence == "flats" else time + (20 * time).sin() / 3)
    passed = torch.nn.functional.pad(
        (-ops.Radon(x.shape, half_turn(60), 64)(x)).exp(), [0, 0, 1, 1], value=1
    )
    frames = torch.poisson(4e4 * beam[:, None] * passed)[:, None].numpy().astype("u2")
    with h5py.File("scan.nxs", "w") as file:
        flat = 3 if evidence == "air alone" else 1  # 3 marks a frame as invalid
        file["e/instrument/d/data"] = frames
        file["e/instrument/d/image_key"] = [flat, *[0] * 60, flat if evidence == "flats" else 3]
        file["e/sample/rotation_angle"] = np.pad(np.arange(60) * 3.0, 1)
        if evidence == "monitor":
            file["e/control/data"] = beam.numpy()
    output = cli(
        "ct",
        "scan.nxs",
        "-o",
        "u.npy",
        "--center=32",
        "--drift" if "air" in evidence else "--no-drift",
    )
    assert distance(torch.from_numpy(np.load("u.npy")), x) < 0.1, output
    assert ("stands in" in output) == (evidence == "air alone")


def loss_beside_the_best_mu(f, A, x, **options):
    found = torchtv.solve(f, A, **options)
    others = [torchtv.reconstruct(f, A, mu=k * found.mu, **options) for k in (0.1, 0.4, 2.5, 10)]
    return torchtv.psnr(torch.stack(others), x).max() - torchtv.psnr(found.image, x)


def test_the_default_sees_the_noise_of_a_coarse_to_fine_scan():
    x, A = photograph(64), ops.Hadamard((64, 64), 0.5, order="zigzag")
    assert loss_beside_the_best_mu(A(x) + 0.1 * torch.randn(2048), A, x) < 1


def test_the_default_suits_weights_from_counts():
    x, A = photograph(48), 0.25 * ops.Radon((48, 48), half_turn(40))
    counts = torch.poisson(1e4 * (-A(x)).exp()).clamp_min(1)
    assert loss_beside_the_best_mu(-(counts / 1e4).log(), A, x, data_weight=counts) < 1


@pytest.mark.parametrize("gain", [0.3, 2.7, 16])
def test_whole_numbers_may_have_a_gain(gain):
    x = 40 * gain * photograph(96)
    f = (gain * torch.poisson(x / gain)).round()
    assert loss_beside_the_best_mu(f, ops.Identity(x.shape), x, fidelity="poisson") < 1


def test_a_blank_background_does_not_hide_the_noise():
    axis = torch.arange(192.0) - 96
    inside = axis[:, None].hypot(axis) < 50
    y = inside * (0.2 + photograph(192) + 0.06 * torch.randn(192, 192))
    assert float(torchtv.solve(y, ops.Identity(y.shape)).noise) == pytest.approx(0.06, rel=0.2)


def test_a_still_background_does_not_smear_what_moves():
    axis = torch.arange(64.0)
    x = (0.3 + 0.1 * (axis[:, None] / 9).sin() * (axis / 7).cos()).repeat(8, 1, 1)
    for t, frame in enumerate(x):
        frame[(axis[:, None] - 32).hypot(axis - 20 - t) < 10] = 0.9
    A = ops.Snapshot(torch.rand_like(x) < 0.5)
    rough = torchtv.reconstruct(A(x), A, bounds=(0, 1), regularizer=torchtv.video_tv())
    second = torchtv.reconstruct(A(x), A, bounds=(0, 1), regularizer=torchtv.video_tv(rough))
    assert distance(second, x) < 1.05 * distance(rough, x)


def test_a_faint_slice_fills_the_range_of_its_png(cli):
    x = torchtv.phantom(32) / 20
    tifffile.imwrite("f.tif", ops.Radon(x.shape, half_turn(40))(x).numpy())
    cli("ct", "f.tif", "-o", "u.png")
    assert torchtv.io.read_image("u.png").max() == 1


@pytest.mark.parametrize("blurred", [False, True])
def test_the_default_suits_few_counts_with_a_gain_behind_a_scaled_operator(blurred):
    x = photograph(64)
    A = ops.Blur(torch.ones(3, 3) / 9, x.shape) if blurred else ops.Identity(x.shape)
    f = (2.7 * torch.poisson(10 * A(x).relu())).round()
    assert loss_beside_the_best_mu(f, 27 * A, x, fidelity="poisson") < 1
