"""Photographs, MRI, CT and a real camera, with no parameters."""

from benchmarks.common import run

if __name__ == "__main__":
    run("benchmarks.instruments", ["commands", "single_pixel"])
