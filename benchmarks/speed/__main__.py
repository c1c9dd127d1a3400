"""Time and memory, and their growth with size."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.speed", ["scaling", "release", "loading", "memory", "scanners"])
