"""A module's class and arguments as JSON, and the module that such a description names."""

from typing import Any

import torch
from torch import Tensor, nn

from torchtv import operators as ops
from torchtv.networks.implicit import Implicit
from torchtv.networks.migrations import design_named
from torchtv.networks.plug_and_play import PlugAndPlay
from torchtv.networks.tvnet import TVNet
from torchtv.networks.unrolled import Unrolled
from torchtv.operators.algebra import Product, Scaled, Sum
from torchtv.regularizers.base import Regularizer, WeightedSum
from torchtv.regularizers.filters import Filters
from torchtv.regularizers.gated import GatedFilters
from torchtv.regularizers.tgv import TGV
from torchtv.regularizers.tv import TV
from torchtv.regularizers.wavelets import Wavelets
from torchtv.solvers.admm import ADMM
from torchtv.solvers.base import Solver
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM
from torchtv.solvers.twist import TwIST

_SCANNER = ("shape", "angles", "detectors", "center")
_DIVERGENT = ("source_distance", "detector_distance", "spacing")
#: Each class, and those of its arguments that it keeps under their own names.
_ARGUMENTS: dict[type[nn.Module], tuple[str, ...]] = {
    **dict.fromkeys((ADMM, FTVCS, IADM, TwIST), ("regularizer", "bounds", "fidelity")),
    Implicit: ("solver",),
    PlugAndPlay: ("layers", "channels", "checkpoint"),
    TVNet: ("layers", "channels", "adaptive", "checkpoint"),
    Unrolled: ("solver", "layers", "shared", "checkpoint", "stable", "momentum"),
    **{x: x._arguments for x in (TV, TGV, Wavelets, Filters, GatedFilters, WeightedSum)},
    ops.Block: ("matrix", "shape", "block"),
    ops.Blur: ("kernel", "shape", "boundary"),
    ops.ConeBeam: (*_SCANNER, *_DIVERGENT),
    ops.Dense: ("matrix", "shape"),
    ops.Downsample: ("shape", "factor"),
    ops.FanBeam: (*_SCANNER, *_DIVERGENT),
    ops.Fourier: ("mask", "centered", "real", "coils", "sets"),
    ops.Hadamard: ("shape", "patterns", "rows", "permutation"),
    ops.Identity: ("shape",),
    ops.Mask: ("mask",),
    ops.NUFFT: ("points", "shape", "coils"),
    ops.PartialDCT: ("shape", "rows", "permutation"),
    ops.Radon: _SCANNER,
    ops.Snapshot: ("masks", "shift"),
    Product: ("outer", "inner"),
    Scaled: ("inner", "factor"),
    Sum: ("first", "second"),
}
_KINDS = {kind.__name__: kind for kind in _ARGUMENTS}
_MAX_LAYERS = 100_000


def describe(net: nn.Module) -> dict[str, Any]:
    kind = ops.Dense if type(net) is ops.Gaussian else type(net)
    if kind not in _ARGUMENTS:
        raise TypeError(
            f"net must be one of {', '.join(_KINDS)}, got {type(net).__name__}; use its state_dict"
        )
    arguments = {name: getattr(net, name) for name in _ARGUMENTS[kind]}
    if isinstance(net, ops.Fourier | ops.Mask):
        arguments["ndim"] = len(net.shape)
    if isinstance(net, ops.ConeBeam):
        arguments["detectors"] = net.rows, net.detectors
    if isinstance(net, ops.Downsample) and net.blur is not None:
        arguments["kernel"] = net.blur.kernel
    if isinstance(net, Solver):
        arguments |= net.config()
    if isinstance(net, TVNet):
        arguments["design"] = net._design
    if isinstance(net, Unrolled):
        arguments |= {"train": net.trained, "shrinkage": net.shrinkage is not None}
        arguments["design"] = net._design.name
    return {"kind": kind.__name__} | {k: _describe_value(x) for k, x in arguments.items()}


def _describe_value(value: Any) -> Any:
    if isinstance(value, Regularizer) and type(value) not in _ARGUMENTS:
        return {"own": type(value).__name__}
    if isinstance(value, list | tuple | nn.ParameterList):
        return [_describe_value(x) for x in value]
    if isinstance(value, nn.Module):
        return describe(value)
    if isinstance(value, Tensor):
        parameter = isinstance(value, nn.Parameter)
        return {
            "shape": list(value.shape),
            "parameter": parameter,
            "frozen": not value.requires_grad,
        }
    return "inf" if value == float("inf") else value


def build_operator(description: dict[str, Any], tensors: dict[str, Tensor], at: str = "") -> Any:
    """An operator checks its tensors and derives its sizes from them, so it gets the real ones."""
    arguments = dict(description)
    kind = _KINDS[arguments.pop("kind")]
    for name, value in arguments.items():
        if isinstance(value, list):
            arguments[name] = tuple(value)
        elif isinstance(value, dict) and "kind" in value:
            arguments[name] = build_operator(value, tensors, f"{at}{name}.")
        elif isinstance(value, dict):
            x = tensors[at + ("blur.kernel" if kind is ops.Downsample else name)]
            arguments[name] = nn.Parameter(x, not value["frozen"]) if value["parameter"] else x
    return kind(**arguments)


def is_operator(description: dict[str, Any]) -> bool:
    return issubclass(_KINDS[description["kind"]], ops.Operator)


def build(description: dict[str, Any], own: dict[str, Any]) -> nn.Module:
    """`own` holds the caller's `shrinkage`, `denoiser` and `regularizer`, which no file can."""
    arguments = dict(description)
    kind = _KINDS[arguments.pop("kind")]
    if max(arguments.get("layers", 0), arguments.get("levels", 0)) > _MAX_LAYERS:
        raise ValueError(f"it asks for more than {_MAX_LAYERS} layers")
    if _holds_own(arguments.get("regularizer")):
        arguments["regularizer"] = _required(own, "regularizer")
    if arguments.pop("shrinkage", False):
        arguments["shrinkage"] = _required(own, "shrinkage")
    if kind is PlugAndPlay:
        arguments["denoiser"] = _required(own, "denoiser")
    design = arguments.pop("design", None)
    built = {k: x if x is own.get(k) else _build_value(x, own) for k, x in arguments.items()}
    module = kind(**built)
    if isinstance(module, Unrolled):
        module._redesign(design_named(design))
    if isinstance(module, TVNet):
        module._design = design
    return module


def _holds_own(value: Any) -> bool:
    if isinstance(value, dict):
        return "own" in value or _holds_own(list(value.values()))
    return isinstance(value, list) and any(map(_holds_own, value))


def _required(own: dict[str, Any], name: str) -> Any:
    if own.get(name) is None:
        raise ValueError(f"it has its own {name}; call load(path, {name}=module)")
    return own[name]


def _build_value(value: Any, own: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_build_value(x, own) for x in value]
    if not isinstance(value, dict):
        return float(value) if value == "inf" else value
    if "kind" in value:
        return build(value, own)
    blank = torch.empty(value["shape"])
    return nn.Parameter(blank, not value.get("frozen")) if value["parameter"] else blank
