"""The gated shrinkage against its definition, written out with PyTorch's own layers."""

import pytest
import torch
from torch.nn.functional import conv2d
from torch.testing import assert_close

import torchtv
from torchtv import operators as ops
from torchtv.regularizers.gated import GatedFilters


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_prox_is_its_definition(dtype):
    R = GatedFilters(2, size=3, width=4).double().requires_grad_(False)
    for x in R.parameters():
        x += 0.3 * torch.randn_like(x)
    v, t = torch.randn(2, 8, 6, 19, dtype=dtype), torch.rand(2, 1, 1, 1).double() + 0.1
    inside = torch.nn.functional.pad(torch.ones(4, 17), [1] * 4)
    a = (v.abs() / (t * R.log_threshold[1].exp())).square().log1p() + R.logit[1, ..., None]

    def mixed(matrix, x):
        return conv2d(x, matrix[..., None, None] / 2)

    def spread(k, x):
        return conv2d(x, R.spread[1, k] / 2, R.bias[1, k], padding=1, groups=4).relu()

    h = spread(0, mixed(R.squeeze, a) * inside)
    g = mixed(R.expand, spread(1, h + mixed(R.mix[1], h)))
    wanted = v - inside * R.log_relaxation[1, ..., None].exp() * v * (-a - g).sigmoid()
    assert_close(R.prox(v, t, layer=1), wanted)


def test_a_layer_keeps_little_more_than_its_responses_for_the_backward_pass():
    A = ops.PartialDCT((32, 32))

    def images_kept(layers):
        net, kept = torchtv.Unrolled.with_filters("iadm", layers, gated=True), {}

        def keep(x):
            kept[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
            u = net(A(torch.rand(32, 32)), A, noise=0.01)
        return sum(kept.values()) / u.nbytes

    assert images_kept(3) - images_kept(2) < 2 * 24
