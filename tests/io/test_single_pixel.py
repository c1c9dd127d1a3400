"""A single-pixel camera's files, in the forms that labs keep them."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage
from PIL import Image
from reference import photograph

SIDE = 16
X = photograph(SIDE).double().numpy()
SYLVESTER = scipy.linalg.hadamard(SIDE**2)


def changes(patterns, axis):
    return (np.diff(patterns, axis=axis) != 0).sum(axis)


def in_order(order):
    """Sorted by counting, on the patterns themselves."""
    patterns = SYLVESTER.reshape(-1, SIDE, SIDE)
    down, across = changes(patterns, 1)[:, 0], changes(patterns, 2)[:, 0]
    keys = {
        "natural": 0 * down,
        "sequency": changes(SYLVESTER, 1),
        "zigzag": down + across,
        "cake-cutting": [sum(scipy.ndimage.label(x == k)[1] for k in (1, -1)) for x in patterns],
        "walsh": SIDE * down + across,
    }
    return SYLVESTER[np.argsort(keys[order], kind="stable")]


@pytest.fixture
def error(cli):
    def run(readings, *options):
        np.savetxt("y.csv", readings, delimiter=",")
        run.output = cli("reconstruct", "y.csv", f"--shape={SIDE}x{SIDE}", *options, "-o", "u.npy")
        return np.linalg.norm(np.load("u.npy") - X) / np.linalg.norm(X)

    return run


@pytest.mark.parametrize("order", ["natural", "sequency", "zigzag", "cake-cutting"])
def test_hadamard_readings_need_no_matrix(error, order):
    assert error(in_order(order) @ X.ravel(), f"--hadamard={order}") < 0.02
    assert "--patterns signed" in error.output
    assert error((in_order(order) > 0) @ X.ravel(), f"--hadamard={order}") < 0.02
    assert "warning" not in error.output


def test_a_walsh_spectrum_may_be_cropped_or_hold_zeros(error):
    spectrum = (in_order("walsh") @ X.ravel()).reshape(SIDE, SIDE)
    assert error(spectrum, "--hadamard=walsh") < 0.02
    cropped = error(spectrum[:12, :10], "--hadamard=walsh")
    spectrum[12:], spectrum[:, 10:] = 0, 0
    assert error(spectrum, "--hadamard=walsh") == pytest.approx(cropped) and cropped < 0.15


@pytest.mark.parametrize("start", [0, 1])
def test_rows_may_be_listed_from_zero_or_one(error, start):
    rows = np.random.default_rng(0).permutation(SIDE**2)
    np.savetxt("rows.txt", rows + start, "%d")
    assert error(SYLVESTER[rows] @ X.ravel(), "--hadamard=rows.txt") < 0.02


@pytest.mark.parametrize("source", ["--hadamard=zigzag", "--matrix=both.npy", "--matrix=first.npy"])
def test_pairs_that_lag_and_are_inverted_and_cut_short(error, source):
    first = in_order("zigzag") > 0
    both = np.stack([first, ~first], 1).reshape(-1, SIDE**2)
    np.save("both.npy", both), np.save("first.npy", first)
    readings = both @ X.ravel() + 40
    assert error(readings, source, "--paired") < 0.02
    late = np.r_[0, ~both @ X.ravel()][:-1]
    assert error(late, source, "--paired", "--lag=1", "--inverted") < 0.03
    readings[400:] = 1e9
    assert error(readings, source, "--paired", "--first=400") < 0.1


def test_patterns_may_be_a_folder_of_enlarged_pictures(error):
    on = np.random.default_rng(0).random((300, SIDE, SIDE)) < 0.5
    Path("shown").mkdir()
    for k, pattern in enumerate(on):
        Image.fromarray(np.kron(pattern, np.full((2, 2), 255)).astype("u1")).save(f"shown/p{k}.png")
    assert error((on * X).sum((1, 2)), "--matrix=shown") < 0.03
    assert error((~on * X).sum((1, 2)), "--matrix=shown", "--inverted") < 0.03


def test_the_wrong_order_is_named(error):
    error(in_order("cake-cutting") @ X.ravel(), "--hadamard=zigzag")
    assert "--hadamard cake-cutting" in error.output


@pytest.mark.parametrize(("line", "cell"), [(1, "1.2.3"), (1, "4O1"), (7, ""), (7, "x")])
@pytest.mark.parametrize("source", ["--hadamard=natural", "--matrix=A.npy"])
def test_a_bad_cell_is_named_by_its_line(cli, line, cell, source):
    np.save("A.npy", SYLVESTER)
    cells = [f"{y:.3f}" for y in SYLVESTER @ X.ravel()]
    cells[line - 1] = cell
    Path("y.csv").write_text("\n".join(cells))
    output = cli("reconstruct", "y.csv", source, "--shape=16x16", "-o", "u.npy", code=1)
    assert f"line {line}" in output


@pytest.mark.parametrize("axis", [0, 2])
def test_a_stack_of_patterns_shows_its_own_shape(cli, axis):
    on = np.random.default_rng(0).random((300, SIDE, SIDE)) < 0.5
    np.save("on.npy", np.moveaxis(on, 0, axis))
    np.savetxt("y.csv", (on * X).sum((1, 2)))
    cli("reconstruct", "y.csv", "--matrix=on.npy", "-o", "u.npy")
    assert np.linalg.norm(np.load("u.npy") - X) < 0.03 * np.linalg.norm(X)
