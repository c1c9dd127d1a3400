"""The twins of the formulas for a CPU, as vectorised loops."""
