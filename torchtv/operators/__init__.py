"""Linear measurement operators: modules with `A(x)`, `A.adjoint(f)`, `A.norm()` and `@`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
