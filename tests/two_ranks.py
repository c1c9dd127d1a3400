"""Run under torchrun: two ranks must get the gradients of one process with both samples."""

import copy

import torch
from torch import distributed

import torchtv
from torchtv import operators as ops

distributed.init_process_group("gloo")
torch.manual_seed(0)
x, rank = torch.rand(2, 8, 8), distributed.get_rank()
nets = [torchtv.Unrolled(kind(), 3) for kind in (torchtv.FTVCS, torchtv.IADM, torchtv.ADMM)]
for net in [*nets, torchtv.TVNet(layers=2, channels=4)]:
    alone, shared = copy.deepcopy(net), torch.nn.parallel.DistributedDataParallel(net)
    # With Fourier, ADMM leaves rho unused, which must not stall the next step.
    for A in (ops.Fourier(ops.variable_density_mask((8, 8), 0.5)), ops.PartialDCT((8, 8))):
        (shared(A(x[rank]), A) - x[rank]).abs().square().mean().backward()
        (alone(A(x), A) - x).abs().square().mean().backward()
    for ours, expected in zip(net.parameters(), alone.parameters()):
        torch.testing.assert_close(ours.grad, expected.grad)
print("gradients agree")
distributed.destroy_process_group()
