"""The optimisers of `fit`, their rates, and their state as tensors."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

MakeOptimizer = Callable[[nn.Module], Optimizer]

_USUAL_RATE = 3e-3  # for whatever does not say what suits it, such as a CNN
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.8  # of the run, at its end, over which the learning rate falls to zero
_NUMBER = "#"  # ends the name of a Python number


class Optimizers:
    def __init__(self, net: nn.Module, peak: float | None, make: MakeOptimizer | None) -> None:
        self.parts = _own(net, peak) if make is None else [make(net)]
        if not isinstance(self.parts[0], Optimizer):
            raise TypeError(f"optimizer(net) must return an Optimizer, got {self.parts[0]!r}")
        self.peaks = [[float(x["lr"]) for x in part.param_groups] for part in self.parts]

    def step(self, done: int, steps: int) -> None:
        ramp = min(1, (done + 1) / _WARM_UP_STEPS, (1 - done / steps) / _DECAY_SHARE)
        for optimizer, peaks in zip(self.parts, self.peaks):
            for group, peak in zip(optimizer.param_groups, peaks):
                group["lr"] = peak * ramp
            optimizer.step()

    def state(self) -> dict[str, Tensor]:
        """By the parameters' positions, which must therefore never change."""
        tensors = {}
        for which, optimizer in enumerate(self.parts):
            for index, entries in optimizer.state_dict()["state"].items():
                for name, x in entries.items():
                    if isinstance(x, int | float):
                        dtype = torch.float64 if isinstance(x, float) else torch.int64
                        name, x = name + _NUMBER, torch.tensor(x, dtype=dtype, device="cpu")
                    if x is not None:
                        tensors[f"{which}.{index}.{name}"] = x
        return tensors

    def resume(self, tensors: dict[str, Tensor]) -> None:
        states = [optimizer.state_dict() for optimizer in self.parts]
        for key, x in tensors.items():
            which, index, name = key.split(".", 2)
            entries = states[int(which)]["state"].setdefault(int(index), {})
            entries[name.removesuffix(_NUMBER)] = x.item() if name.endswith(_NUMBER) else x
        for optimizer, state in zip(self.parts, states):
            optimizer.load_state_dict(state)


def _own(net: nn.Module, peak: float | None) -> list[Optimizer]:
    """Adam; and Muon, whose orthogonalised updates train our small filter banks faster."""
    rates: dict[Tensor, float] = dict.fromkeys(net.parameters(), peak or _USUAL_RATE)
    matrices: set[Tensor] = set()
    kernels: list[Tensor] = []
    for part in net.modules():
        if says := getattr(part, "learning_rates", None):
            rates |= (own := says(peak))
            bank = getattr(part, "kernels", None)
            kernels += (
                [bank] if isinstance(bank, Tensor) and bank in own and _is_plain(part) else []
            )
        if getattr(part, "_has_filter_banks", False):
            matrices |= {x for x in part.parameters() if x.ndim == 2 and min(x.shape) > 1}
    rest = [x for x in net.parameters() if x not in {*kernels}]

    def groups(parameters: list[Tensor]) -> list[dict[str, object]]:
        runs = itertools.groupby(parameters, rates.__getitem__)
        return [{"params": list(run), "lr": rate} for rate, run in runs]

    others = groups([*(x for x in rest if x not in matrices), *kernels])
    parts: list[Optimizer] = [torch.optim.Adam(others, betas=(0.9, 0.99))]
    if banks := groups([x for x in rest if x in matrices]):
        parts.append(torch.optim.Muon(banks, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"))
    return parts


def _is_plain(prior: nn.Module) -> bool:
    """Checkpoints list the kernels of a prior that has no layers after all else."""
    return getattr(prior, "layer_count", None) is None
