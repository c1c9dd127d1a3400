import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from launch import TORCHRUN
from reference import scene

from torchtv import operators as ops
from torchtv.io.measurements import Measurements, write_measurements

COMMAND = ["reconstruct", "in", "--format", "npy", "--batch-size", "3", "-o"]


@pytest.fixture
def expected(cli):
    """Forty files under two operators, and what one undisturbed process makes of them."""
    for index in range(40):
        A = ops.PartialDCT((24, 24), 0.4, seed=index // 25)
        write_measurements(f"in/{index:02}.npz", Measurements(A(scene(24, 24).float()), A))
    assert "wrote 40 files" in cli(*COMMAND, "whole")
    return contents("whole")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def test_two_ranks_write_the_same_files_around_a_bad_one(expected):
    Path("in/99.npz").write_bytes(b"damaged")
    done = subprocess.run(
        [*TORCHRUN, "-m", "torchtv", *COMMAND, "out"], capture_output=True, text=True
    )
    assert done.returncode != 0 and "99.npz: cannot be read" in done.stderr
    assert done.stdout.count("wrote") == 2 and contents("out") == expected


def test_a_killed_run_loses_nothing(cli, expected):
    process = subprocess.Popen([sys.executable, "-m", "torchtv", *COMMAND, "out"])
    while len(list(Path("out").glob("*.npy"))) < 10 and process.poll() is None:
        time.sleep(0.002)
    process.kill(), process.wait()
    finished = {path: path.stat().st_mtime_ns for path in Path("out").glob("*.npy")}
    Path("out/.39.npy.killed.part").mkdir()
    assert f"{len(finished)} were finished" in cli(*COMMAND, "out")
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    assert contents("out").keys() == expected.keys()
    for name in expected:
        np.testing.assert_allclose(np.load(f"out/{name}"), np.load(f"whole/{name}"), atol=1e-5)


def test_a_folder_of_lab_files_with_its_matrix(cli):
    Path("in").mkdir()
    M = np.random.default_rng(0).random((10, 16))
    np.save("in/A.npy", M), np.save("in/a.npy", M.sum(1)), np.savetxt("in/a.TXT", 2 * M.sum(1))
    np.savetxt("in/short.csv", [1, 2.5])
    output = cli(*COMMAND, "out", "--matrix", "in/A.npy", "--shape", "4x4", code=1)
    assert "short.csv" in output and "wrote 2 files" in output
    np.testing.assert_allclose(np.load("out/a.npy.npy"), 1, atol=1e-3)
    np.testing.assert_allclose(np.load("out/a.TXT.npy"), 2, atol=1e-3)


def test_a_folder_with_nothing_but_the_matrix_is_refused(cli):
    Path("in").mkdir()
    np.save("in/A.npy", np.ones((10, 16)))
    output = cli(*COMMAND, "out", "--matrix", "in/A.npy", "--shape", "4x4", code=1)
    assert "put the measurements in it" in output and not Path("out").exists()
