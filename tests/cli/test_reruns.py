"""A rerun into a folder gives what a fresh run would, and solves only what has changed."""

import ast
import random
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
import typer
from launch import TORCHRUN
from reference import photograph

import torchtv
from torchtv import operators as ops
from torchtv.cli import app
from torchtv.instruments.methods import Method
from torchtv.io import images, ledger

RADON = ops.Radon((16, 16), torch.arange(12) * torch.pi / 12, 16)


def save_keeping_the_time(name, x):
    """As `cp -p` does."""
    before = Path(name).exists() and shutil.copy2(name, "before")
    np.save(name, x)
    if before:
        shutil.copystat(before, name)


def scenes(k):
    return torch.stack([photograph(16).rot90(k + j) * (torchtv.phantom(16) > 0) for j in range(3)])


def ct_inputs(k, j):
    save_keeping_the_time("scan.npy", RADON(scenes(k)).numpy() / 9)
    save_keeping_the_time("angles.npy", np.arange(12) * 15.0 + 5 * j)
    return ["ct", "scan.npy", "--angles", "angles.npy"]


def mri_inputs(k, j):
    save_keeping_the_time("k.npy", torch.fft.fft2(scenes(k)[:, None]).numpy())
    save_keeping_the_time("mask.npy", ops.variable_density_mask((16, 16), 0.6, seed=j).numpy())
    return ["mri", "k.npy", "--mask", "mask.npy", "--coil-axis", 1]


def folder_inputs(k, j):
    Path("in").mkdir(exist_ok=True)
    matrix = np.random.default_rng(0).normal(size=(100, 256))
    for name, x in enumerate([scenes(k)[0], *scenes(0)[1:]]):
        save_keeping_the_time(f"in/{name}.npy", matrix @ x.flatten().numpy())
    save_keeping_the_time("A.npy", matrix * (1 + j))
    return ["reconstruct", "in", "--matrix", "A.npy", "--shape", "16x16"]


INPUTS = {"ct": ct_inputs, "mri": mri_inputs, "reconstruct": folder_inputs}
OPTIONS = [["--noise", 0.3], ["--regularizer", "wavelets"], ["--tol", 0.1], ["--mu", 2]]
OWN = {"ct": ["--center", 7], "mri": ["--centered"], "reconstruct": ["--anisotropic"]}


def results(folder):
    return {x.name: torchtv.io.read_image(x) for x in Path(folder).glob("*.tif")}


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], Method.solve
    monkeypatch.setattr(Method, "solve", lambda *x: calls.append(0) or solve(*x))
    return calls


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", INPUTS)
def test_after_one_change_a_rerun_equals_a_fresh_run(cli, solves, name):
    changes = [((1, 0), []), ((0, 1), []), ((0, 0), OWN[name])]
    changes += [((0, 0), x) for x in random.Random(name).sample(OPTIONS, 2)]
    for run, (inputs, options) in enumerate(changes):
        cli(*INPUTS[name](0, 0), "--max-iter", 9, "-o", f"used{run}")
        first = results(f"used{run}")
        command = [*INPUTS[name](*inputs), *options, "--max-iter", 9, "-o"]
        cli(*command, f"used{run}"), cli(*command, f"fresh{run}")
        torch.testing.assert_close(second := results(f"used{run}"), results(f"fresh{run}"))
        assert inputs == (0, 0) or any(not torch.equal(first[x], second[x]) for x in first)
        solves.clear()
        assert re.search("skipped 3|3 were finished", cli(*command, f"used{run}")) and not solves


def test_ranks_make_again_what_is_stale(cli):
    cli(*ct_inputs(0, 0), "--mu", 9, "-o", "used")
    cli(*(command := [*ct_inputs(1, 0), "--mu", "9", "-o"]), "fresh")
    subprocess.run([*TORCHRUN, "-m", "torchtv", *command, "used"], check=True, capture_output=True)
    torch.testing.assert_close(results("used"), results("fresh"))
    assert "skipped 3" in cli(*command, "used")


@pytest.mark.parametrize("survives", range(6))
def test_a_run_may_die_before_any_of_its_renames(cli, monkeypatch, survives):
    cli(*ct_inputs(0, 0), "--mu", 9, "-o", "used")
    command, renames, replace = [*ct_inputs(1, 0), "--mu", 9, "-o"], [], Path.replace

    def dying(*paths):
        renames.append(0)
        return replace(*paths) if len(renames) <= survives else 1 / 0

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Path, "replace", dying)
        cli(*command, "used")
    assert f"skipped {survives // 2}" in cli(*command, "used")
    cli(*command, "fresh")
    torch.testing.assert_close(results("used"), results("fresh"))


def test_another_release_makes_all_again(cli, monkeypatch):
    cli(*(command := [*ct_inputs(0, 0), "--fbp", "-o", "out"]))
    monkeypatch.setattr(ledger, "__version__", "99")
    assert "wrote 3 slices" in cli(*command)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("history", ["edited", "from before there were notes"])
def test_a_file_that_torchtv_cannot_vouch_for_is_never_replaced(cli, name, history):
    cli(*INPUTS[name](0, 0), "--mu", 9, "-o", "out")
    if history == "edited":
        torchtv.io.write_image(sorted(Path("out").glob("*.tif"))[1], torch.rand(4, 4))
    else:
        shutil.rmtree("out/.torchtv")
    before = results("out")
    assert "no record" in cli(*INPUTS[name](1, 0), "--mu", 9, "-o", "out", code=1)
    torch.testing.assert_close(results("out"), before)


def test_slices_of_other_options_leave_the_volume_and_are_kept(cli):
    cli(*(command := [*ct_inputs(0, 0), "--fbp", "-o", "out"]), "--slices", "0:2")
    assert "moved" not in cli(*command, "--slices", "2") and len(results("out")) == 3
    assert "moved 2" in cli(*command, "--slices", "1", "--center", 7)
    assert list(results("out")) == ["0001.tif"] and len([*Path("out").glob("earlier/*/*")]) == 2


def test_every_option_that_the_source_names_exists():
    commands = typer.main.get_command(app).commands.values()
    options = {name for c in commands for x in c.params for name in (*x.opts, *x.secondary_opts)}
    for path in Path(torchtv.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        text = " ".join(str(x.value) for x in nodes if isinstance(x, ast.Constant))
        named = set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*", text))
        assert named <= options | {"--help", "--version"}, path


@pytest.mark.parametrize("rows", ["{0},{1}", "{0}.5;{1}.5;3", "1,{0}00"])
@pytest.mark.parametrize("command", ["ct scan.npy --angles", "mri k.npy --mask"])
def test_advice_on_a_table_suits_the_command(cli, command, rows):
    """The `cli` fixture looks for each option that a message names."""
    ct_inputs(0, 0), mri_inputs(0, 0)
    Path("t.csv").write_text("\n".join(rows.format(k % 5 + 1, k % 3 + 1) for k in range(12)))
    assert "error:" in cli(*command.split(), "t.csv", "-o", "u.npy", code=1)


def test_a_failed_write_names_the_file_and_the_cause(cli, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    command = ct_inputs(0, 0)
    monkeypatch.setattr(images.tifffile, "imwrite", full)
    said = cli(*command, "--fbp", "-o", "out", code=1)
    assert "0000.tif: cannot be written: No space left" in said and not results("out")


def test_a_size_that_will_not_fit_is_refused_before_the_work(cli, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 4e9}))
    np.savetxt("f.csv", np.arange(1, 9))
    options = "--shape", "8192x8192", "--hadamard", "cake-cutting"
    assert "8192x8192 pixels needs" in cli("reconstruct", "f.csv", *options, "-o", "u.tif", code=1)


def test_the_noise_estimate_counts_towards_the_memory(cli, monkeypatch):
    monkeypatch.setattr("torchtv.common.memory._SURELY_FREE", 0)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 5e5}))
    np.savetxt("f.csv", np.arange(1, 9))
    command = "reconstruct", "f.csv", "--shape", "64x64", "--hadamard", "zigzag", "-o", "u.tif"
    assert "state the noise" in cli(*command, code=1)
    assert "state the noise" in cli(*command, "--mu", "auto", code=1)
    cli(*command, "--noise", "0.1")
