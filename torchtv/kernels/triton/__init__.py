"""The twins of the formulas for a GPU.

Each program writes only its own outputs. Offsets of planes are 64-bit, and those within a plane
32-bit. Complex tensors are passed as pairs of reals. Numbers that must keep float64's digits are
compile-time constants, or are annotated so.
"""
