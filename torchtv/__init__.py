"""Total-variation image reconstruction from compressive measurements, in PyTorch.

>>> A = operators.PartialDCT((64, 64), ratio=0.3, seed=0)
>>> x = torchtv.phantom(64)
>>> bool(torchtv.relative_error(torchtv.reconstruct(A(x), A), x) < 0.01)
True
"""

import lazy_loader

__version__ = "0.4.0"

# The names in `__init__.pyi` load on first use, so that `torchtv --help` needs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
