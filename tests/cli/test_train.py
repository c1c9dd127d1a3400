import subprocess

import pytest
import torch
from launch import TORCHRUN
from reference import photograph
from torch.testing import assert_close

import torchtv
from torchtv.cli.recipe import Recipe
from torchtv.io.images import Picture, write_image
from torchtv.networks.saving import load_checkpoint, load_named
from torchtv.training.trainer import Trainer

COMMAND = ["train", "images", "--layers", "2", "--crop", "16", "--checkpoint-every", "3"]


@pytest.fixture(autouse=True)
def images(cli):
    for index in range(4):
        write_image(f"images/{index}.png", Picture(photograph(32).rot90(index), False))


@pytest.mark.parametrize("model", ["tvnet", "iadm-general", "iadm"])
def test_an_interrupted_run_resumes_exactly(cli, monkeypatch, model):
    command = [*COMMAND, "--model", model, "--steps", 6, "--operators", "all"]
    cli(*command, "-o", "whole.safetensors")
    step = Trainer.step

    def failing(trainer, images):
        if trainer.steps_done == 4:
            raise OSError("power cut")
        return step(trainer, images)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", failing)
        cli(*command, code=1)
    assert load_checkpoint("net.checkpoint.safetensors").training["steps_done"] == 3
    assert "seed = 0, not 1" in cli(*command, "--seed", 1, code=1)
    cli(*command)
    resumed, whole = (torchtv.load(f"{name}.safetensors").state_dict() for name in ("net", "whole"))
    assert_close(resumed, whole, rtol=0, atol=0)


def test_training_helps_and_the_result_reconstructs(cli):
    scores = []
    for steps in (1, 40):
        model = ["--model", "iadm", "--steps", steps, "--operators", "blur", "--learning-rate", 0.5]
        cli(*COMMAND[:-2], *model, "-o", f"{steps}.safetensors")
        scores.append(load_checkpoint(f"{steps}.safetensors").training["validation_psnr"])
    assert scores[1] > scores[0] + 0.5 and torchtv.load("40.safetensors").stable
    cli(*COMMAND, "--model", "iadm", "--steps", 1, "--free-steps")
    assert not torchtv.load("net.safetensors").stable
    cli("measure", "images/0.png", "-o", "f.npz")
    assert "wrote" in cli("reconstruct", "f.npz", "--model", "40.safetensors", "-o", "u.tif")


def test_two_ranks_train_together():
    done = subprocess.run(
        [*TORCHRUN, "-m", "torchtv", *COMMAND, "--steps", "4"], capture_output=True
    )
    assert done.returncode == 0, done.stderr
    net, record, _ = load_checkpoint("net.safetensors")
    assert record["run"]["ranks"] == 2 and record["steps_done"] == 4
    assert not torch.equal(net.stages[1].momentum, torch.tensor(0.3))


def test_training_goes_on_from_a_plain_tvnet(cli):
    torchtv.save(start := torchtv.TVNet(layers=4, adaptive=False), "plain.safetensors")
    command = ["train", "images", "--crop", 16, "--steps", 1, "--weights", "plain.safetensors"]
    assert "--model tvnet --layers 4" in cli(*command, "--model", "iadm", code=1)
    cli(*command)
    net = torchtv.load("net.safetensors")
    assert net.adaptive
    assert_close(net.stages[3].analysis.weight, start.stages[3].analysis.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["iadm-general", "ftvcs-general", "tvnet", "prior"])
def test_a_name_means_one_design(name, tmp_path):
    recipe = Recipe(name, None, 1, 1, 16, None, ("dct",), (0.1, 0.5), 0.0, False, 0)
    new, shipped = recipe.network(tmp_path / "none"), load_named(name)
    new.load_state_dict(shipped.state_dict())
    assert [(k, x.shape) for k, x in recipe.network(tmp_path / "none").named_parameters()] == [
        (k, x.shape) for k, x in shipped.named_parameters()
    ]
