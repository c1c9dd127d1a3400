"""The state that release 30a290c's `solve` returned, so that its pickles open."""

from typing import Any, NamedTuple

from torch import Tensor


class PDHGState(NamedTuple):
    image: Tensor
    previous: Any
    lam: Any
    eta: Any
