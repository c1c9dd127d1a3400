"""The networks and the prior that come with the package, as `torchtv.save` wrote them."""

from pathlib import Path


def shipped_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.safetensors")
