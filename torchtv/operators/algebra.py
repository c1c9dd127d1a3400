"""The path under which released pickles name products and multiples."""

from torchtv.operators.base import Product, Scaled

__all__ = ["Product", "Scaled"]
