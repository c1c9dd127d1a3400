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
def test_a_slip_is_named_and_nothing_is_changed(count, slip):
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
        found = torchtv.solve(f, A, mu="auto")
    assert distance(found.image, torchtv.reconstruct(f, A, mu=found.mu)) < 0.02
    assert torchtv.solve(A(x), A, mu="auto").explained > 0.8


def test_a_slip_is_found_in_one_scan_of_a_batch():
    x, angles = photograph(32) * (torchtv.phantom(32) > 0), half_turn(40)
    A, full = ops.Radon(x.shape, angles), ops.Radon(x.shape, 2 * angles)
    with pytest.warns(torchtv.FitWarning, match="--arc 360"):
        torchtv.reconstruct(torch.stack([A(x), A(x.T), full(x)]), A, mu="auto")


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


def test_a_full_turn_is_named_though_it_misleads_the_centre(cli):
    x = torch.nn.functional.pad(torchtv.phantom(32), (14, 2, 5, 11))
    tifffile.imwrite("f.tif", ops.Radon(x.shape, 2 * half_turn(60))(x).numpy() / 10)
    assert "--arc 360" in cli("ct", "f.tif", "-o", "u.npy")
    output = cli("ct", "f.tif", "--arc=360", "-o", "u.npy")
    assert "explained" in output and "warning" not in output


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
