"""A torchtv operator for DeepInverse, which is optional: only `as_physics` imports this."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtv.operators.base import Operator

try:
    from deepinv.physics import LinearPhysics
except ImportError as error:
    raise ImportError("as_physics needs DeepInverse: pip install deepinv") from error


class OperatorPhysics(LinearPhysics):
    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator
        with torch.no_grad():
            image = operator._default_image()
            self.has_complex_images = image.is_complex()
            self.has_complex_data = operator(image).is_complex()

    def A(self, x: Tensor, **parameters: object) -> Tensor:
        self._refuse(parameters)
        return self._mapped(self.operator, x, self.has_complex_images, self.has_complex_data)

    def A_adjoint(self, y: Tensor, **parameters: object) -> Tensor:
        self._refuse(parameters)
        return self._mapped(
            self.operator.adjoint, y, self.has_complex_data, self.has_complex_images
        )

    def update_parameters(self, **parameters: object) -> None:
        self._refuse(parameters)
        super().update_parameters(**parameters)

    def _refuse(self, parameters: dict[str, object]) -> None:
        """DeepInverse hands the noise's parameters to A as well."""
        for name, value in parameters.items():
            if value is not None and name != "seed" and not hasattr(self.noise_model, name):
                raise TypeError(
                    f"a torchtv operator takes no {name} at the call; build another with that "
                    f"{name}, and call as_physics() on it"
                )

    def _mapped(
        self, apply: Callable[[Tensor], Tensor], x: Tensor, joined: bool, split: bool
    ) -> Tensor:
        if joined and x.shape[1] % 2:
            raise ValueError(
                "this physics is complex, so it takes the real and the imaginary part as channels; "
                f"got shape {tuple(x.shape)}. For real images, build the operator with real=True"
            )
        x = torch.complex(*x.chunk(2, 1)) if joined else x
        if len(self.operator.batch_shape) == 1 and not self.operator.mixes_channels:
            y = apply(x.transpose(0, 1)).transpose(0, 1)  # an operator per sample, not per channel
        else:
            y = apply(x)
        return torch.cat([y.real, y.imag], 1) if split else y
