"""Networks and training checkpoints as safetensors files, which hold no code."""

import json
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchtv.common.files import FileError, PathLike, check_version, reading, writing
from torchtv.common.internals import unwrapped
from torchtv.common.records import VERSION, records_in
from torchtv.networks.descriptions import build, build_operator, describe, is_operator
from torchtv.networks.migrations import upgraded_header
from torchtv.regularizers.base import Regularizer
from torchtv.weights import shipped_path

_KEY = "torchtv"
_KIND = "a network written by torchtv.save"
_OPTIMIZER = "optimizer/"
SHIPPED = ("iadm-general", "ftvcs-general", "tvnet", "prior")

M = TypeVar("M", bound=nn.Module)

Shrinkage = nn.Module | Sequence[nn.Module] | None


class Checkpoint(NamedTuple):
    net: nn.Module
    #: What the trainer recorded: its recipe and progress. None for a plain network.
    training: dict[str, Any] | None = None
    optimizer: dict[str, Tensor] | None = None


def save(net: nn.Module, path: PathLike) -> None:
    """Write one of torchtv's networks, solvers, regularisers or operators, with its settings.

    The write is atomic, and later releases will open the file.

    >>> torchtv.save(torchtv.Unrolled(torchtv.IADM(), layers=3), "net.safetensors")
    """
    save_checkpoint(Checkpoint(net), path)


def load(
    path: PathLike,
    *,
    shrinkage: Shrinkage = None,
    denoiser: Any = None,
    regularizer: Any = None,
    into: nn.Module | None = None,
) -> nn.Module:
    """Rebuild, on the default device, what `save`, `fit` or `torchtv train` wrote.

    The file holds no code. If the network had your own `shrinkage`, `denoiser` or `regularizer`,
    pass a like one to be filled. For `fit`'s checkpoint of any other module, pass one as `into`.
    A network comes in the mode that `save` found it in; from a training run, in `eval` mode.

    >>> torchtv.save(torchtv.Unrolled(torchtv.IADM(), layers=3), "net.safetensors")
    >>> torchtv.load("net.safetensors").layers
    3
    """
    if into is not None:
        return fill(into, *read_checkpoint(path)[:2], path)
    own = {"shrinkage": shrinkage, "denoiser": denoiser, "regularizer": regularizer}
    net, device = load_checkpoint(path, **own).net, torch.get_default_device()
    return net if device.type == "cpu" else net.to(device)


def shipped(name: str, kind: type[M]) -> M:
    return cast(M, load(shipped_path(name)).eval())


def load_named(name: str) -> nn.Module:
    """A shipped network or prior, or a file."""
    if name in SHIPPED:
        return shipped(name, nn.Module)
    if not os.path.exists(name):
        raise FileNotFoundError(f"{name}: no such file, and not one of {', '.join(SHIPPED)}")
    return load(name)


def save_checkpoint(
    checkpoint: Checkpoint, path: PathLike, weights: dict[str, Tensor] | None = None
) -> None:
    """`weights` stand in for the network's own."""
    net = unwrapped(checkpoint.net)
    try:
        description = describe(net)
    except TypeError:
        if checkpoint.training is None:
            raise
        description = None  # a user's own module, which only its weights can stand for
    header: dict[str, Any] = {"version": VERSION, "network": description}
    header["training"] = checkpoint.training
    header["eval"] = checkpoint.training is not None or not net.training
    weights = dict(weights or net.state_dict())
    for key in records_in(weights) if description else ():  # the header says the same
        del weights[key]
    tensors = weights | {_OPTIMIZER + k: v for k, v in (checkpoint.optimizer or {}).items()}
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
    if pairs := [name for name, x in tensors.items() if x.dtype == torch.complex128]:
        header["complex128"] = pairs  # safetensors has no such type
        tensors |= {name: torch.view_as_real(tensors[name]) for name in pairs}
    with writing(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def read_checkpoint(path: PathLike) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, Tensor]]:
    """The header, the weights and the optimiser's state."""
    with reading(path, _KIND) as path:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            if _KEY not in metadata:
                raise FileError(path, "was not written by torchtv.save; use load_state_dict")
            header = json.loads(metadata[_KEY])
            check_version(path, header["version"], VERSION)
            header = upgraded_header(header)
            tensors = {name: file.get_tensor(name).clone() for name in names}
            tensors |= {x: torch.view_as_complex(tensors[x]) for x in header.get("complex128", ())}
        # Before version 5, a network within another module had its bounds among its entries.
        if not all(x.isfinite().all() for k, x in tensors.items() if "base.model" not in k):
            raise FileError(path, "holds NaN or infinite weights; use an earlier checkpoint")
    weights = {k: v for k, v in tensors.items() if not k.startswith(_OPTIMIZER)}
    optimizer = {k.removeprefix(_OPTIMIZER): v for k, v in tensors.items() if k not in weights}
    return header, weights, optimizer


def fill(
    net: nn.Module, header: dict[str, Any], weights: dict[str, Tensor], path: PathLike
) -> nn.Module:
    """Load a file's weights into a module that the caller has built."""
    try:
        if header["network"] is not None and not is_operator(header["network"]):
            priors = [part for part in net.modules() if isinstance(part, Regularizer)]
            own = {"denoiser": nn.Identity(), "shrinkage": nn.Identity()}
            with torch.device("meta"):
                stored = build(header["network"], own | {"regularizer": next(iter(priors), None)})
            weights = weights | records_in(stored.state_dict())
        net.load_state_dict(weights)
    except (RuntimeError, ValueError) as error:
        raise FileError(path, f"holds the weights of another network: {error}") from None
    return net


def load_checkpoint(path: PathLike, **own: Any) -> Checkpoint:
    header, weights, optimizer = read_checkpoint(path)
    with reading(path, _KIND):
        if header["network"] is None:
            raise FileError(path, "holds your own module's weights; call load(path, into=module)")
        if is_operator(header["network"]):
            return Checkpoint(build_operator(header["network"], weights))
        # Built without storage, so that a header cannot ask for more than the file holds.
        with torch.device("meta"):
            net = build(header["network"], own)
        net.load_state_dict(weights | records_in(net.state_dict()), assign=True)
        return Checkpoint(net.train(not header.get("eval")), header["training"], optimizer)
