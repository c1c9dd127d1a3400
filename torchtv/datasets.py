"""Data sets of `(f, A, x)` for a `DataLoader`, `fit` and `evaluate`."""

from torchtv.workflow.collation import collate
from torchtv.workflow.crops import Crops
from torchtv.workflow.drawn import Scans, Simulated

__all__ = ["Crops", "Scans", "Simulated", "collate"]
