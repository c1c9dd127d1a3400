"""How the cost grows with size and batch, what compiling gains, and what importing costs."""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator

import torch

import torchtv
from benchmarks.cases import Case, dct, mri
from benchmarks.common import describe_machine, print_table, seconds

ROUNDS = 5


def ratio(one: Callable[[], float], other: Callable[[], float]) -> str:
    """Measured in turns, so that both meet the same disturbances."""
    pairs = [(one(), other()) for _ in range(ROUNDS)]
    first, second = (1e3 * statistics.median(column) for column in zip(*pairs))
    return f"{statistics.median(a / b for a, b in pairs):.2f} ({first:.3g} ms and {second:.3g} ms)"


def iteration(case: Case, count: int, **options: bool) -> Callable[[], float]:
    """The time of one more iteration, per 256 × 256 pixels."""

    def run(iterations: int) -> float:
        fixed = {"mu": case.mu, "tol": 0, "max_iter": iterations, **options}
        return seconds(lambda: torchtv.reconstruct(case.f, case.operator, **fixed), budget=0)

    return lambda: (run(count + 2) - run(2)) / count * 256**2 / case.x.numel()


def import_time(statement: str) -> float:
    code = (
        f"import torch, time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))


def rows(device: str) -> Iterator[tuple[str, str]]:
    single = iteration(dct(256, 500).to(device), 30)
    large, batch = dct(1024, 500).to(device), dct(256, 500, batch=16).to(device)
    yield "Cost per pixel and iteration, 1024² over 256²", ratio(iteration(large, 8), single)
    yield "Cost per image and iteration, batch of 16 over alone", ratio(iteration(batch, 8), single)
    fourier = mri(1, 500).to(device)

    def bare() -> float:
        return seconds(lambda: torch.fft.ifft2(torch.fft.fft2(fourier.x)), budget=0.05)

    yield "Fourier iteration over its bare FFTs, eager", ratio(iteration(fourier, 40), bare)
    yield "The same, compiled", ratio(iteration(fourier, 40, compile=True), bare)
    yield "`import torchtv` after `import torch`", f"{import_time('import torchtv'):.3f} s"
    yield (
        "The same, and loading `reconstruct`",
        f"{import_time('from torchtv import reconstruct'):.3f} s",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    describe_machine(device)
    print_table(["Measure", "Result"], rows(device))


if __name__ == "__main__":
    main()
