"""The weights that come with the package."""

from importlib import resources

import torch
from torch import Tensor


def shipped_weights(name: str) -> dict[str, Tensor]:
    from safetensors.torch import load

    stored = load(resources.files(__package__).joinpath(f"{name}.safetensors").read_bytes())
    return {key: x.to(torch.get_default_device()) for key, x in stored.items()}
