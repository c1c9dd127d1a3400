"""Scoring any methods on any loader."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchtv.common.files import PathLike, check_writable
from torchtv.common.ranks import local_device
from torchtv.instruments.sample import Sample, batches_in
from torchtv.io.reports import write_panels
from torchtv.metrics import Convention, psnr, ssim
from torchtv.training.calling import evaluating, told_noise


@torch.no_grad()
def evaluate(
    methods: Mapping[str, Callable[..., Tensor]],
    loader: Iterable[Any],
    *,
    peak: float | None = None,
    convention: Convention = "wang",
    tell_noise: bool = False,
    picture: PathLike | None = None,
    device: torch.device | str | None = None,
) -> list[dict[str, Any]]:
    """A row for each image and method, with "image", "method", "psnr", "ssim" and "seconds".

    All methods get the same measurements. A result is cropped as its sample asks, and its magnitude
    is taken if x is real. The time is a batch's, shared among its images; the first batch runs
    twice, so that it leaves out compiling.

    Args:
        methods: by name, anything that maps `(f, A)` to images.
        loader: gives `(f, A, x)`, in batches or singly.
        peak: by default the reference's maximum for a scan, and otherwise 1.
        convention: as for `psnr` and `ssim`.
        tell_noise: pass a sample's known `noise` to the methods that have that argument.
        picture: a file that gets the first image beside its reconstructions.
        device: where to compute; by default that of the first method with weights, or of the data.

    >>> A, x = operators.PartialDCT((16, 16)), torch.rand(2, 16, 16)
    >>> len(torchtv.evaluate({"IADM": torchtv.IADM(tol=0, max_iter=9)}, [(A(x), A, x)]))
    2
    """
    if picture is not None:
        check_writable(Path(picture))
    modules = [x for x in methods.values() if isinstance(x, nn.Module)]
    if device is None:
        device = next((p.device for module in modules for p in module.parameters()), None)
    else:
        device = local_device(device)
        modules = [module.to(device) for module in modules]
    rows: list[dict[str, Any]] = []
    seen, panels = 0, {}
    for batch in (part for item in loader for part in batches_in(item)):
        batch = batch if device is None else batch.to(device)
        if (x := batch.x) is None:
            raise ValueError(
                f"{batch.name[0] or 'a sample'} has no reference x to be scored against"
            )
        top = batch.peak if peak is None and convention != "fastmri" else peak
        names, found = [name or str(seen + k) for k, name in enumerate(batch.name)], {}
        for name, method in methods.items():
            for _ in range(1 if seen else 2):
                u, seconds = _timed(method, batch, tell_noise)
            planes = [z.reshape(len(x), -1, *x.shape[-2:]) for z in (u, x)]
            scores = [
                metric(*planes, peak=top, channel_axis=1, convention=convention).tolist()
                for metric in (psnr, ssim)
            ]
            found[name] = [(*pair, seconds / len(x)) for pair in zip(*scores)]
            if not seen:
                panels[names[0]], panels[f"{name}: {scores[0][0]:.2f} dB"] = x[0], u[0]
        for (k, image), name in itertools.product(enumerate(names), methods):
            numbers = dict(zip(("psnr", "ssim", "seconds"), found[name][k]))
            rows.append({"image": image, "method": name, **numbers})
        if not seen and picture is not None:
            white = float(x[0].abs().max() if top is None else torch.as_tensor(top).flatten()[0])
            write_panels(picture, {title: image / white for title, image in panels.items()})
        seen += len(x)
    return rows


def _timed(method: Any, batch: Sample, tell_noise: bool) -> tuple[Tensor, float]:
    told = told_noise(method, batch.noise) if tell_noise else {}
    with evaluating(method):
        started = time.perf_counter()
        u = method(batch.f, batch.A, **told)
        if u.is_cuda:
            torch.cuda.synchronize(u.device)
        seconds = time.perf_counter() - started
    return batch.like_reference(u), seconds
