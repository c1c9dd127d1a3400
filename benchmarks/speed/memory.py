"""Peak memory above the imported library, each job in a process of its own. Linux only."""

import os
import re
import subprocess
import sys
from pathlib import Path

import torch

import torchtv
from benchmarks.common import Options, photograph, print_table
from torchtv import operators


def status(field: str) -> float:
    return (
        int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    )


def job(kind: str, count: int, size: int) -> None:
    x, A = photograph(512).tile(8, 8)[:size, :size].clone(), operators.PartialDCT((size, size))
    if kind in ("reconstruct", "told"):
        torchtv.reconstruct(A(x), A, noise=0.001 if kind == "told" else None)
        return
    if kind == "implicit":
        mu = torch.nn.Parameter(torch.tensor(500.0))
        net = torchtv.Implicit(torchtv.ADMM(mu, tol=0, max_iter=count))
    else:
        net = torchtv.Unrolled(torchtv.IADM(500, beta=64), count, checkpoint=kind == "checkpointed")
    (net(A(x), A) - x).square().mean().backward()


def in_own_process(benchmark: str, *arguments: object, **environment: str) -> str:
    """The last line that the benchmark prints."""
    command = [sys.executable, "-m", f"benchmarks.speed.{benchmark}", *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, text=True).splitlines()[
        -1
    ]


def measure(kind: str, count: int, size: int) -> float:
    # For the small jobs, freed tensors go straight back to the system: the peak is then what
    # was in use, not what the allocator kept.
    tuning = {} if kind in ("reconstruct", "told") else {"MALLOC_MMAP_THRESHOLD_": "65536"}
    return float(in_own_process("memory", kind, count, size, **tuning))


def main(options: Options) -> None:
    few, many = (measure("implicit", count, 256) for count in (100, 1000))
    stored, recomputed = (measure(kind, 100, 256) for kind in ("unrolled", "checkpointed"))
    rows = [
        (
            "`Implicit`, 256², 100 and 1,000 iterations",
            f"{few:.0f} and {many:.0f} MB: {many / few:.2f}×",
        ),
        (
            "100 unrolled layers, 256², without and with `checkpoint`",
            f"{stored:.0f} and {recomputed:.0f} MB: {stored / recomputed:.1f}× less",
        ),
        ("`reconstruct`, 4096², with its operator", f"{measure('reconstruct', 0, 4096):.0f} MB"),
        ("The same, told the noise", f"{measure('told', 0, 4096):.0f} MB"),
    ]
    print_table(["Job", "Peak memory"], rows)


if __name__ == "__main__":  # one job of `measure`
    job(sys.argv[1], 2, 32)  # loads the code and its libraries
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    job(sys.argv[1], *map(int, sys.argv[2:]))
    print(status("VmHWM") - before)
