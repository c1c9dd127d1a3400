"""Data sets of `(f, A, x)` for a `DataLoader`, `fit` and `evaluate`."""

from torchtv.datasets.collation import collate
from torchtv.datasets.crops import Crops
from torchtv.datasets.drawn import Scans, Simulated

__all__ = ["Crops", "Scans", "Simulated", "collate"]
