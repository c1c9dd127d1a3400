"""How near each solver comes, and how soon."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.solvers", ["automatic", "stops", "open_model", "density"])
