"""The other libraries, each on one image, tuned and as they come.

A peer is `run(case, iterations, watch, *parameters)`. It calls `watch` with its planes after each
iteration, unless that is None.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import deepinv
import numpy as np
import pylops
import pyproximal
import sigpy
import torch
from pyproximal.optimization.primaldual import PrimalDual

from benchmarks.peers.cases import Case
from benchmarks.peers.numpy_maps import scipy_maps, torchtv_maps
from torchtv import TV

Watch = Callable[[Any], None] | None
Array = np.ndarray


class Peer(NamedTuple):
    run: Callable[..., None]
    #: The model that it minimises, which decides its converged PSNR.
    tv: TV
    #: The values to try for each parameter.
    grid: Callable[[Case], list[tuple[float, ...]]]
    #: The relative cost of an iteration with these parameters.
    effort: Callable[..., float] = lambda *_: 1


def _gradient(x: Array) -> Array:
    """Periodic differences without a temporary: faster than either library's own."""
    out = np.empty((2, *x.shape), x.dtype)
    np.subtract(x[..., 1:, :], x[..., :-1, :], out=out[0, ..., :-1, :])
    np.subtract(x[..., 0, :], x[..., -1, :], out=out[0, ..., -1, :])
    np.subtract(x.ravel()[1:], x.ravel()[:-1], out=out[1].reshape(-1)[:-1])
    np.subtract(x[..., 0], x[..., -1], out=out[1, ..., -1])
    return out


def _gradient_adjoint(p: Array) -> Array:
    return np.roll(p[0], 1, -2) + np.roll(p[1], 1, -1) - p[0] - p[1]


class _Saddle:
    """min G(x) + F(Kx) on flat float32 vectors, as the two primal-dual peers need it.

    With an exact data step, G is the data term and K = D. Otherwise K stacks D and a multiple
    of A, and `share` weighs the two.
    """

    def __init__(self, case: Case, dual_step: float, share: float, our_operator: bool) -> None:
        self.mu, self.maps = case.mu, torchtv_maps(case) if our_operator else scipy_maps(case)
        self.f = case.f[0].numpy()
        self.start = self.maps.adjoint(self.f)
        self.shape, self.size = self.start.shape, self.start.size
        self.scale = np.float32(share**0.5)
        self.sigma, self.tau = dual_step, 0.99 / (dual_step * (8 + share))
        self.exact = self.maps.data_step is not None
        self.data = self.scale * self.f.view(np.float32).ravel()
        self.rows = 2 * self.size + (0 if self.exact else self.data.size)

    def prox(self, x: Array, tau: float) -> Array:
        if not self.exact:
            return x
        return self.maps.data_step(x.reshape(self.shape), float(tau) * self.mu).ravel()

    def forward(self, x: Array) -> Array:
        field = _gradient(x.reshape(self.shape)).ravel()
        if self.exact:
            return field
        measured = self.maps.forward(self.scale * x.reshape(self.shape))
        return np.concatenate([field, measured.view(np.float32).ravel()])

    def adjoint(self, y: Array) -> Array:
        x = _gradient_adjoint(y[: 2 * self.size].reshape(2, *self.shape))
        if not self.exact:
            q = y[2 * self.size :].view(self.f.dtype).reshape(self.f.shape)
            x += self.scale * self.maps.adjoint(q)
        return x.ravel()

    def dual_prox(self, tv_dual: Callable[[Array, float], Array], y: Array, sigma: float) -> Array:
        field = tv_dual(y[: 2 * self.size], sigma)
        if self.exact:
            return field
        q = y[2 * self.size :] - np.float32(sigma) * self.data
        return np.concatenate([field, q / np.float32(1 + sigma * self.scale**2 / self.mu)])


class _Prox(pyproximal.ProxOperator):
    def __init__(self, **methods: Callable[[Array, float], Array]) -> None:
        super().__init__(None, False)
        vars(self).update(methods)

    def __call__(self, x: Array) -> float:
        return 0.0


def pyproximal_tuned(
    case: Case, iterations: int, watch: Watch, step: float, share: float, our_operator: bool
) -> None:
    saddle = _Saddle(case, step, share, our_operator)
    K = pylops.FunctionOperator(
        saddle.forward, saddle.adjoint, saddle.rows, saddle.size, dtype="float32"
    )
    norm = pyproximal.L21(ndim=2 * saddle.shape[0])
    G, F = _Prox(prox=saddle.prox), _Prox(proxdual=partial(saddle.dual_prox, norm.proxdual))
    start = saddle.start.ravel()
    PrimalDual(G, F, K, start, saddle.tau, saddle.sigma, niter=iterations, callback=watch)


def sigpy_tuned(
    case: Case, iterations: int, watch: Watch, step: float, share: float, our_operator: bool
) -> None:
    saddle = _Saddle(case, step, share, our_operator)
    x = saddle.start.ravel().copy()
    y = np.zeros(saddle.rows, np.float32)
    clip = sigpy.prox.BoxConstraint([2 * saddle.size], -1, 1)  # the dual of its anisotropic TV
    algorithm = sigpy.alg.PrimalDualHybridGradient(
        lambda sigma, y: saddle.dual_prox(lambda p, s: clip(s, p), y, sigma),
        lambda tau, x: saddle.prox(x, tau),
        *(saddle.forward, saddle.adjoint, x, y, saddle.tau, saddle.sigma),
    )
    for _ in range(iterations):
        algorithm.update()
        if watch:
            watch(x)


def _primal_dual_grid(case: Case) -> list[tuple[float, ...]]:
    if case.data_step() is None:
        return [(12, 24, 6, 48, 3, 1.5), (16, 48, 6, 128, 400, 1200)]
    return [(18, 27, 12, 40, 8, 60, 5.5, 100, 3, 170, 1.5), (0,)]


def deepinv_physics(case: Case, exact_step: bool = True) -> Any:
    physics = deepinv.physics.LinearPhysics(
        lambda x, **_: case.A(x), lambda f, **_: case.A_adjoint(f)
    )
    if exact_step and (step := case.data_step()) is not None:
        physics.prox_l2 = lambda z, y, gamma, **_: step(z, gamma)
    return physics


def _run_deepinv(kind: Any, case: Case, iterations: int, watch: Watch, **options: Any) -> None:
    prior = options["prior"]
    if watch:
        prior.TVModel.register_forward_hook(lambda module, inputs, output: watch(output))
    fidelity = deepinv.optim.L2()
    model = kind(data_fidelity=fidelity, lambda_reg=1 / case.mu, max_iter=iterations, **options)
    with torch.no_grad():
        model(case.f, deepinv_physics(case))


def deepinv_tuned(
    case: Case, iterations: int, watch: Watch, step: float, inner: float, relax: float
) -> None:
    prior = deepinv.optim.TVPrior(n_it_max=int(inner))
    if case.data_step() is None:
        _run_deepinv(deepinv.optim.FISTA, case, iterations, watch, prior=prior, stepsize=1.0)
    else:
        options = {"prior": prior, "stepsize": step * case.mu, "beta": relax}
        _run_deepinv(deepinv.optim.ADMM, case, iterations, watch, **options)


def _deepinv_grid(case: Case) -> list[tuple[float, ...]]:
    if case.data_step() is None:
        return [(1,), (10, 5, 20), (1,)]
    return [(0.08, 0.04, 0.16, 0.02), (10, 5, 20), (1.0, 1.5)]


def pyproximal_default(case: Case, iterations: int, watch: Watch) -> None:
    f, shape = case.f[0].numpy(), case.operator.shape
    forward, adjoint, _ = scipy_maps(case)
    A = pylops.FunctionOperator(
        forward, lambda f: adjoint(f).ravel(), len(f), case.x.numel(), dtype="float32"
    )
    D = pylops.Gradient(shape, kind="forward", dtype="float32")
    data, step = pyproximal.L2(Op=A, b=f, sigma=case.mu, niter=5, warm=True), 0.99 / 8**0.5
    PrimalDual(
        data, pyproximal.L21(ndim=2), D, A.H @ f, step, step, niter=iterations, callback=watch
    )


def sigpy_default(case: Case, iterations: int, watch: Watch) -> None:
    f, shape = case.f[0].numpy(), case.operator.shape
    forward, adjoint, _ = scipy_maps(case)

    class Map(sigpy.linop.Linop):
        def __init__(self, transposed: bool) -> None:
            self.transposed = transposed
            super().__init__(*((shape, f.shape) if transposed else (f.shape, shape)))

        def _apply(self, x: Array) -> Array:
            return adjoint(x).reshape(shape) if self.transposed else forward(x.ravel())

        def _adjoint_linop(self) -> "Map":
            return Map(not self.transposed)

    D = sigpy.linop.FiniteDifference(shape)
    norm = sigpy.prox.L1Reg(D.oshape, 1 / case.mu)
    app = sigpy.app.LinearLeastSquares(Map(False), f, proxg=norm, G=D, show_pbar=False)
    for _ in range(iterations):
        app.alg.update()
        if watch:
            watch(app.x)


def deepinv_default(case: Case, iterations: int, watch: Watch) -> None:
    _run_deepinv(deepinv.optim.PGD, case, iterations, watch, prior=deepinv.optim.TVPrior())


_NEUMANN = TV(boundary="neumann", channels="apart")
_ANISOTROPIC = TV(isotropic=False, channels="apart")
TUNED = {
    "PyProximal": Peer(partial(pyproximal_tuned, our_operator=False), TV(), _primal_dual_grid),
    "SigPy": Peer(partial(sigpy_tuned, our_operator=False), _ANISOTROPIC, _primal_dual_grid),
    "PyProximal with our A": Peer(
        partial(pyproximal_tuned, our_operator=True), TV(), _primal_dual_grid
    ),
    "SigPy with our A": Peer(
        partial(sigpy_tuned, our_operator=True), _ANISOTROPIC, _primal_dual_grid
    ),
    "DeepInverse with our A": Peer(
        deepinv_tuned, _NEUMANN, _deepinv_grid, lambda _, inner, __: inner + 1
    ),
}
UNTUNED = {
    "PyProximal": Peer(pyproximal_default, _NEUMANN, lambda _: []),
    "SigPy": Peer(sigpy_default, _ANISOTROPIC, lambda _: []),
    "DeepInverse": Peer(deepinv_default, _NEUMANN, lambda _: []),
}
