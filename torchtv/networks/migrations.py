"""All that stored networks need from earlier formats. `common.records.VERSION` is today's."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchtv.automatic.posing import Posed
from torchtv.automatic.weighing import least_squares_tv
from torchtv.common.records import KEY, VERSION, Entries, Record, encoded
from torchtv.common.tensors import is_concrete
from torchtv.driver.algorithm import FIRST
from torchtv.driver.loop import first_settings
from torchtv.networks.designs import Gains, Layers, Refining, Tuned, by_layer, solver_values
from torchtv.networks.features import Features
from torchtv.networks.inputs import DELTA, Map, has_raw_rows, normalised, unchanged
from torchtv.networks.layers import tv_solution
from torchtv.problem.data_term import Envelope
from torchtv.problem.problem import Problem, first_estimate
from torchtv.solvers.base import Solver
from torchtv.solvers.linearized import RELATIVE_TAU

if TYPE_CHECKING:
    from torchtv.networks.unrolled import Unrolled

#: Its unit was the image's root mean square on any pedestal, and it was not judged.
TVNET_4 = "tvnet-4"
#: What a header before version 5 means by an argument that it lacks.
_DEFAULTS: dict[str, Record] = {
    "Unrolled": {"stable": False, "momentum": False},
    "TVNet": {"adaptive": False, "design": TVNET_4},
}
_SOLVERS = ("FTVCS", "IADM", "ADMM")  # as `base.model` numbers them


class _Version4(Gains):
    """ADMM's penalties did not follow the prior's gain."""

    def solver(self, given: Solver) -> Solver:
        return super().solver(given)._with(_scale=lambda problem: 1.0)


class Gains4(_Version4):
    """And an automatic solver had no momentum, and its rise came after the gains."""

    name = "gains-4"

    def solver(self, given: Solver) -> Solver:
        rules = {"_beta_per_mu": 0.0, "_automatic_tau": RELATIVE_TAU, "_start": first_estimate}
        return super().solver(given)._with(**rules)

    def layers(self, net: "Unrolled", solver: Solver, posed: Posed) -> Layers:
        problem, mu = posed.problem.in_mode(steps=net.layers), posed.choice.mu
        values = solver_values(solver, problem, mu, net.layers)[0]
        settings = net._gained(problem, values, None)
        end = max(min(600, net.layers * 3 // 4), 1)  # the later layers kept its values
        rows = [min(k, end) for k in range(net.layers)]
        left = [1 - k / end for k in rows]
        for name, x in first_settings(solver, problem, mu).get(FIRST, {}).items():
            share = (x / settings[name][0]).clamp_max(1)
            settings[name] = settings[name][rows] * share ** by_layer(left, mu)
        return Layers(problem, settings)


class Tuned4(_Version4, Tuned):
    """And it weakened the common part of 0/1 patterns, where today's makes all rows orthogonal."""

    name, refines_tv = "tuned-4", False

    def _normalised(self, problem: Problem) -> tuple[Problem, Map]:
        traits = problem.A.operator.traits
        if has_raw_rows(problem) and not (traits.incoherent or is_concrete(problem.f)):
            raise RuntimeError(
                "a network from before format 5 looks at the values of raw patterns, which a trace "
                "cannot; call it eagerly, or load its parameters into a new one"
            )
        return normalised(problem, balance=is_concrete(problem.f) or not has_raw_rows(problem))

    def _evened(self, problem: Problem, given: Problem, noise_over_error: Tensor) -> Problem:
        return problem


class Refining4(Tuned4, Refining):
    """It made only those rows orthogonal that were fewer than the pixels, with a flat spectrum."""

    name = "refining-4"

    def _read(
        self, net: "Unrolled", problem: Problem, given: Problem, sigma: Tensor
    ) -> tuple[Problem, Features]:
        """Its start kept the point sources."""
        if problem.x0 is None:
            problem = problem.replace(x0=tv_solution(least_squares_tv(problem), sigma, 40))
        return Refining._read(self, net, problem, given, sigma)

    def _coherence(self, problem: Problem) -> None:
        return None

    def _evened(self, problem: Problem, given: Problem, noise_over_error: Tensor) -> Problem:
        data, like = given.data, given.layout.example
        if not data.is_plain or data.exact_step is None or problem.metric is not None:
            return problem
        if (
            given.f.shape[-1] >= given.layout.pixels
            or given.A.operator.frame_bound(like) is not None
        ):
            return problem
        plain, curvature = normalised(given, balance=False)[0], problem.units.curvature
        delta = curvature * (noise_over_error.square() / curvature).clamp(*DELTA)
        return problem.replace(A=plain.A, f=plain.f, data=Envelope(plain.data, delta, curvature))


class Tuned3(Tuned4):
    """And it took 0/1 patterns and a phase as they came."""

    name = "tuned-3"

    def _normalised(self, problem: Problem) -> tuple[Problem, Map]:
        return problem, unchanged


_DESIGNS = {x.name: x for x in (Gains, Tuned, Refining, Gains4, Tuned4, Refining4, Tuned3)}


def design_named(name: str) -> Gains:
    return _DESIGNS[name]()


def upgraded_header(header: Record) -> Record:
    """A file's header in today's version."""
    if (version := header["version"]) == VERSION:
        return header
    training = header["training"]
    if training is not None:
        training = training | {"run": _upgraded_run(training["run"])}
    return header | {"network": _upgraded(header["network"], version), "training": training}


def _upgraded(value: Any, version: int) -> Any:
    if not isinstance(value, dict) or "kind" not in value:
        return value
    module = _DEFAULTS.get(value["kind"], {}) | {k: _upgraded(x, version) for k, x in value.items()}
    if "tv" in module:
        module["regularizer"] = {"kind": "TV", **module.pop("tv")}
    if module["kind"] == "Unrolled":
        tuned, refining = module.pop("automatic", False), module.pop("refine", False)
        solver = module["solver"]
        design = _design(refining, tuned, solver["kind"], solver.get("automatic", False))
        module["design"] = Tuned3.name if tuned and version < 4 else design
    elif module.get("automatic"):
        module |= {"mu": None, "beta": None, "tol": module["tol"] and None}  # it was the paper's
    return module


def _upgraded_run(run: Record) -> Record:
    """`torchtv train` had other names for two designs."""
    run = dict(run)
    if run.pop("gated", False):
        run["model"], run["filters"] = (
            f"{run['model']}-general",
            run["filters"] * (run["filters"] != 5),
        )
    return run | {"model": "tvnet"} if run.get("model") == "adaptive" else run


def _design(refining: bool, tuned: bool, solver: str, automatic: bool) -> str:
    name = (Refining if refining else Tuned if tuned else Gains).name
    return f"{name}-4" if refining or tuned or automatic or solver == "ADMM" else name


def add_records(net: "Unrolled", entries: Entries, prefix: str) -> None:
    """Turn a `state_dict` from before version 5 into today's.

    It held the solver's numbers as `base.*`, or in version 1 not at all. What it does not say comes
    from the call that built `net`, with the defaults of that time.
    """
    keys = [key.removeprefix(prefix) for key in entries if key.startswith(prefix)]
    base = {k.removeprefix("base."): entries.pop(prefix + k) for k in keys if k.startswith("base.")}
    solver, record = net.solver._record(), net._record()
    if base or (
        keys and not {"extrapolation", "sensitivity"} & {*keys}
    ):  # or it is parameters alone
        tuned = "sensitivity" in keys
        automatic = bool(net.solver._automatic) and not tuned
        if not automatic:
            stored = {k: _number(base[k]) for k in ("mu", "beta", "tau") if k in base}
            left_out = {
                k: x for k, x in net.solver._constants.items() if getattr(net.solver, k) is None
            }
            solver["options"] |= left_out | stored | {"automatic": None}
        if "model" in base:
            _check_model(net.solver, base["model"])
        record["design"] = _design("carry" in keys, tuned, solver["solver"], automatic)
        record |= {"stable": "stable" in base, "momentum": "extrapolation" in keys}
    entries[prefix + KEY], entries[f"{prefix}solver.{KEY}"] = encoded(record), encoded(solver)


def _number(stored: Tensor) -> float | list[float] | None:
    return stored.tolist() if stored.numel() else None


def _check_model(solver: Solver, stored: Tensor) -> None:
    """`base.model` listed its own version, the solver, and the options of TV and of the model."""
    record = solver._record()
    tv, (lower, upper) = record["regularizer"], solver.bounds or (None, None)
    tv = tv if tv["kind"] == "TV" else {}
    weights = tv.get("axis_weights")
    numbers = (
        *(1, _SOLVERS.index(record["solver"]) if record["solver"] in _SOLVERS else -1),
        *(tv.get("isotropic", True), tv.get("boundary") == "neumann", solver.fidelity == "l1"),
        (None, "apart", "coupled").index(tv.get("channels")),
        *(-torch.inf if lower is None else lower, torch.inf if upper is None else upper),
        *(weights if isinstance(weights, list) and "tensor" not in weights else ()),
    )
    ours, theirs = torch.tensor(numbers, dtype=torch.float64, device="cpu"), stored.cpu().double()
    # A moving average makes NaN of an infinite bound.
    if ours.shape != theirs.shape or not (ours.isclose(theirs, 1e-3) | theirs.isnan()).all():
        raise ValueError(
            "this state_dict was made with another solver, TV, bounds or fidelity; build the "
            "network as it was then, or use torchtv.save and torchtv.load"
        )
