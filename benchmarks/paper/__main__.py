"""The experiments of Xiao and Yang."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.paper", ["experiments"])
