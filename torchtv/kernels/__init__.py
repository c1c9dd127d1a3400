"""Fused CPU loops, each beside the PyTorch formula that it must equal."""
