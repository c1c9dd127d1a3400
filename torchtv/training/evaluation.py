"""Scoring any methods on any loader."""

import copy
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtv.common.files import PathLike, check_writable
from torchtv.common.ranks import local_device
from torchtv.instruments.sample import Sample, batches_in, versions
from torchtv.io.reports import write_figure
from torchtv.metrics import Convention, psnr, relative_error, ssim
from torchtv.training.calling import evaluating, told_noise

Metric = Callable[[Tensor, Tensor], Tensor]


class _Result(NamedTuple):
    """Of one sample, with a first dimension of 1."""

    x: Tensor
    images: dict[str, Tensor]
    seconds: dict[str, float]
    peak: float | None


@torch.no_grad()
def evaluate(
    methods: Mapping[str, Callable[..., Tensor]],
    loader: Iterable[Any],
    *,
    metrics: Mapping[str, Metric] | None = None,
    peak: float | None = None,
    convention: Convention = "wang",
    tell_noise: bool = False,
    picture: PathLike | None = None,
    device: torch.device | str | None = None,
) -> list[dict[str, Any]]:
    """A row for each image and method, with "image", "method", "psnr", "ssim", "nmse", "seconds".

    All methods get the same measurements. A result is cropped as its sample asks. For a real x it
    is a magnitude, or the real part if x has signs. The time is a batch's, shared among its images;
    the first batch runs twice, so that it leaves out compiling.

    Args:
        methods: by name, anything that maps `(f, A)` to images.
        loader: gives `(f, A, x)`, in batches or singly.
        metrics: more columns by name, each `metric(u, x)` with one number per sample.
        peak: by default the reference's maximum for a scan, and otherwise as in `psnr`.
        convention: as for `psnr` and `ssim`. With "fastmri", the slices of a file are scored as
            one volume, in one row.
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
    volumes: dict[str, list[_Result]] = {}
    seen, scorer = 0, _Scorer(convention, metrics or {})
    for batch in (part for item in loader for part in batches_in(item)):
        batch = batch if device is None else batch.to(device)
        results = _results(methods, batch, peak, tell_noise, warm_up=not seen)
        if not seen and picture is not None:
            _draw(picture, results[0])
        for k, (name, result) in enumerate(zip(batch.name, results)):
            if convention != "fastmri" or not (volume := batch.volume and batch.volume[k]):
                rows += scorer.rows(name or str(seen + k), [result], peak or scorer.peak(result))
                continue
            source, count = volume
            volumes.setdefault(source, []).append(result)
            if len(volumes[source]) == count:
                rows += scorer.rows(Path(source).name, volumes.pop(source), peak)
        seen += len(results)
    return rows + [x for k, rest in volumes.items() for x in scorer.rows(Path(k).name, rest, peak)]


def _results(
    methods: Mapping[str, Callable[..., Tensor]],
    batch: Sample,
    peak: float | None,
    tell_noise: bool,
    warm_up: bool,
) -> list[_Result]:
    if (x := batch.x) is None:
        raise ValueError(f"{batch.name[0] or 'a sample'} has no reference x to be scored against")
    images, seconds, before = {}, {}, versions(batch.A)
    for name, method in methods.items():
        for _ in range(1 + warm_up):
            images[name], seconds[name] = _timed(method, batch, tell_noise)
        after = dict(versions(batch.A))
        if any(after.get(key, count) != count for key, count in before):
            raise ValueError(f"{name} changed A in place, which the next method needs; copy it")
    top = batch.peak if peak is None else peak
    peaks = [None] * len(x) if top is None else torch.as_tensor(top).expand(len(x)).tolist()
    each = {name: total / len(x) for name, total in seconds.items()}
    return [
        _Result(x[k : k + 1], {name: u[k : k + 1] for name, u in images.items()}, each, own)
        for k, own in enumerate(peaks)
    ]


def _timed(method: Callable[..., Tensor], batch: Sample, tell_noise: bool) -> tuple[Tensor, float]:
    f, told = batch.f.clone(), told_noise(method, copy.deepcopy(batch.noise)) if tell_noise else {}
    with evaluating(method):
        started = time.perf_counter()
        u = method(f, batch.A, **told)
        if u.is_cuda:
            torch.cuda.synchronize(u.device)
        seconds = time.perf_counter() - started
    return batch.like_reference(u).clone(), seconds  # a method may use its output's memory again


class _Scorer(NamedTuple):
    convention: Convention
    metrics: Mapping[str, Metric]

    def peak(self, result: _Result) -> float | None:
        return None if self.convention == "fastmri" else result.peak

    def rows(self, image: str, parts: list[_Result], peak: float | None) -> list[dict[str, Any]]:
        """Of one image, or of a volume's slices together."""
        x, rows = torch.cat([part.x for part in parts]), []
        for name in parts[0].images:
            u = torch.cat([part.images[name] for part in parts])
            planes = [z.reshape(-1, *x.shape[-2:]) for z in (u, x)]
            scores = {
                metric.__name__: metric(
                    *planes, peak=peak, channel_axis=0, convention=self.convention
                )
                for metric in (psnr, ssim)
            }
            if self.convention == "fastmri":
                planes = [z.abs() if z.is_complex() else z for z in planes]
            scores["nmse"] = relative_error(*planes, ndim=3).square()
            scores |= {key: self._own(key, u, x) for key in self.metrics}
            seconds = sum(part.seconds[name] for part in parts)
            numbers = {key: float(value) for key, value in scores.items()}
            rows.append({"image": image, "method": name, **numbers, "seconds": seconds})
        return rows

    def _own(self, name: str, u: Tensor, x: Tensor) -> Tensor:
        values = torch.as_tensor(self.metrics[name](u.clone(), x.clone()))
        if values.numel() not in (1, len(x)):
            raise ValueError(
                f"the metric {name} must give one number per sample, got {tuple(values.shape)}"
            )
        return values.float().mean()


def _draw(path: PathLike, result: _Result) -> None:
    from torchtv.plot import compare  # Matplotlib takes a while to load

    images = {name: u[0] for name, u in result.images.items()}
    write_figure(path, compare(images, result.x[0], peak=result.peak))
