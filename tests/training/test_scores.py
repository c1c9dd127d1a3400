"""Scores, tables and figures."""

from pathlib import Path

import numpy as np
import pytest
import torch
from raw_files import write_fastmri
from reference import photograph
from skimage import metrics
from torch.utils.data import DataLoader

import torchtv
from torchtv import datasets, io, operators as ops, plot

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
X = photograph(32)
NAME = r"_50% $a^b$ & <c> | \input{x}"


def adjoint(f, A):
    return A.adjoint(f)


@pytest.mark.parametrize(("unit", "shift"), [(255, 0), (1e-4, 0), (2.5, -0.5)])
def test_the_peak_follows_a_reference_that_plainly_has_another(unit, shift):
    x = unit * (X + shift)
    u, span = x + 0.1 * unit * torch.randn_like(x), float(x.max() - x.min().clamp_max(0))
    wanted = metrics.peak_signal_noise_ratio(x.numpy(), u.numpy(), data_range=span)
    both = torchtv.psnr(torch.stack([u, X + 0.1]), torch.stack([x, X]))
    assert both.tolist() == pytest.approx([wanted, 20], abs=1e-3)
    assert torchtv.ssim(u, x) == pytest.approx(float(torchtv.ssim(u, x, peak=span)))


def test_a_signed_reference_keeps_its_sign():
    data = datasets.Simulated([2 * X - 1], ops.Fourier(torch.ones(32, 32)))
    assert torchtv.evaluate({"": adjoint}, data)[0]["psnr"] > 60


def test_no_method_changes_what_the_next_one_gets():
    A = ops.Mask(torch.rand(32, 32).round())
    spoils, data = (lambda f, A: f.zero_()), [(A(X), A, X)]
    alone, after = (torchtv.evaluate(x | {"b": adjoint}, data)[-1] for x in ({}, {"a": spoils}))
    assert alone["psnr"] == after["psnr"]
    with pytest.raises(ValueError, match="a changed A"):
        torchtv.evaluate({"a": lambda f, A: f + A.mask.zero_()}, data)


def test_fastmri_is_scored_by_volume_in_any_order():
    write_fastmri("scans/a.h5"), write_fastmri("scans/b.h5")
    scans = datasets.Scans("scans")
    loader = DataLoader(scans, 3, sampler=[0, 2, 3, 1], collate_fn=datasets.collate)
    own = {"l1": lambda u, x: (u - x).abs().mean((1, 2))}
    b, a = torchtv.evaluate({"": adjoint}, loader, convention="fastmri", metrics=own)
    u = np.stack([s.crop(adjoint(s.f, s.A)).abs() for s in (scans[0], scans[1])])
    x = np.stack([scans[0].x, scans[1].x])
    wanted = {
        "psnr": metrics.peak_signal_noise_ratio(x, u, data_range=x.max()),
        "ssim": np.mean([metrics.structural_similarity(*z, data_range=x.max()) for z in zip(x, u)]),
        "nmse": np.square(u - x).sum() / np.square(x).sum(),
        "l1": np.abs(u - x).mean(),
    }
    assert (a["image"], b["image"]) == ("a.h5", "b.h5")
    assert {name: a[name] for name in wanted} == pytest.approx(wanted, rel=1e-3)


def test_a_summary_has_means_and_deviations_and_names_stay_text():
    rows = [{"image": k, "method": NAME, "psnr": x} for k, x in enumerate((29.0, 31.0))]
    io.write_table("t.tex", rows), io.write_table("t.md", rows)
    tex, markdown = (Path(name).read_text("utf-8").splitlines() for name in ("t.tex", "t.md"))
    assert tex[4] == (
        r"\_50\% \$a\textasciicircum{}b\$ \& \textless{}c\textgreater{} \textbar{} "
        r"\textbackslash{}input\{x\} & 30.00 $\pm$ 1.41 \\"
    )
    assert markdown[2] == r"| \_50% \$a^b\$ \& \<c\> \| \\input{x} | 30.00 ± 1.41 |"
    with pytest.raises(ValueError, match=r"must end in \.csv, \.md, \.tex"):
        io.write_table("t.xlsx", rows)


@pytest.mark.parametrize("x", [X, 1e-5 * X, X * 1j, X.expand(3, -1, -1), X.expand(5, 1, -1, -1)])
def test_images_and_their_errors_each_share_one_scale(x):
    figure = plot.compare({NAME: 0.9 * x, **{str(k): k / 10 * x for k in range(7)}}, x)
    figure.savefig("figure.png")
    drawn = [image for axes in figure.axes for image in axes.images]
    assert len(drawn) == 17 and len({image.get_clim() for image in drawn}) == 2
    assert drawn[0].get_array().max() > 0.5


def test_a_legend_of_many_long_names_stays_within_its_figure():
    A = ops.PartialDCT((32, 32))
    found = torchtv.solve(A(X), A, mu=50, history=True)
    figure = plot.convergence({f"{k} " + "a long name " * 6: found for k in range(8)})
    figure.savefig("figure.png")
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.y0 < box.y1 <= figure.bbox.y1


def test_a_column_has_one_form():
    io.write_table("t.md", [{"method": "a", "nmse": 0.02}, {"method": "b", "nmse": 0.0003}])
    assert Path("t.md").read_text().splitlines()[2:] == ["| a | 2.00e-02 |", "| b | 3.00e-04 |"]


def test_the_other_figures_show_their_data():
    A, net = ops.PartialDCT((32, 32)), torchtv.Unrolled.with_filters("iadm", 3, 3)
    found = torchtv.solve(A(X), A, mu=50, history=True)
    (figure := plot.convergence({NAME: found})).savefig("figure.png")
    assert len(figure.axes[0].lines[0].get_ydata()) == found.iterations
    line = plot.schedule(net, A(X), A, noise=0.1).axes[0].lines[0]
    assert line.get_ydata().tolist() == net.schedule(A(X), A, noise=0.1)["mu"].tolist()
    assert sum(len(axes.images) for axes in plot.filters(net).axes) == 8
