"""The path under which released pickles of solvers name their model."""

from torchtv.problem.model import Model

__all__ = ["Model"]
