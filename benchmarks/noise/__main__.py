"""The choice of μ, and the slips."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.noise", ["slips", "choice", "projections"])
