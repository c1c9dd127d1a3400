"""Networks and training checkpoints as safetensors files, which hold no code."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchtv.driver.solver import Solver
from torchtv.files.access import FileError, PathLike, check_version, reading, writing
from torchtv.learn import base_values
from torchtv.learn.implicit import Implicit
from torchtv.learn.plug_and_play import PlugAndPlay
from torchtv.learn.tvnet import TVNet
from torchtv.learn.unrolled import Unrolled
from torchtv.regularizers.tv import TV
from torchtv.solvers.admm import ADMM
from torchtv.solvers.ftvcs import FTVCS
from torchtv.solvers.iadm import IADM
from torchtv.solvers.twist import TwIST

#: Version 2 adds options to networks; a file of version 1 means their defaults.
VERSION = 2
_KEY = "torchtv"
_OPTIMIZER = "optimizer/"
_KINDS = {
    kind.__name__: kind
    for kind in (ADMM, FTVCS, IADM, TwIST, Implicit, PlugAndPlay, TVNet, Unrolled)
}
_MAX_LAYERS = 100_000

Shrinkage = nn.Module | Sequence[nn.Module] | None


class Checkpoint(NamedTuple):
    net: nn.Module
    #: What the trainer recorded: its recipe and progress. None for a plain network.
    training: dict[str, Any] | None = None
    optimizer: dict[str, Tensor] | None = None


def save(net: nn.Module, path: PathLike) -> None:
    """Write a `TVNet`, `Unrolled`, `Implicit`, `PlugAndPlay` or solver, with its settings.

    The write is atomic, and later releases will open the file.

    >>> torchtv.save(torchtv.Unrolled(torchtv.IADM(), layers=3), "net.safetensors")
    """
    save_checkpoint(Checkpoint(net), path)


def load(path: PathLike, *, shrinkage: Shrinkage = None, denoiser: Any = None) -> nn.Module:
    """Rebuild, on the CPU, the network that `save` or `torchtv train` wrote.

    The file holds no code. If the network had your own `shrinkage` or `denoiser`, pass a like one
    to be filled.

    >>> torchtv.save(torchtv.Unrolled(torchtv.IADM(), layers=3), "net.safetensors")
    >>> torchtv.load("net.safetensors").layers
    3
    """
    return load_checkpoint(path, shrinkage, denoiser).net


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    net = checkpoint.net
    if isinstance(net, nn.parallel.DistributedDataParallel):
        net = net.module
    net = getattr(net, "_orig_mod", net)  # from under torch.compile
    header = {"version": VERSION, "network": _describe(net), "training": checkpoint.training}
    # The header holds the solver's numbers.
    weights = {k: x for k, x in net.state_dict().items() if not k.startswith(base_values.PREFIX)}
    tensors = weights | {_OPTIMIZER + k: v for k, v in (checkpoint.optimizer or {}).items()}
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    with writing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def load_checkpoint(
    path: PathLike, shrinkage: Shrinkage = None, denoiser: Any = None
) -> Checkpoint:
    with reading(path, "a network written by torchtv.save") as path:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if _KEY not in metadata:
                raise FileError(path, "was not written by torchtv.save; use load_state_dict")
            header = json.loads(metadata[_KEY])
            check_version(path, header["version"], VERSION)
            tensors = {name: file.get_tensor(name).clone() for name in names}
        if not all(x.isfinite().all() for x in tensors.values()):
            raise FileError(path, "holds NaN or infinite weights; use an earlier checkpoint")
        weights = {k: v for k, v in tensors.items() if not k.startswith(_OPTIMIZER)}
        optimizer = {k.removeprefix(_OPTIMIZER): v for k, v in tensors.items() if k not in weights}
        # Built without storage, so that a header cannot ask for more than the file holds.
        with torch.device("meta"):
            net = _build(header["network"], shrinkage, denoiser)
        # The header's values stand in for those that were left out.
        weights |= {k: x for k, x in net.state_dict().items() if k == base_values.STABLE}
        net.load_state_dict(weights, assign=True)
        return Checkpoint(net, header["training"], optimizer)


def _describe(net: nn.Module) -> dict[str, Any]:
    kind = type(net).__name__
    if _KINDS.get(kind) is not type(net):
        raise TypeError(f"net must be one of {', '.join(_KINDS)}, got {kind}; use its state_dict")
    if isinstance(net, TVNet):
        return {
            "kind": kind,
            "layers": net.layers,
            "channels": net.channels,
            "adaptive": net.adaptive,
        }
    if isinstance(net, PlugAndPlay):
        return {"kind": kind, "layers": net.layers, "channels": net.channels}
    if isinstance(net, Solver):
        settings = {name: _describe_value(value) for name, value in net.config().items()}
        return {"kind": kind, **settings, **dataclasses.asdict(net.model)}
    assert isinstance(net, Implicit | Unrolled)
    description: dict[str, Any] = {"kind": kind, "solver": _describe(net.solver)}
    if isinstance(net, Unrolled):
        description |= {"layers": net.layers, "shared": net.shared, "train": net.trained}
        description |= {"checkpoint": net.checkpoint, "shrinkage": net.shrinkage is not None}
        description |= {"stable": net.stable}
    return description


def _describe_value(value: Any) -> Any:
    if isinstance(value, Tensor):
        return {"shape": list(value.shape), "parameter": isinstance(value, nn.Parameter)}
    return "inf" if value == float("inf") else value


def _build(description: dict[str, Any], shrinkage: Shrinkage, denoiser: Any) -> nn.Module:
    arguments = dict(description)
    kind = _KINDS[arguments.pop("kind")]
    if arguments.get("layers", 0) > _MAX_LAYERS:
        raise ValueError(f"it asks for {arguments['layers']} layers, more than {_MAX_LAYERS}")
    if "solver" in arguments:
        arguments["solver"] = _build(arguments["solver"], None, None)
    if "tv" in arguments:
        arguments["tv"] = TV(**arguments["tv"])
    if arguments.pop("shrinkage", False):
        if shrinkage is None:
            raise ValueError("it has its own shrinkage module; call load(path, shrinkage=module)")
        arguments["shrinkage"] = shrinkage
    if kind is PlugAndPlay:
        if denoiser is None:
            raise ValueError("it has its own denoiser; call load(path, denoiser=module)")
        arguments["denoiser"] = denoiser
    for name, value in arguments.items():
        if isinstance(value, dict):
            blank = torch.empty(value["shape"])
            arguments[name] = nn.Parameter(blank) if value["parameter"] else blank
        elif isinstance(value, str) and value == "inf":
            arguments[name] = float(value)
    return kind(**arguments)
