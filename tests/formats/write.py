"""Write what a release stores, with its images. Run it once, with that release on the path:

    PYTHONPATH=RELEASE python tests/formats/write.py tests/formats/COMMIT

A call that the release does not know is left out.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

import torchtv
from torchtv import operators

CALLS = {
    "iadm": "Unrolled(IADM(), 4)",
    "ftvcs": "Unrolled(FTVCS(), 5)",
    "admm": "Unrolled(ADMM(), 3)",
    "mu": "Unrolled(IADM(mu=300), 4, shared=True)",
    "beta": "Unrolled(FTVCS(beta=20), 3, train=('mu', 'beta'))",
    "given": "Unrolled(IADM(mu=300, beta=30), 4)",
    "stable": "Unrolled(IADM(), 4, stable=True)",
    "spectral": "Unrolled(IADM(tau='bb'), 4)",
    "robust": "Unrolled(ADMM(3, fidelity='l1'), 4)",
    "axes": "Unrolled(ADMM({tv}=TV(axis_weights=(0.3, 2))), 3)",
    "momentum": "Unrolled(IADM(), 4, momentum=True)",
    "tuned": "Unrolled(IADM(15, beta=10), 4, stable=True, automatic=True)",
    "bare_tuned": "Unrolled(IADM(), 4, automatic=True)",
    "filters": "Unrolled.with_filters('iadm', 3, 3)",
    "admm_filters": "Unrolled.with_filters('admm', 3, 3)",
    "shipped": "Unrolled.pretrained('ftvcs')",
    "metric": "Unrolled(IADM(precondition=True), 4)",
    "ramp": "Unrolled(IADM(automatic=True), 6)",
    "ftvcs_ramp": "Unrolled(FTVCS(automatic=True), 6, stable=True)",
    "refine": "Unrolled(IADM(6, beta=4), 3, refine=True)",
    "gated": "Unrolled.with_filters('iadm', 2, 3, gated=True)",
    "tvnet": "TVNet(layers=2, channels=3)",
    "adaptive": "TVNet(layers=2, channels=3, adaptive=True)",
    "denoiser": "PlugAndPlay(denoiser(), 2)",
    "implicit": "Implicit(ADMM(tol=0, max_iter=9))",
    "solver": "IADM(nn.Parameter(torch.tensor(200.0)), tol=0, max_iter=7)",
}
TRAINING = {
    "train_iadm": "--model iadm --layers 3",
    "train_tvnet": "--layers 1",
    "train_adaptive": "--model adaptive --layers 1",
    "train_gated": "--model iadm --layers 2 --filters 3 --gated",
}
COMMON = "train images --crop 16 --steps 4 --checkpoint-every 2 --operators fourier"
# Makes the second checkpoint fail, as a power cut would.
INTERRUPTED = """
import pathlib, torchtv.cli
replace, seen = pathlib.Path.replace, []
def failing(source, target):
    seen.append(target)
    return replace(source, target) if len(seen) == 1 else 1 / 0
pathlib.Path.replace = failing
torchtv.cli.main()
"""


def denoiser():
    return nn.Conv2d(1, 1, 3, padding=1)


def built(call):
    names = {name: getattr(torchtv, name, None) for name in dir(torchtv)}
    tv = "regularizer" if hasattr(torchtv, "Regularizer") else "tv"
    return eval(call.format(tv=tv), names | {"nn": nn, "torch": torch, "denoiser": denoiser})


def scans():
    """With no random draws, which differ between releases of PyTorch."""
    k = torch.arange(100 * 144, dtype=torch.float64)
    bits = (k * k * 2**0.5) % 1 < 0.5
    x = torchtv.phantom(12) + 0.2 * (k[:144].float().view(12, 12) / 7).sin()
    As = [
        operators.Dense(bits.view(100, 144).float() / 60, (12, 12)),
        operators.Fourier(bits[:144].view(12, 12)),
        operators.Blur(torch.ones(3, 3) / 9, (12, 12)),
    ]
    return x, [(A(x), A) for A in As]


@torch.no_grad()
def images(net, options):
    return torch.stack([net(f, A, **options).to(torch.cfloat) for f, A in scans()[1]])


def results(net):
    """It is told the noise if it can be, since the estimate is no part of the network."""
    with contextlib.suppress(TypeError, ValueError):
        return {"images": images(net, {"noise": 0.01}), "options": {"noise": 0.01}}
    return {"images": images(net, {}), "options": {}}


def write_pictures(folder):
    folder.mkdir()
    x = (torchtv.phantom(32).clamp(0, 1) * 255).byte().numpy()
    for index in range(3):
        Image.fromarray(np.rot90(x, index)).save(folder / f"{index}.png")


def fitted(net, checkpoint, batches):
    torchtv.fit(net, batches, steps=4, checkpoint=checkpoint, checkpoint_every=2, progress=False)
    return net


def fit_batches():
    x, pairs = scans()
    return [(f[None], A, x[None]) for f, A in (pairs[0], pairs[2])] * 2


def write_networks(folder, kept):
    for name, call in CALLS.items():
        torch.manual_seed(0)
        try:
            net = built(call)
        except (TypeError, AttributeError, NameError, ValueError):
            continue
        for parameter in net.parameters():
            parameter.data += 0.02 * torch.randn_like(parameter)
        torchtv.save(net, folder / f"{name}.safetensors")
        kept[name] = results(net) | {"weights": net.state_dict()}


def write_checkpoints(folder, kept):
    for name, words in TRAINING.items():
        with tempfile.TemporaryDirectory() as work:
            write_pictures(Path(work, "images"))
            words = f"{COMMON} {words}".split()
            whole = [sys.executable, "-m", "torchtv", *words, "-o", "whole.safetensors"]
            if subprocess.run(whole, cwd=work, capture_output=True).returncode:
                continue
            subprocess.run(
                [sys.executable, "-c", INTERRUPTED, *words], cwd=work, capture_output=True
            )
            half = Path(work, "net.checkpoint.safetensors")
            if not half.exists():
                continue
            (folder / f"{name}.safetensors").write_bytes(half.read_bytes())
            finished = results(torchtv.load(Path(work, "whole.safetensors")))["images"]
            kept[name] = results(torchtv.load(half)) | {"finished": finished}
    if hasattr(torchtv, "fit"):
        net = fitted(built(CALLS["iadm"]), None, fit_batches())
        kept["fit"] = {"finished": images(net, {}), "options": {}}
        with contextlib.suppress(TypeError):  # the third batch is none
            fitted(built(CALLS["iadm"]), folder / "fit.safetensors", [*fit_batches()[:2], 0])
        kept["fit"]["images"] = images(torchtv.load(folder / "fit.safetensors"), {})


if __name__ == "__main__":
    folder, kept = Path(sys.argv[1]).resolve(), {}
    folder.mkdir()
    write_networks(folder, kept)
    write_checkpoints(folder, kept)
    torch.save(kept, folder / "expected.pt")
    print(torchtv.__file__, json.dumps(list(kept)))
