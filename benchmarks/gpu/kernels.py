"""Each family of kernels beside its formulas: Triton's on a GPU, Numba's on a CPU."""

import torch

from benchmarks.common import Options, print_table
from torchtv.kernels.report import Finding, findings


def row(found: Finding) -> list[str]:
    times = [f"{1e3 * x:.2f} ms" for x in (found.seconds, found.other_seconds)]
    return [found.name, found.trouble or f"{found.error:.0e}", *times]


def main(options: Options) -> None:
    like, side = torch.zeros(1, device=options.device), 128 if options.device == "cpu" else 512
    print_table([f"At {side}²", "Error", "Kernels", "Formulas"], map(row, findings(like, side)))
