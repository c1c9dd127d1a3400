"""The fused primitives. Each is a PyTorch formula, with twins in `cpu/` and `triton/`."""
