"""What `fit` promises of its options, its checkpoints and its ranks."""

import copy
import os
import random

import numpy as np
import pytest
import torch
from lightning_utilities import apply_to_collection
from reference import photograph
from torch import distributed, nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler
from zoo import BUILDERS, build

import torchtv
from torchtv import datasets, operators as ops

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder
X, A = torch.stack([photograph(16).rot90(k) for k in range(4)]), ops.PartialDCT((16, 16), 0.5)
BATCHES = [(A(X), A, X)]


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.spare, self.seen = *(nn.Parameter(torch.tensor(0.5)) for _ in "ab"), set()

    def forward(self, f, A):
        self.seen.add(f.numpy().tobytes())
        return self.gain * A.adjoint(f).real


class Augmented:
    def __len__(self):
        return 4

    def __getitem__(self, k):
        return X[k].roll(np.random.randint(8), 0).rot90(random.randrange(4))


def fit(net, loader=BATCHES, **options):
    return torchtv.fit(net, loader, **{"steps": 4, "progress": False} | options)


def iadm():
    return torchtv.Unrolled(torchtv.IADM(), 2)


@pytest.mark.parametrize("workers", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_an_own_loss_optimiser_and_callback_resume_bit_for_bit(workers):
    def run(path, stop=None):
        data, log, net = datasets.Simulated(Augmented(), A, noise=0.02), {}, iadm()
        fit(
            net,
            DataLoader(data, 2, shuffle=True, collate_fn=datasets.collate, **workers),
            steps=8,
            loss=lambda u, x: 1 - torchtv.ssim(u, x),
            optimizer=lambda net: torch.optim.AdamW(net.parameters(), 0.5),
            callback=lambda step, scores: log.update({step: scores}) or step == stop,
            validation=BATCHES,
            checkpoint=path,
            checkpoint_every=2,
        )
        return net.state_dict(), log

    (whole, log), (_, first), (resumed, rest) = run("a"), run("b", stop=3), run("b")
    assert list(first) == [1, 2, 3] and first | rest == log and {*log[2]} == {"loss", "psnr"}
    assert_close(resumed, whole, rtol=0, atol=0)


def test_the_best_validated_weights_are_kept():
    net, away = Gain(), {"loss": lambda u, x: u.square().mean((1, 2)), "lr": 0.5}
    scores = fit(net, validation=BATCHES, checkpoint="run", checkpoint_every=1, **away)
    assert scores[1] > scores[4]
    for kept in (net, torchtv.load("run", into=Gain())):
        assert torchtv.psnr(kept(A(X), A), X).mean().item() == pytest.approx(scores[1])


def test_a_checkpoint_belongs_to_its_network_and_its_data():
    fit(iadm(), checkpoint="run")
    for net, loader, words in (
        (torchtv.Unrolled(torchtv.FTVCS(), 2), BATCHES, "another network"),
        (torchtv.Unrolled(torchtv.IADM(beta=3), 2), BATCHES, "another network"),
        (iadm(), [(A(X.mT), A, X.mT)], "other data"),
        (iadm(), 2 * BATCHES, "other data"),
    ):
        with pytest.raises(ValueError, match=f"run: was trained with {words}"):
            fit(net, loader, checkpoint="run")
    with pytest.warns(UserWarning, match="run is finished"):
        fit(iadm(), checkpoint="run")


def test_neither_the_units_nor_a_wrapper_change_the_training():
    class Wrapped(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = iadm()

        def forward(self, f, A):
            return self.net(f, A)

    bare, small, wrapped = iadm(), iadm(), Wrapped()
    fit(bare), fit(small, [(A(X / 2**20), A, X / 2**20)]), fit(wrapped)
    for net in (small, wrapped.net):
        assert_close(list(net.parameters()), list(bare.parameters()))


def test_a_frozen_part_stays_as_it_was_given():
    denoiser = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.BatchNorm2d(1))
    before = copy.deepcopy(denoiser.requires_grad_(False).eval().state_dict())
    fit(torchtv.PlugAndPlay(denoiser, 2))
    assert_close(denoiser.state_dict(), before, rtol=0, atol=0)


def test_a_sample_that_is_not_finite_is_named():
    samples = [torchtv.io.Sample(A(x), A, x / k, f"file {k}") for k, x in zip((1, 0), X)]
    with pytest.raises(ValueError, match="sample file 0 of step 1 has NaN or infinity in x"):
        fit(iadm(), [datasets.collate(samples)])


def test_joined_data_sets_of_different_sizes_train_together_on_fresh_draws():
    def part(side):
        images = torch.rand(1, side, side)
        return datasets.Simulated(images, ops.PartialDCT((side, side)), noise=0.1, seed=0)

    fit(net := Gain(), loader := DataLoader(part(12) + part(13), 2, collate_fn=datasets.collate))
    assert len(net.seen) == 8 and len(torchtv.evaluate({"net": net}, loader)) == 2


def two_ranks(rank, store):
    distributed.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    samples, net = [(A(k * x), A, k * x) for k, x in zip((1, 0.3, 0.6), X)], Gain()
    sampler = DistributedSampler(samples, shuffle=False)
    shard = DataLoader(samples, sampler=sampler, collate_fn=datasets.collate)
    scores = fit(net, shard, validation=shard)
    distributed.destroy_process_group()
    whole = np.mean([row["psnr"] for row in torchtv.evaluate({"net": net}, samples)])
    assert scores[4] == pytest.approx(whole) and net.spare == 0.5 != net.gain


def test_two_ranks_score_the_whole_set_and_bear_an_unused_weight():
    torch.multiprocessing.spawn(two_ranks, (os.path.abspath("store"),), 2)


def test_moving_a_batch_leaves_its_operator_and_copies_it_once():
    sample = torchtv.io.Sample(A(X), A, X)
    assert sample.to("meta").A is sample.to("meta").A and sample.to("meta").A.rows.is_meta
    assert A.rows.is_cpu


def test_a_physics_refuses_parameters_that_it_would_ignore():
    physics = A.as_physics()
    for call in (lambda **k: physics(X[:, None], **k), physics.update):
        with pytest.raises(TypeError, match="takes no mask"):
            call(mask=torch.ones(16, 16))


@pytest.mark.parametrize("name", BUILDERS)
def test_every_operator_takes_a_conjugated_view(name):
    A = build(name)
    x = torch.randn(A.shape, dtype=torch.complex128)
    if getattr(A, "real", False):
        x = x.real
    assert_close(f := A(x.conj()), A(x.conj_physical()))
    assert_close(A.adjoint(f.conj()), A.adjoint(f.conj_physical()))


def test_a_batch_passes_through_lightnings_precision_plugin():
    data = datasets.Simulated(X[:, None].float(), A)
    batch = datasets.collate([data[0], data[1]])
    f, _, x = apply_to_collection(batch, torch.Tensor, torch.Tensor.double)
    assert f.dtype == x.dtype == torch.float64
