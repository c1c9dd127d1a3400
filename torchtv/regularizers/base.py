"""What every regulariser is, with the weighted sums that `+` and `*` make."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.common.checks import broadcasts_to, check_choice, check_positive
from torchtv.common.shortcuts import stands_in_for
from torchtv.common.tensors import as_float, full_precision, register
from torchtv.regularizers.fused import Stacked
from torchtv.regularizers.prior import Prior, prior_of
from torchtv.regularizers.smooth import smooth_prox


class Regularizer(nn.Module):
    """R(u) = Σ φ(Lu), for a linear map L and a penalty φ.

    A subclass writes `analyze` and `penalty`, and `prox` unless φ is smooth. It then works in every
    solver and network. Regularisers are modules, so their parameters train. They add and scale,
    and calling one on images gives its value.

    >>> R = torchtv.TV() + 0.3 * torchtv.Wavelets()
    >>> R(torch.rand(5, 16, 16)).shape
    torch.Size([5])
    """

    #: "coupled" if its methods see the channels of `(..., C, H, W)` together, as `(N, C, H, W)`;
    #: "apart" gives each as an image of its own, and None leaves it to the operator.
    channels: str | None = "apart"
    #: Whether it is a minimum over further unknowns, which only some solvers can carry.
    has_unknowns = False
    #: False if it has a prox alone. A solver then starts from TV's image, and seeks a fixed point.
    has_penalty = True
    #: Multiplies the μ that `reconstruct` chooses, which is meant for the strength of TV.
    mu_factor = 1.0
    #: True if it may run in inference mode, on any part of a batch. It is not inherited.
    self_contained = False
    #: The leading dimensions along which it varies, as with a map for each sample. They line up
    #: with the batch's from the left.
    batch_shape: tuple[int, ...] = ()
    #: If each layer of `Unrolled` has a prox of its own, their number; `prox` then takes `layer`.
    layer_count: int | None = None
    #: The learning rate that suits the gains of an `Unrolled` network with this prior.
    gain_rate = 0.1
    #: Whether it was made for grey pictures, and takes coupled channels for red, green and blue.
    _knows_colour = False
    #: The constructor's arguments, which it keeps under their own names.
    _arguments: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.self_contained = vars(cls).get("self_contained", False)

    def analyze(self, u: Tensor) -> Tensor:
        """L, from real images `(N, *shape)` to a real tensor `(N, ...)`."""
        raise self._lacks("analyze(u), which applies its linear map")

    def synthesize(self, v: Tensor) -> Tensor:
        """Lᵀ, if you have a faster way than autograd."""
        return NotImplemented

    def penalty(self, v: Tensor) -> Tensor:
        """φ of each entry, pixel or image: any shape `(N, ...)`, to be summed.

        For a complex image, v is complex.
        """
        raise self._lacks("prox(v, threshold) and penalty(v), or a smooth penalty alone")

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        """argmin over w of threshold · φ(w) + ½‖w − v‖², where `threshold` broadcasts against v.

        By default it is found from φ's gradient, which takes tens of steps.
        """
        return smooth_prox(self.penalty, v, threshold * v.real.new_ones([1] * v.ndim))

    def is_convolution(self) -> bool:
        """True if L is known to be a bank of periodic convolutions. Otherwise that is tested."""
        return False

    def with_axis_weights(self, weights: tuple[float, ...]) -> "Regularizer":
        """A copy for voxels that are no cubes, with a factor for the slopes along each axis."""
        if getattr(self, "axis_weights", ()) is not None:
            raise ValueError(
                f"spacing needs a regulariser whose axis_weights are None, got {self!r}; "
                "weigh its axes yourself, and give equal spacings"
            )
        return self.with_options(axis_weights=weights)

    def with_options(self, **options: Any) -> "Regularizer":
        """A copy with other attributes, which shares the parameters."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__ | options)
        return other

    def check_batch(self, lead: tuple[int, ...]) -> None:
        """Refuse images whose leading dimensions do not fit `batch_shape`."""
        own = list(self.batch_shape)
        while own and own[-1] == 1:
            own.pop()
        if tuple(own) != lead[: len(own)]:
            raise ValueError(
                f"the regulariser varies along leading dimensions {self.batch_shape}, which must "
                f"be the first of the images', {lead}"
            )

    def counted(self, v: Tensor) -> Tensor:
        """v with zeros for the entries that φ leaves out, such as differences across the edge."""
        return v

    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior | None:
        """A faster twin of `problem.prior` for images like `like`, if there is one."""
        return None

    def forward(
        self, x: Tensor, *, weight: Tensor | None = None, ndim: int | None = None
    ) -> Tensor:
        """The value for each image: `(*batch, H, W)` to `batch`. Coupled channels are one image.

        Args:
            x: real or complex images.
            weight: a non-negative weight per pixel.
            ndim: the number of image axes; by default that of the regulariser, or 2.
        """
        x, coupled = as_float(x, "x"), self.channels == "coupled"
        ndim = (self.ndim or 2) if ndim is None else ndim
        check_choice(ndim, "ndim", (1, 2, 3))
        if x.ndim < ndim + coupled:
            raise ValueError(
                f"x must have {ndim} image axes{' after its channels' * coupled}, "
                f"got shape {tuple(x.shape)}; for a signal, pass ndim=1"
            )
        batch, shape = x.shape[: -ndim - coupled], x.shape[-ndim:]
        self.check_batch(tuple(batch))
        u = x.reshape(batch.numel(), x.shape[-ndim - 1] if coupled else 1, *shape)
        u = torch.stack([u.real, u.imag], 2).flatten(1, 2) if x.is_complex() else u
        if weight is not None:
            weight, full = as_float(weight, "weight"), (*batch, *[1] * coupled, *shape)
            check_positive(weight, "weight", or_zero=True)
            if not broadcasts_to(weight.shape, full):
                raise ValueError(
                    f"weight must broadcast to shape {full}, got {tuple(weight.shape)}"
                )
            weight = weight.to(u.dtype).expand(full).reshape(u.shape[0], 1, *shape)
        if not u.numel():
            return u.new_zeros(batch)
        with full_precision(u):
            return prior_of(self, u.detach(), weight, x.is_complex()).value(u).reshape(batch)

    @property
    def ndim(self) -> int | None:
        """The number of image axes, if it fits only one."""
        return None

    def __add__(self, other: Any) -> "Regularizer":
        if not isinstance(other, Regularizer):
            return NotImplemented
        return WeightedSum([*self._weighted_terms(), *other._weighted_terms()])

    def __radd__(self, other: Any) -> "Regularizer":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __mul__(self, factor: float | Tensor) -> "Regularizer":
        return WeightedSum([(factor, self)])

    __rmul__ = __mul__

    def _weighted_terms(self) -> list[tuple[float | Tensor, "Regularizer"]]:
        return [(1.0, self)]

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {method}")


class WeightedSum(Regularizer):
    """Σ factorₖ · termₖ. A factor that is an `nn.Parameter` is trained."""

    self_contained = True
    _arguments = ("pairs",)

    def __init__(self, pairs: Sequence[tuple[float | Tensor, Regularizer]]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(term for _, term in pairs)
        for index, (factor, term) in enumerate(pairs):
            if not isinstance(factor, numbers.Real) and getattr(factor, "shape", None) != ():
                raise TypeError(f"a regulariser is scaled by one number, got {factor!r}")
            check_positive(factor, "a regulariser's factor", or_zero=True)
            if isinstance(factor, Tensor):
                register(self, f"factor{index}", factor)
            else:
                setattr(self, f"factor{index}", float(factor))
            if term.has_unknowns and len(pairs) > 1:
                raise ValueError(f"TGV cannot be part of a sum, got {term}; use it alone")
        kinds = {term.channels for _, term in pairs}
        if {"coupled", None} <= kinds:
            raise ValueError(
                'one term of the sum couples the channels; give the others channels="coupled" or '
                'channels="apart" too'
            )
        self.channels = "coupled" if "coupled" in kinds else None if None in kinds else "apart"
        self.batch_shape = max([term.batch_shape for _, term in pairs], key=len)
        self.has_unknowns = pairs[0][1].has_unknowns
        self.mu_factor = min(term.mu_factor for _, term in pairs)

    @property
    def ndim(self) -> int | None:
        return max([term.ndim or 0 for _, term in self.pairs]) or None

    def analyze(self, u: Tensor) -> Tensor:
        """The terms' responses, one after the other."""
        prior = self._stacked(u)
        return prior.responses(prior.L(prior.rows.planes(u)))

    def penalty(self, v: Tensor) -> Tensor:
        prior = self._stacked(v[:, 0])
        return prior.penalties(prior.rows.field(v)).sum((0, 2))

    def prox(self, v: Tensor, threshold: Tensor) -> Tensor:
        prior = self._stacked(v[:, 0])
        threshold = threshold * v.real.new_ones([1] * v.ndim)
        w = prior.shrink(prior.rows.field(v), threshold.flatten(1, -len(prior.shape) - 1))
        return prior.rows.joined(prior.responses(w))

    @stands_in_for(analyze, penalty, prox)
    def fused(self, like: Tensor, weight: Tensor | None, complex: bool) -> Prior:
        priors = self._priors(like, weight, complex)
        return priors[0] if len(priors) == 1 else Stacked(self, priors)

    def with_axis_weights(self, weights: tuple[float, ...]) -> Regularizer:
        return WeightedSum([(c, term.with_axis_weights(weights)) for c, term in self.pairs])

    def check_batch(self, lead: tuple[int, ...]) -> None:
        for _, term in self.pairs:
            term.check_batch(lead)

    def _stacked(self, u: Tensor) -> Prior:
        if self.has_unknowns:
            raise NotImplementedError("a scaled TGV has no methods of its own; use `.terms[0]`")
        like = u if self.channels == "coupled" else u[:, None]
        like = torch.cat([like.real] * (1 + u.is_complex()), 1)
        return Stacked(self, self._priors(like, None, u.is_complex()))

    def _priors(self, like: Tensor, weight: Tensor | None, complex: bool) -> list[Prior]:
        def scaled(factor: float | Tensor) -> Tensor | None:
            if not isinstance(factor, Tensor) and factor == 1:
                return weight
            ones = like.new_ones(like.shape[0], *[1] * (like.ndim - 1))
            return factor * (ones if weight is None else weight)

        return [prior_of(term, like, scaled(c), complex) for c, term in self.pairs]

    def _weighted_terms(self) -> list[tuple[float | Tensor, Regularizer]]:
        return self.pairs

    @property
    def pairs(self) -> list[tuple[float | Tensor, Any]]:
        return [(getattr(self, f"factor{index}"), term) for index, term in enumerate(self.terms)]

    def __repr__(self) -> str:
        return " + ".join(f"{float(c):g} * ({term})" for c, term in self.pairs)


def built_in(module: nn.Module) -> type:
    """Its class, or the nearest of torchtv's that it derives from."""
    return next(kind for kind in type(module).__mro__ if kind.__module__.startswith("torchtv."))


def described(value: object) -> object:
    """A regulariser's kind and plain options, for the record of a `state_dict`."""
    if isinstance(value, Regularizer):
        options = {name: described(getattr(value, name)) for name in value._arguments}
        return {"kind": built_in(value).__name__} | options
    if isinstance(value, list | tuple | nn.ParameterList):
        return [described(x) for x in value]
    return "tensor" if isinstance(value, Tensor) else value
