"""What every measurement operator is: its algebra, and the short cuts that it may offer."""

from __future__ import annotations  # PyTorch 2.9 cannot compile `X | None` on a nested function

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchtv.common.released import former_names
from torchtv.common.tensors import divide, pad_dims
from torchtv.operators.core.preconditioner import Preconditioner, probe
from torchtv.operators.core.probed import ProbedMap

#: Maps an image v and a damping ε ≥ 0 of shape (..., 1, 1) to argmin_z ‖Az − f‖² + ε‖z − v‖².
DataStep = Callable[[Tensor, Tensor], Tensor]

__getattr__ = former_names(__name__)


class Operator(ProbedMap):
    """A linear map A from images `(..., *shape)` to measurements `(..., *measurement_shape)`.

    `A(x)` measures, and `A.H(f)` or `A.adjoint(f)` applies Aᴴ. `A @ B` composes, `A + B` adds and
    `2 * A` scales. A subclass writes `_forward` and `_adjoint`, and overrides `data_step` or
    `spectrum` if it knows a short cut. Operators compute in the precision of their input.

    >>> A = operators.Identity((4, 4))
    >>> round(float((A.H @ A + 2 * A).norm()), 4)
    3.0
    """

    #: True for random projections, from which no image with few edges can hide.
    incoherent: bool = False
    #: True if every pixel is measured directly, so that TV is all the work there is.
    direct: bool = False
    #: True if some pixels are not measured at all, so that the prior alone fills them.
    leaves_holes: bool = False

    @property
    def is_identity(self) -> bool:
        return False

    def data_step(self, f: Tensor) -> DataStep | None:
        """The map (v, ε) ↦ v + Aᴴ(AAᴴ + εI)⁻¹(f − Av), or None if it is not cheap."""

        def find_bound() -> Tensor | None:
            return self.frame_bound(self.image_like(f))

        bound = find_bound() if self.opaque else self.cached("frame for data", f, find_bound)
        if bound is None:
            return None
        bound = pad_dims(bound, self.ndim)
        return lambda v, damping: v + divide(self.adjoint(f - self(v)), bound + damping)

    def gradient_step(self, f: Tensor) -> DataStep | None:
        """The map (u, τ) ↦ u − τAᴴ(Au − f), if it has a faster way than A and Aᴴ."""
        return None

    def preconditioner(self, like: Tensor) -> Preconditioner:
        """A B ⪰ AAᴴ that is cheap to invert, found by probing. A data step takes its place."""

        def find() -> Preconditioner:
            image = like.new_zeros(self._probe_shape(like))
            f = self(image)
            ranks = (self.ndim, f.ndim - (image.ndim - self.ndim))
            return probe(self, self.adjoint, image, f, ranks)

        return self.cached("preconditioner", like, find)

    def exposes_noise(self, like: Tensor) -> bool:
        """Whether noise is worth estimating: whether it shows in the data, or is amplified."""
        parts = [x for x in self.children() if isinstance(x, Operator)]
        return any(part.exposes_noise(like) for part in parts) if parts else True

    def spare_readouts(self, like: Tensor) -> Tensor | None:
        """Whole readouts for the noise estimate to predict, where each shares one model error.

        The mask broadcasts against the measurements. B must not join what it separates.
        """
        return None

    def coverage(self, like: Tensor) -> Tensor | None:
        """1 for the pixels in the field of view and 0 for the rest; None if all are in it.

        The stopping rule does not wait for pixels outside it. A hole to be inpainted is inside.
        """
        return None

    @property
    def H(self) -> Operator:
        """The adjoint Aᴴ, as an operator."""
        return _algebra().Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        return _algebra().Product(self, other) if isinstance(other, Operator) else self(other)

    def __add__(self, other: Operator) -> Operator:
        return _algebra().Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: Operator) -> Operator:
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: float | Tensor) -> Operator:
        return _algebra().Scaled(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return self * -1.0

    def __truediv__(self, divisor: float | Tensor) -> Operator:
        return self * (1 / divisor)


def _algebra() -> Any:
    from torchtv.operators import algebra  # its classes derive from `Operator`

    return algebra
