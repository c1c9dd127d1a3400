"""One training step of ten unrolled layers, against DeepInverse's unfolded TV."""

from collections.abc import Callable, Iterator

import deepinv
import torch
from torch import Tensor, nn

import torchtv
from benchmarks.common import Job, Options, best_times, print_table
from benchmarks.peers.cases import Case, dct
from benchmarks.peers.libraries import deepinv_physics

LAYERS, STEPS = 10, 30


def unfolded(inner: int) -> tuple[nn.Module, Callable[[Case], Tensor]]:
    model = deepinv.optim.ADMM(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=inner),
        stepsize=[40.0] * LAYERS,
        lambda_reg=[1 / 500] * LAYERS,
        beta=[1.0] * LAYERS,
        max_iter=LAYERS,
        unfold=True,
        trainable_params=["stepsize", "lambda", "beta"],
    )

    def run(case: Case) -> Tensor:
        model.prior[0].TVModel.restart = True  # it would start from the last batch's result
        return model(case.f, deepinv_physics(case))[:, 0]

    return model, run


def unrolled(solver: nn.Module) -> tuple[nn.Module, Callable[[Case], Tensor]]:
    net = torchtv.Unrolled(solver, LAYERS)
    return net, lambda case: net(case.f, case.operator)


def trained(model: nn.Module, run: Callable[[Case], Tensor], device: str) -> tuple[Job, float]:
    """A step to time, and the best held-out PSNR during training."""
    everything = dct(64, 500, batch=8).to(device)
    train, test = (
        Case(everything.x[part], everything.operator, everything.f[part], 500)
        for part in (slice(0, 4), slice(4, 8))
    )
    # Rates relative to each parameter's size, which for torchtv's log-gains is 1.
    groups = [
        {"params": [p], "lr": 0.03 * (float(p.detach().abs().mean()) or 1)}
        for p in model.to(device).parameters()
    ]
    optimizer = torch.optim.Adam(groups)

    def step(case: Case) -> None:
        optimizer.zero_grad()
        (run(case) - case.x).square().mean().backward()
        optimizer.step()

    score = 0.0
    for _ in range(STEPS):
        with torch.no_grad():
            score = max(score, float(torchtv.psnr(run(test), test.x).mean()))
        step(train)
    timed = dct(128, 500, batch=4).to(device)
    return lambda: step(timed), score


def rows(device: str) -> Iterator[tuple[str, ...]]:
    networks = {"`Unrolled(ADMM(500))`": unrolled(torchtv.ADMM(500))}  # the peer's μ
    networks["`Unrolled(ADMM())`, which estimates the noise"] = unrolled(torchtv.ADMM())
    networks |= {f"DeepInverse ADMM, `n_it_max={n}`": unfolded(n) for n in (5, 10, 20)}
    results = {name: trained(*network, device) for name, network in networks.items()}
    times = best_times({name: step for name, (step, _) in results.items()})
    own = next(iter(times.values()))
    for name, (_, score) in results.items():
        yield name, f"{1e3 * times[name]:.0f} ms", f"{times[name] / own:.1f}", f"{score:.2f} dB"


def main(options: Options) -> None:
    print_table(
        ["Network", "Step, four 128² images", "Ratio", "Held-out PSNR"], rows(options.device)
    )
