"""All that the manual says of a GPU. It needs no peer and no data, and also runs on a CPU."""

import torch

from benchmarks.common import run

if __name__ == "__main__":
    run(
        "benchmarks.gpu",
        ["throughput", "training", "kernels"],
        "cuda" if torch.cuda.is_available() else "cpu",
    )
