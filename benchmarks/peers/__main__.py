"""torchtv beside other libraries."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.peers", ["video", "work_precision", "tools", "training_step"])
