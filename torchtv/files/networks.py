"""Networks and training checkpoints as safetensors files, which hold no code."""

import functools
import json
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchtv.common.internals import unwrapped
from torchtv.files.access import FileError, PathLike, check_version, reading, writing
from torchtv.files.descriptions import build, build_operator, describe, is_operator
from torchtv.learn import base_values
from torchtv.learn.tvnet import TVNet
from torchtv.learn.unrolled import PRETRAINED, Unrolled
from torchtv.regularizers.filters import Filters

#: Later versions add options to networks; an earlier file means their defaults.
VERSION = 4
_KEY = "torchtv"
_KIND = "a network written by torchtv.save"
_OPTIMIZER = "optimizer/"
SHIPPED: dict[str, Callable[[], nn.Module]] = {
    **{name: functools.partial(Unrolled.pretrained, name) for name in PRETRAINED},
    "prior": Filters.pretrained,
    "tvnet": TVNet.pretrained,
    "general": TVNet.pretrained,
    "compressive": lambda: TVNet.pretrained("compressive"),
}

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

    >>> torchtv.save(torchtv.Unrolled(torchtv.IADM(), layers=3), "net.safetensors")
    >>> torchtv.load("net.safetensors").layers
    3
    """
    if into is not None:
        return fill(into, read_checkpoint(path)[1], path)
    own = {"shrinkage": shrinkage, "denoiser": denoiser, "regularizer": regularizer}
    net, device = load_checkpoint(path, **own).net, torch.get_default_device()
    return net if device.type == "cpu" else net.to(device)


def load_named(name: str) -> nn.Module:
    """A shipped network or prior, or a file."""
    if name in SHIPPED:
        return SHIPPED[name]()
    if not os.path.exists(name):
        raise FileNotFoundError(f"{name}: no such file, and not one of {', '.join(SHIPPED)}")
    return load(name)


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    net = unwrapped(checkpoint.net)
    try:
        description = describe(net)
    except TypeError:
        if checkpoint.training is None:
            raise
        description = None  # a user's own module, which only its weights can stand for
    header = {"version": VERSION, "network": description, "training": checkpoint.training}
    # The header holds the solver's numbers.
    weights = {k: x for k, x in net.state_dict().items() if not k.startswith(base_values.PREFIX)}
    tensors = weights | {_OPTIMIZER + k: v for k, v in (checkpoint.optimizer or {}).items()}
    tensors = {name: x.detach().cpu().contiguous().clone() for name, x in tensors.items()}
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
            tensors = {name: file.get_tensor(name).clone() for name in names}
        # A network within another module has its bounds among its entries.
        if not all(x.isfinite().all() for k, x in tensors.items() if base_values.PREFIX not in k):
            raise FileError(path, "holds NaN or infinite weights; use an earlier checkpoint")
    weights = {k: v for k, v in tensors.items() if not k.startswith(_OPTIMIZER)}
    optimizer = {k.removeprefix(_OPTIMIZER): v for k, v in tensors.items() if k not in weights}
    return header, weights, optimizer


def fill(net: nn.Module, weights: dict[str, Tensor], path: PathLike) -> nn.Module:
    left_out = {k: x for k, x in net.state_dict().items() if k.startswith(base_values.PREFIX)}
    try:
        net.load_state_dict(left_out | weights)
    except RuntimeError as error:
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
        # The header's values stand in for those that were left out.
        weights |= {k: x for k, x in net.state_dict().items() if k == base_values.STABLE}
        net.load_state_dict(weights, assign=True)
        return Checkpoint(net, header["training"], optimizer)
