"""The path under which released pickles name these classes."""

from torchtv.driver.solution import (
    ConvergenceWarning,
    DivergenceError,
    History,
    Solution,
    WarmStart,
)

__all__ = ["ConvergenceWarning", "DivergenceError", "History", "Solution", "WarmStart"]
