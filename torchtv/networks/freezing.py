"""A network for one instrument: its trace, with all that f does not affect worked out."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor, fx, nn

from torchtv.common.checks import check_positive
from torchtv.common.devices import is_plain
from torchtv.common.exporting import building_once
from torchtv.common.tensors import full_precision, is_tracked
from torchtv.driver.solution import FitWarning
from torchtv.kernels.dispatch import choosing_once
from torchtv.kernels.recording import recording
from torchtv.networks.folding import folded
from torchtv.operators.base import Operator

_SAMPLES = 11  # in the trace; a size that equals another would be taken for it


def freeze(net: nn.Module, A: Operator, *, noise: float | None = None) -> nn.Module:
    """A plain module for which `camera(f)` is `net(f, A, noise=noise)`, for any batch size.

    All that depends only on A and the weights is done once, and kept in buffers. It never waits for
    the host, compiles to one graph, and exports to a program that needs no torchtv. So it checks no
    value, and cannot undo a slip that `net` would warn of.

    Args:
        net: a network, or a solver with `tol=0`. Later changes to it have no effect.
        A: one operator for all samples, on the device and in the precision that it will run with.
        noise: its standard deviation. Without it, every call estimates it, if `net` has no μ.

    >>> A, solver = operators.PartialDCT((8, 8)), torchtv.IADM(500, beta=64, tol=0, max_iter=2)
    >>> torchtv.freeze(solver, A)(A(torch.rand(5, 8, 8))).shape
    torch.Size([5, 8, 8])
    """
    if not isinstance(A, Operator) or A.batch_shape:
        raise TypeError(f"A must be one torchtv operator for all samples, got {A!r}")
    check_positive(noise or 0.0, "noise", or_zero=True)
    net = copy.deepcopy(net).eval().requires_grad_(False)
    A = copy.deepcopy(A).eval().requires_grad_(False)
    call = _Call(lambda f: net(f, A, **{} if noise is None else {"noise": noise}))
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=FitWarning):
        f = A(A._probe(A._default_image()))
        call(f[None])  # A now keeps what it finds by probing, which a trace could not find
        with choosing_once(on_trial=True):
            A.adjoint(f)  # and what its formulas need
        for part in A.modules():
            if isinstance(part, Operator):
                part._cache.freeze()
        with recording() as calls:
            sizes = ({0: torch.export.Dim.DYNAMIC},)
            program = torch.export.export(
                call, (torch.stack([f] * _SAMPLES),), dynamic_shapes=sizes
            )
            program = program.run_decompositions({})
        return Frozen(folded(program, calls), tuple(f.shape), f.dtype).eval()


class Frozen(nn.Module):
    def __init__(self, graph: fx.GraphModule, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__()
        self.steps, self.shape, self.dtype = graph, shape, dtype

    def forward(self, f: Tensor) -> Tensor:
        if f.shape[-len(self.shape) :] != self.shape or f.dtype != self.dtype:
            raise ValueError(
                f"f must be {self.dtype} and end in the shape {self.shape}, as it was frozen; got "
                f"{f.dtype} of shape {tuple(f.shape)}"
            )
        samples = f.reshape(-1, *self.shape).contiguous()
        with full_precision(f):
            if torch.compiler.is_compiling():
                with nullcontext() if torch.compiler.is_dynamo_compiling() else building_once():
                    (u,) = self.steps(samples)
            else:  # a gradient needs the formulas; without one, small operations can be cheaper
                tracked = is_tracked(f)
                mode = torch.inference_mode() if is_plain(f) and not tracked else nullcontext()
                with choosing_once(on_trial=tracked), mode:
                    (u,) = self.steps(samples)
                u = u.clone()
        return u.reshape(*f.shape[: -len(self.shape)], *u.shape[1:])


class _Call(nn.Module):
    """It holds no tensor of its own, so the export takes them all for constants."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, f: Tensor) -> Tensor:
        return self.function(f)
