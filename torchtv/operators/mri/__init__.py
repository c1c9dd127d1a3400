"""Fourier samples on and off the grid, coil maps and sampling masks."""
