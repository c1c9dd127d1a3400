"""Learned reconstruction: unrolling, implicit differentiation, TVNet and their training."""
