"""Files of released formats. Every later release must open them: never regenerate these."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from formats import write
from reference import scene
from torch import nn
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.io.measurements import read_measurements
from torchtv.networks import saving as networks

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("name", ["dct", "hadamard", "fourier"])
def test_measurements_of_format_1(name):
    f, A, noise, colour, *_ = read_measurements(FORMATS / f"{name}_1.npz")
    assert_close(f, A((torchtv.phantom(16) * 255).round() / 255))
    assert noise is None and not colour


@pytest.mark.parametrize("name", ["checkpoint", "unrolled", "tvnet"])
def test_networks_of_format_1(name):
    f, A, *_ = read_measurements(FORMATS / "dct_1.npz")
    u = torchtv.load(FORMATS / f"{name}_1.safetensors")(f, A)
    assert_close(u.detach().numpy(), np.load(FORMATS / "outputs_1.npz")[name], rtol=1e-3, atol=1e-4)


def test_a_network_of_format_2():
    f, A, *_ = read_measurements(FORMATS / "dct_1.npz")
    u = torchtv.load(FORMATS / "unrolled_2.safetensors")(f, A)
    assert_close(u.detach().numpy(), np.load(FORMATS / "outputs_2.npz")["unrolled"])


@pytest.mark.parametrize("name", ["unrolled", "gated", "tvnet"])
def test_networks_of_format_5(name):
    f, A, *_ = read_measurements(FORMATS / "dct_1.npz")
    u = torchtv.load(FORMATS / f"{name}_5.safetensors")(f, A, noise=0.01)
    assert_close(u.detach().numpy(), np.load(FORMATS / "outputs_5.npz")[name], rtol=1e-3, atol=1e-4)


def test_a_file_of_format_5_keeps_its_mode():
    assert not torchtv.load(FORMATS / "eval_5.safetensors").training
    assert torchtv.load(FORMATS / "tvnet_5.safetensors").training  # its header names no mode


def test_an_operator_of_format_5_keeps_complex128():
    matrix = torchtv.load(FORMATS / "complex128_5.safetensors").matrix
    assert_close(matrix, torch.tensor([[1 + 2j, 3j]], dtype=torch.complex128))


def test_training_state_of_format_1():
    _, record, optimizer = networks.load_checkpoint(FORMATS / "checkpoint_1.safetensors")
    assert record["steps_done"] == 4 and optimizer["0.0.exp_avg"].shape == (3,)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchtv.Unrolled(torchtv.FTVCS(), 4, shared=True, train=["tau"]).double(),
        lambda: torchtv.Unrolled(
            torchtv.ADMM(float("inf"), regularizer=torchtv.TV(axis_weights=(1, 2)))
        ),
        lambda: torchtv.Implicit(
            torchtv.IADM(nn.Parameter(torch.tensor(9.0)), beta=torch.ones(()))
        ),
        lambda: torchtv.TVNet(layers=2, channels=3),
        lambda: torchtv.TwIST(40),
    ],
)
def test_save_and_load(make, tmp_path):
    net, A = make(), ops.PartialDCT((8, 8), 0.5)
    for parameter in net.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    torchtv.save(net, tmp_path / "net.safetensors")
    random_state, loaded = torch.get_rng_state(), torchtv.load(tmp_path / "net.safetensors")
    assert torch.equal(random_state, torch.get_rng_state())
    f = A(scene(8, 8, dtype=torch.float32))
    assert torch.equal(loaded(f, A), net(f, A))
    assert dict(loaded.named_parameters()).keys() == dict(net.named_parameters()).keys()


@pytest.mark.parametrize("training", [False, True])
def test_a_network_comes_back_in_its_mode(training, tmp_path):
    torchtv.save(torchtv.TVNet(layers=1, channels=2).train(training), tmp_path / "net")
    assert torchtv.load(tmp_path / "net").training == training


def test_own_shrinkage_is_filled_in(tmp_path):
    path, module = tmp_path / "net.safetensors", nn.Linear(2, 2)
    torchtv.save(torchtv.Unrolled(torchtv.IADM(), 2, shrinkage=module), path)
    with pytest.raises(ValueError, match="shrinkage=module"):
        torchtv.load(path)
    assert torch.equal(
        torchtv.load(path, shrinkage=nn.Linear(2, 2)).shrinkage.weight, module.weight
    )


def test_newer_and_foreign_files_are_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(networks, "VERSION", 99)
        torchtv.save(torchtv.IADM(), tmp_path / "future")
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        torchtv.load(tmp_path / "future")
    np.savez(tmp_path / "future.npz", **dict(np.load(FORMATS / "dct_1.npz"), torchtv_version=99))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        read_measurements(tmp_path / "future.npz")
    torch.save(nn.Linear(1, 1), tmp_path / "pickled")
    with pytest.raises(ValueError, match="cannot be read as a network"):
        torchtv.load(tmp_path / "pickled")


RELEASES = ("30a290c", "4a7f0c0", "26ae753", "54be88d")
EXPECTED = {x: torch.load(FORMATS / x / "expected.pt") for x in RELEASES}
#: The upgrade steps of CHANGELOG.md.
UPGRADED = {
    "tuned": "Unrolled(IADM(15, beta=10), 4)",
    "bare_tuned": "Unrolled(IADM(), 4)",
    "shipped": "Unrolled.with_filters('ftvcs')",
}
COMMANDS = {
    "--model adaptive": "--model tvnet",
    "iadm --layers 2 --filters 3 --gated": "iadm-general --layers 2 --filters 3",
}


def stored(key):
    return [(x, name) for x, kept in EXPECTED.items() for name in kept if key in kept[name]]


def assert_gives(net, kept, key="images"):
    assert_close(write.images(net, kept["options"]), kept[key], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("release", "name"), stored("images"))
def test_a_file_gives_the_image_of_its_release(release, name, tmp_path):
    net = torchtv.load(FORMATS / release / f"{name}.safetensors", denoiser=write.denoiser())
    assert_gives(net, EXPECTED[release][name])
    torchtv.save(net, tmp_path / "again")
    assert_gives(
        torchtv.load(tmp_path / "again", denoiser=write.denoiser()), EXPECTED[release][name]
    )


@pytest.mark.parametrize(("release", "name"), stored("weights"))
def test_a_state_dict_gives_the_image_of_its_release(release, name):
    kept, call = EXPECTED[release][name], UPGRADED.get(name, write.CALLS[name])
    net = write.built(call)
    if release == "26ae753" and name in ("filters", "admm_filters", "shipped"):
        net.solver.regularizer.zero_mean = False
    net.load_state_dict(kept["weights"])
    if release == "26ae753" and hasattr(net, "sensitivity"):
        # Nothing tells it from one of 54be88d, which weakened 0/1 patterns' common part.
        assert_close(write.images(net, kept["options"])[1:], kept["images"][1:], rtol=0, atol=1e-4)
    else:
        assert_gives(net, kept)
    again = write.built(call)
    if hasattr(net, "sensitivity") and "filters" in call:
        again.solver.regularizer.zero_mean = net.solver.regularizer.zero_mean
    again.load_state_dict(net.state_dict())
    assert torch.equal(*(write.images(x, kept["options"]) for x in (again, net)))


@pytest.mark.parametrize(("release", "name"), [x for x in stored("finished") if x[1] != "fit"])
def test_a_checkpoint_of_the_command_resumes(release, name, cli):
    write.write_pictures(Path("images"))
    shutil.copy(FORMATS / release / f"{name}.safetensors", "net.checkpoint.safetensors")
    line = f"{write.COMMON} {write.TRAINING[name]}"
    for old, new in COMMANDS.items():
        line = line.replace(old, new)
    cli(*line.split())
    assert networks.load_checkpoint("net.safetensors").training["steps_done"] == 4
    if release == "54be88d":  # the earlier ones drew other batches
        assert_gives(torchtv.load("net.safetensors"), EXPECTED[release][name], "finished")


def test_a_checkpoint_of_fit_resumes(tmp_path):
    path = shutil.copy(FORMATS / "54be88d/fit.safetensors", tmp_path)
    net = write.fitted(write.built(write.CALLS["iadm"]), path, write.fit_batches())
    assert_gives(net, EXPECTED["54be88d"]["fit"], "finished")
