"""A device that holds real values and refuses to mix with the CPU, as CUDA does.

PyTorch takes one such device in a process, so `python stand_in.py NAME` runs each check in its own.
"""

import os
import shlex
import sys
import tempfile
import traceback
import warnings

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

aten, NAME = torch.ops.aten, "standin"
COPIES = {aten._to_copy, aten.copy_, aten.to}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
MOST_ITERATIONS = 10  # `reconstruct` has adapted and reviewed by then


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, x):
        held = torch.Tensor._make_wrapper_subclass(
            cls, x.shape, x.stride(), x.storage_offset(), dtype=x.dtype, device=f"{NAME}:0"
        )
        held.values_on_host = x
        torch._C._set_conj(held, x.is_conj())
        torch._C._set_neg(held, x.is_neg())
        return held

    def __repr__(self):
        return f"{NAME}({self.values_on_host})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert a {NAME} tensor to NumPy")
        return self.detach().cpu().numpy(force=True)

    def data_ptr(self):
        return self.values_on_host.data_ptr()

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if hasattr(self, "_is_param") else copy

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op.overloadpacket is aten.to:  # inference mode hands it over whole
            return op.decompose(*args, **(kwargs or {}))
        return run(op, *args, **(kwargs or {}))


def mapped(function, x):
    """Several times faster than `tree_map`, which would take most of the time here."""
    if type(x) in (list, tuple):
        return type(x)([mapped(function, y) for y in x])
    return function(x) if isinstance(x, torch.Tensor) else x


def run(op, *args, **kwargs):
    if op is aten._has_compatible_shallow_copy_type.default:
        return False

    def unwrapped(x):
        if type(x) is torch.Tensor and x.ndim and op.overloadpacket not in COPIES:
            is_index = op.overloadpacket in INDEXING and any(x is y for y in args[1])
            if not is_index:
                raise RuntimeError(f"{op} got tensors on {NAME} and on the CPU")
        return x.values_on_host if isinstance(x, Held) else x

    target, given = kwargs.get("device"), {k: mapped(unwrapped, x) for k, x in kwargs.items()}
    given |= {} if target is None else {"device": torch.device("cpu")}
    result = op(*mapped(unwrapped, args), **given)
    if op.overloadpacket is aten.copy_:
        return args[0]
    if target is not None and target.type == "cpu":
        return result
    with torch.inference_mode(
        args[0].is_inference() if op.is_view else torch.is_inference_mode_enabled()
    ):
        result = mapped(Held, result)
        shares = op.is_view or op._schema.is_mutable
        return return_and_correct_aliasing(op, args, kwargs, result) if shares else result


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    module = getattr(torch, NAME)
    module.get_amp_supported_dtype = lambda: [torch.bfloat16]
    torch.accelerator.synchronize = lambda device=None: None
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    install.library = torch.library.Library("_", "IMPL")
    install.library.fallback(run, "PrivateUse1")
    install.factories = torch.library.Library("aten", "IMPL")
    made = [aten.arange.start_step, aten.arange.start, aten.eye.m]
    made += [
        x.default for x in (aten.arange, aten.eye, aten.linspace, aten.randperm, aten._to_copy)
    ]
    for op in made:
        install.factories.impl(op, lambda *a, op=op, **k: run(op, *a, **k), "PrivateUse1")


def shorten():
    """Every line is reached within a few iterations, and each is slow here."""
    from torchtv.automatic import noise, slips
    from torchtv.driver.algorithm import Algorithm

    def keep(solver, count):
        vars(solver)["max_iter"] = min(count, MOST_ITERATIONS)

    Algorithm.max_iter = property(lambda solver: vars(solver)["max_iter"], keep)
    noise.Effort.stages, noise.Effort.iterations = 2, 1
    slips._LAGS, slips._ITERATIONS = (1,), 1
    warnings.simplefilter("ignore")


def operators():
    """Moved to the device, and made there."""
    from reference import distance, scene
    from zoo import BUILDERS, build

    import torchtv

    def job(name):
        A = build(name).float()
        f = A(scene(*A.shape).float())
        options = {"mu": "auto", "tol": 0, "max_iter": 2}
        expected = torchtv.reconstruct(f, A, **options)
        if "function" not in name:  # a closure cannot be moved
            found = torchtv.reconstruct(f.to(NAME), A.to(NAME), **options)
            assert distance(found.cpu(), expected) < 0.02
        with torch.device(NAME):
            A = build(name).float()
            u = torchtv.reconstruct(A(torch.rand(A.shape)), A, **options)
            assert u.device.type == NAME

    return {name: lambda name=name: job(name) for name in BUILDERS if "sparse" not in name}


def guides():
    """Their code under `set_default_device`, and their commands with `--device`."""
    from test_documentation import PAGES, blocks, commands, write_inputs
    from typer.main import get_command
    from typer.testing import CliRunner

    from torchtv.cli import app

    def code(page):
        # DeepInverse needs a generator, and an export cannot make fakes of this device's tensors.
        ours = [x for x in blocks(page, "python") if "deepinv" not in x and "freeze" not in x]
        with torch.device(NAME):
            exec("\n".join(ours), {"__name__": "example"})

    def command(words):
        if "device" in [x.name for x in get_command(app).commands[words[0]].params]:
            words = [*words, "--device", NAME]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == 0, result.output

    write_inputs()
    jobs = {}
    for page in PAGES:
        jobs[page.name] = lambda page=page: code(page)
        jobs |= {shlex.join(x): lambda x=x: command(x) for x in commands(page)}
    return jobs | {"check": lambda: command(["check", "--size=32"])}


if __name__ == "__main__":
    install()
    shorten()
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, job in globals()[sys.argv[1]]().items():
            try:
                torch.manual_seed(0)
                if all(word in name for word in sys.argv[2:]):
                    job()
            except Exception:
                failures += 1
                print(f"FAILED {name}", traceback.format_exc(), sep="\n", file=sys.stderr)
    sys.exit(failures > 0)
