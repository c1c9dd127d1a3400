"""The shapes and the empty surroundings that MRI and CT users bring."""

import pytest
import torch
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops

SHAPE = (16, 20)


def coils(*batch):
    maps = torch.randn(*batch, 3, 1, 1, dtype=torch.complex64).expand(*batch, 3, *SHAPE).clone()
    maps[..., :4] = 0
    return maps


@pytest.mark.parametrize(
    "method",
    [
        lambda: torchtv.reconstruct,
        lambda: torchtv.IADM(tol=0, max_iter=9),
        lambda: torchtv.Implicit(torchtv.ADMM(tol=0, max_iter=9)),
        lambda: torchtv.Unrolled(torchtv.FTVCS(), 9),
        lambda: torchtv.TVNet(layers=2),
    ],
)
def test_pixels_outside_the_coil_maps_are_zero(method):
    mask, points = torch.rand(SHAPE) < 0.7, torch.rand(400, 2) - 0.5
    mask[0, 0] = True
    for A in (ops.Fourier(mask, coils=coils()), 2 * ops.NUFFT(points, SHAPE, coils())):
        u = method()(A(torch.ones(SHAPE)), A)
        assert not u[:, :4].any() and u[:, 4:].all()


@pytest.mark.parametrize("maps", [None, coils()])
def test_a_mask_of_lines_serves_every_row(maps):
    lines, x = torch.arange(20)[None] % 3 != 1, torch.rand(2, *SHAPE)
    A, whole = (ops.Fourier(m, True, coils=maps) for m in (lines, lines.expand(SHAPE)))
    assert_close(f := A(x), whole(x))
    assert_close(A.gram(x), whole.gram(x))
    assert_close(torchtv.reconstruct(f, A, mu=50), torchtv.reconstruct(f, whole, mu=50))


def test_a_channel_axis_that_crosses_the_batch_is_pointed_out():
    A = ops.Fourier(torch.ones(SHAPE), coils=coils(2))
    with pytest.warns(UserWarning, match=r"broadcast to \(2, 2\)"):
        A(torch.rand(2, 1, *SHAPE))
    with pytest.warns(UserWarning, match="mask has"):
        ops.Fourier(torch.ones(2, 1, 1, 20), coils=coils(2))


def test_the_held_out_loss_hides_the_same_points_in_every_coil():
    A = ops.Fourier(torch.ones(SHAPE), coils=coils(2))

    def net(f, partial):
        hidden = f == 0
        assert hidden.any() and (hidden == hidden[:, :1]).all()
        return partial.adjoint(f)

    torchtv.held_out_loss(net, A(torch.rand(2, *SHAPE)), A)


@pytest.mark.parametrize("share", [0.001, 0.3])
@pytest.mark.parametrize("axis", [-1, -2])
def test_the_held_out_loss_hides_whole_lines_and_at_least_one(axis, share):
    lines = torch.arange(SHAPE[-3 - axis]) % 2 == 0
    A = ops.Fourier(lines.unsqueeze(axis).expand(SHAPE), coils=coils(2))
    whole = A(torch.rand(2, *SHAPE))

    def net(f, partial):
        hidden = ((f == 0) & (whole != 0)).float().mean(axis)
        # A hidden line keeps only its few coarse points.
        assert hidden.any() and (hidden[hidden > 0] > 0.7).all()
        return partial.adjoint(f)

    assert (torchtv.held_out_loss(net, whole, A, share=share) > 0).all()


@pytest.mark.parametrize("center", [8, 39.5])
def test_fbp_weighs_a_half_acquisition(center):
    axis = torch.arange(64.0) - 32
    radius = torch.hypot(axis[:, None], axis)
    A = ops.Radon((64, 64), torch.arange(180) * torch.pi / 90, 48, center)
    assert (A.fbp(A((radius < 28).float()))[radius < 24] - 1).abs().mean() < 0.03


def test_arrays_beside_a_picture_have_its_channel_axis():
    y, weight, kernel = torch.rand(12, 14, 3), torch.rand(12, 14, 3) + 0.5, torch.rand(5, 3, 3)
    options = {"mu": 20, "tol": 0, "max_iter": 5}

    def both(restore, *arrays):
        last = restore(y, *arrays, data_weight=weight, x0=y, channel_axis=-1, **options)
        z, w, *arrays = (x.movedim(-1, 0) for x in (y, weight, *arrays))
        first = restore(z, *arrays, data_weight=w, x0=z, channel_axis=0, **options)
        assert_close(last.movedim(-1, 0), first)

    both(torchtv.denoise)
    both(torchtv.deblur, kernel)
    both(torchtv.inpaint, weight > 0.7)
