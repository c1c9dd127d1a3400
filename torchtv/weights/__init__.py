"""The weights that come with the package."""

from importlib import resources

from torch import Tensor


def shipped_weights(name: str) -> dict[str, Tensor]:
    from safetensors.torch import load

    return load(resources.files(__package__).joinpath(f"{name}.safetensors").read_bytes())
