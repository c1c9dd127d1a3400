"""From --model and --regularizer to a method."""

import functools
import operator
import re
from typing import Any

from torchtv.common.checks import check_choice
from torchtv.instruments.methods import Method
from torchtv.networks.saving import load_named
from torchtv.regularizers.base import Regularizer
from torchtv.regularizers.filters import Filters
from torchtv.regularizers.tgv import TGV
from torchtv.regularizers.tv import TV
from torchtv.regularizers.wavelets import Wavelets

_NUMBER = r"\d*\.?\d+(?:e-?\d+)?"
_TERM = re.compile(rf"(?:({_NUMBER})\*)?([a-z]+)(?::({_NUMBER}))?")


def choose_method(
    model: str | None, regularizer: str | None, options: dict[str, Any], **style: Any
) -> Method:
    """`options` are those that the user gave; `style` holds the arguments of the command's TV."""
    options = {name: value for name, value in options.items() if value is not None}
    if model is None:
        return Method(options | {"regularizer": named_regularizer(regularizer or "tv", **style)})
    loaded = load_named(model)
    if isinstance(loaded, Regularizer) and regularizer is None:
        return Method(options | {"regularizer": loaded.requires_grad_(False)})
    method = Method(options, loaded)
    if regularizer or set(options) - {"mu", "noise", "bounds", "offset"}:
        raise ValueError(
            "--model has its own settings; drop the options that describe TV and the stop"
        )
    if "noise" in options and not method.takes_noise:
        raise ValueError(f"{model} has a mu of its own; give --mu in place of --noise")
    return method.with_options(channels="coupled") if style.get("channels") else method


def named_regularizer(text: str, **style: Any) -> Regularizer:
    """A sum of terms such as `tv`, `huber:0.01` or `0.3*wavelets`."""
    terms = []
    for term in text.lower().replace(" ", "").split("+"):
        match = _TERM.fullmatch(term)
        if not match or (match[2] == "huber") != bool(match[3]):
            raise ValueError(
                "--regularizer takes tv, huber:WIDTH, wavelets, tgv, prior, or a sum such as "
                f"tv+0.3*wavelets; got {text!r}"
            )
        part = _regularizer(match[2], float(match[3] or 0), style)
        terms.append(float(match[1]) * part if match[1] else part)
    return functools.reduce(operator.add, terms)


def _regularizer(name: str, width: float, style: dict[str, Any]) -> Regularizer:
    check_choice(name, "each term of --regularizer", ("tv", "huber", "wavelets", "tgv", "prior"))
    if name in ("tv", "huber"):
        return TV(**style, huber=width) if width else TV(**style)
    if not style.get("isotropic", True):
        raise ValueError(f"{name} has no anisotropic form; use tv")
    boundary, weights = style.get("boundary", "periodic"), style.get("axis_weights")
    if name == "prior":
        return Filters.pretrained().with_axis_weights(weights) if weights else Filters.pretrained()
    if name == "tgv":
        return TGV(boundary=boundary, channels=style.get("channels"), axis_weights=weights)
    return Wavelets(boundary=boundary, axis_weights=weights)
