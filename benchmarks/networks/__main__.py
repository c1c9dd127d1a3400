"""Shipped and freshly trained networks."""

from benchmarks.common import run

if __name__ == "__main__":
    run(
        "benchmarks.networks",
        [
            "bare",
            "generality",
            "drawings",
            "set11",
            "patterns",
            "learned_patterns",
            "recipes",
            "own_denoiser",
        ],
    )
