"""Every layer and every operator in every kind of training loop: it works, or says what to do."""

import copy
import io

import pytest
import torch
from reference import scene
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from zoo import BUILDERS, build

import torchtv
from torchtv import operators as ops

SHAPE = 6, 8
CLOSE = {"rtol": 2e-3, "atol": 2e-4}


class WithMu(nn.Module):
    """A function or a solver as a layer, with a trained μ."""

    def __init__(self, solve):
        super().__init__()
        self.solve, self.mu = solve, nn.Parameter(torch.tensor(20.0))

    def forward(self, f, A):
        return self.solve(f, A, mu=self.mu)


class Denoiser(nn.Conv2d):
    def __init__(self):
        super().__init__(1, 1, 3, padding=1)

    def forward(self, x, sigma):
        return x + sigma.view(-1, 1, 1, 1) * super().forward(x)


def fixed_length(f, A, mu):
    return torchtv.reconstruct(f, A, mu=mu, tol=0, max_iter=2)


def denoised(f, A, mu):
    return torchtv.denoise(A.adjoint(f), mu=mu)


def gradient_step(f, A, mu):
    u = A.adjoint(f)
    return u - A.adjoint(A(u) - f) / mu


def consistent(f, A, mu):
    return torchtv.data_consistency(A.adjoint(f).roll(1, -1), f, A, 1 / mu)


LAYERS = {
    "ftvcs": lambda: torchtv.Unrolled(torchtv.FTVCS(), 2),
    "iadm": lambda: torchtv.Unrolled(torchtv.IADM(), 2),
    "admm": lambda: torchtv.Unrolled(torchtv.ADMM(), 2),
    "checkpointed": lambda: torchtv.Unrolled(torchtv.IADM(), 2, checkpoint=True),
    "filters": lambda: torchtv.Unrolled.with_filters("iadm", layers=2, size=2),
    "tvnet": lambda: torchtv.TVNet(layers=2, channels=4, adaptive=False),
    "plug and play": lambda: torchtv.PlugAndPlay(Denoiser(), layers=2),
    "implicit": lambda: WithMu(torchtv.Implicit(torchtv.ADMM(tol=0, max_iter=3))),
    "twist": lambda: WithMu(torchtv.TwIST(tol=0, max_iter=2)),
    "reconstruct": lambda: WithMu(fixed_length),
    "denoise": lambda: WithMu(denoised),
    "data consistency": lambda: WithMu(consistent),
    "gradient step": lambda: WithMu(gradient_step),
}
#: A loop treats the layer and the operator apart, so each meets one of the others.
CASES = [(layer, "dct") for layer in LAYERS] + [("iadm", x) for x in BUILDERS if x != "dct"]


class Model(nn.Module):
    def __init__(self, layer, name):
        super().__init__()
        self.A, self.layer = build(name, SHAPE).float(), LAYERS[layer]()

    def forward(self, f):
        # The estimate picks among its stages, so rounding can move it by a step.
        told = {"noise": 0.01} if getattr(self.layer, "takes_noise", False) else {}
        return self.layer(f, self.A, **told)


def gradients(model, u):
    model.zero_grad()
    u.abs().square().sum().backward()
    return [x.grad.clone() for x in model.parameters() if x.grad is not None]


def checkpointing(model, f):
    expected = gradients(model, model(f))
    for reentrant in (False, True):
        u = checkpoint(model, f.clone().requires_grad_(), use_reentrant=reentrant)
        assert_close(gradients(model, u), expected, **CLOSE)


def averaging(model, f):
    twins = []
    for use_buffers in (False, True):
        twins.append(AveragedModel(model, None, None, get_ema_multi_avg_fn(0.9), use_buffers))
        for _ in range(3):
            twins[-1].update_parameters(model)
    in_place, loaded = copy.deepcopy(model), copy.deepcopy(model)
    for old, new in zip(in_place.state_dict().values(), model.state_dict().values()):
        old.copy_(0.9 * old + 0.1 * new)
    loaded.load_state_dict({k: 0.9 * x + 0.1 * x for k, x in model.state_dict().items()})
    for twin in (*twins, in_place, loaded):
        assert_close(twin(f), model(f), **CLOSE)


def functional(model, f):
    def loss(parameters, f):
        return torch.func.functional_call(model, parameters, f).abs().square().sum()

    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(dict(model.named_parameters()), f)
    gradients(model, model(f))
    for name, x in model.named_parameters():
        if x.grad is not None:
            assert_close(each[name].sum(0), x.grad, rtol=2e-2, atol=2e-3)


def compiling(model, f):
    torch.compiler.reset()
    u = torch.compile(model, backend="eager")(f)
    assert_close(u, model(f), **CLOSE)
    assert_close(gradients(model, u), gradients(model, model(f)), rtol=2e-2, atol=2e-3)


def exporting(model, f):
    program = torch.export.export(model, (f,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    more = torch.cat([2 * f, f])
    assert_close(program.module()(more), model(more), **CLOSE)


def half_precision(model, f):
    expected = model(f)
    with torch.autocast("cpu", torch.bfloat16):
        results = [model(f)]
    results.append(model.bfloat16()(f if f.is_complex() else f.bfloat16()))
    for u in results:
        assert (u - expected).norm() < 0.1 * expected.norm()
        assert all(x.isfinite().all() for x in gradients(model, u))


def resuming(model, f):
    def step(model, optimizer):
        gradients(model, model(f))
        optimizer.step()

    twin = copy.deepcopy(model)
    first, second = (torch.optim.Adam(x.parameters(), 0.01) for x in (model, twin))
    step(model, first)
    torch.save([model.state_dict(), first.state_dict()], file := io.BytesIO())
    for part, state in zip((twin, second), torch.load(io.BytesIO(file.getvalue()))):
        part.load_state_dict(state)
    step(model, first)
    step(twin, second)
    assert torch.equal(twin(f), model(f))


LOOPS = checkpointing, averaging, functional, compiling, exporting, half_precision, resuming
#: The words of each refusal that name the way out.
REFUSALS = {
    ("checkpointed", functional): "checkpoint=False",
    ("implicit", functional): "Unrolled in its place",
    ("denoise", functional): "tol=0",
    ("denoise", exporting): "tol=0",
    ("scipy", exporting): "Sparse",
}


#: Tracing takes seconds, so only these are traced in every run.
ALWAYS_TRACED = {("iadm", "dct"), ("iadm", "coils"), ("iadm", "nufft"), ("iadm", "radon")}


def cell(layer, name, loop):
    slow = loop in (compiling, exporting) and (layer, name) not in ALWAYS_TRACED
    return pytest.param(layer, name, loop, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("layer", "name", "loop"), [cell(*x, y) for x in CASES for y in LOOPS])
def test_cell(layer, name, loop, monkeypatch):
    monkeypatch.setattr("torchtv.networks.layers._TV_ITERATIONS", 2)  # tracing takes long
    costly = name != "dct" and loop in (compiling, exporting)  # the estimate of ‖A‖ is traced too
    model = Model("gradient step" if costly else layer, name)
    f = model.A(scene(2, *model.A.shape, dtype=torch.float32)).detach()
    if words := REFUSALS.get((layer, loop)) or REFUSALS.get((name, loop)):
        with pytest.raises(Exception, match=words):
            loop(model, f)
    else:
        loop(model, f)


def through(A=None, regularizer=None, **options):
    A = A or ops.PartialDCT(SHAPE, 0.5)
    f = A(scene(*A.shape, dtype=torch.float32)).detach()
    return torchtv.reconstruct(f, A, regularizer=regularizer, tol=0, max_iter=3, **options)


def fan(**options):
    distances = {"source_distance": 20, "detector_distance": 9}
    return through(ops.FanBeam(SHAPE, torch.arange(5.0), 12, **distances | options), mu=5)


def solver(**options):
    A = ops.PartialDCT(SHAPE, 0.5)
    return torchtv.IADM(tol=0, max_iter=3, **options)(A(scene(*SHAPE, dtype=torch.float32)), A)


#: The shape of a parameter, and a reconstruction that takes it.
PARAMETERS = {
    "matrix": ((20, 48), lambda p: through(ops.Dense(p, SHAPE))),
    "block": ((2, 4), lambda p: through(ops.Block(p, SHAPE, 2))),
    "sparse": ((20, 48), lambda p: through(ops.Sparse(p.to_sparse(), SHAPE))),
    "blur": ((2, 3), lambda p: through(ops.Blur(p, SHAPE), mu=5)),
    "downsample": ((2, 3), lambda p: through(ops.Downsample(SHAPE, 2, p), mu=5)),
    "mask": (SHAPE, lambda p: through(ops.Mask(p), mu=5)),
    "fourier": (SHAPE, lambda p: through(ops.Fourier(p), mu=5)),
    "coils": ((2, *SHAPE), lambda p: through(ops.Fourier(torch.ones(SHAPE), coils=p), mu=5)),
    "points": ((30, 2), lambda p: through(ops.NUFFT(p, SHAPE), mu=5)),
    "snapshot": ((2, *SHAPE), lambda p: through(ops.Snapshot(p))),
    "angles": ((4,), lambda p: through(ops.Radon(SHAPE, p), mu=5)),
    "center": ((), lambda p: fan(center=p + 5)),
    "source_distance": ((), lambda p: fan(source_distance=p + 20)),
    "detector_distance": ((), lambda p: fan(detector_distance=p)),
    "spacing": ((), lambda p: fan(spacing=p + 1)),
    "factor": ((), lambda p: through(p * ops.PartialDCT(SHAPE, 0.5))),
    "kernels": ((2, 2, 2), lambda p: through(None, torchtv.Filters(p))),
    "mu_factor": ((), lambda p: through(None, torchtv.Filters(torch.eye(2)[None], mu_factor=p))),
    "sum": ((), lambda p: through(None, torchtv.TV() + p * torchtv.Wavelets(levels=1))),
    "alpha": ((), lambda p: through(None, torchtv.TGV(alpha=p))),
    "huber": ((), lambda p: through(None, torchtv.TV(huber=p))),
    "axis_weights": ((2,), lambda p: through(None, torchtv.TV(axis_weights=p))),
    "bounds": ((), lambda p: through(bounds=(None, p))),
    "voxels": ((2,), lambda p: torchtv.denoise(scene(*SHAPE), mu=9, spacing=p)),
    "noise": ((), lambda p: through(noise=p)),
    "weight": (SHAPE, lambda p: through(weight=p)),
    "data_weight": ((24,), lambda p: through(data_weight=p)),
    "x0": (SHAPE, lambda p: through(x0=p)),
    **{name: ((), lambda p, name=name: solver(**{name: p})) for name in ("mu", "beta", "tau")},
}
FIXED = "source_distance detector_distance spacing mu_factor bounds voxels"


@pytest.mark.parametrize("name", PARAMETERS)
def test_a_parameter_gets_its_gradient_or_is_refused(name):
    shape, use = PARAMETERS[name]
    parameter = nn.Parameter(0.1 + 0.4 * torch.rand(shape))
    if name in FIXED.split():
        with pytest.raises((TypeError, ValueError), match="number"):
            use(parameter)
    else:
        use(parameter).abs().square().sum().backward()
        assert parameter.grad.isfinite().all() and parameter.grad.any()
