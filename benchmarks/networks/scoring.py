"""Methods on one simulated measurement, with the error of complex images as it is."""

from collections.abc import Callable, Iterator, Mapping

from torch import Tensor

from torchtv import psnr
from torchtv.common.tensors import generator
from torchtv.instruments.methods import Method
from torchtv.operators import Operator
from torchtv.operators.masks import add_noise


def scores(
    methods: Mapping[str, Method],
    x: Tensor,
    A: Operator,
    noise: float,
    view: Callable[[Tensor], Tensor] = lambda u: u,
) -> Iterator[float]:
    """Each one's mean PSNR, when it is told the noise. `view` is what counts."""
    f = add_noise(A(x), A, noise, generator(0))
    return (float(psnr(view(method(f, A, noise)), view(x)).mean()) for method in methods.values())
