import deepinv
import pytest
import torch
from reference import distance, scene

import torchtv
from torchtv import operators as ops


def images(count=4, channels=1):
    return scene(count, channels, 16, 16, dtype=torch.float32)


@pytest.mark.parametrize("channels", ["apart", "coupled"])
def test_physics_gives_what_our_own_operator_gives(channels):
    mask, tv = (torch.rand(1, 16, 16) < 0.6).float(), torchtv.TV(channels=channels)
    physics = deepinv.physics.Inpainting((3, 16, 16), mask=mask.expand(3, -1, -1))
    y, options = physics(images(2, 3)), {"mu": 50, "regularizer": tv, "tol": 1e-5}
    ours = torchtv.reconstruct(y, ops.Mask(mask[0]), **options)
    assert distance(torchtv.reconstruct(y, physics, **options), ours) < 1e-3


def test_two_channel_mri_is_one_complex_image():
    mask = ops.variable_density_mask((16, 16), 0.5, centered=True)
    physics, x = deepinv.physics.MRI(mask=mask.float()), images(1, 2)
    u = torchtv.ADMM(50)(physics(x), physics)
    A = ops.Fourier(mask, centered=True)
    ours = torchtv.ADMM(50)(A(torch.complex(*x[0])), A)
    assert distance(torch.complex(*u[0]), ours) < 2e-3


def test_physics_that_mixes_channels():
    physics, x = deepinv.physics.CompressedSensing(400, (2, 16, 16)), images(2, 2)
    assert distance(torchtv.reconstruct(physics(x), physics), x) < 0.05


@pytest.mark.filterwarnings("ignore")
def test_deepinv_test_and_trainer():
    physics = deepinv.physics.Inpainting((1, 16, 16), mask=0.6)
    x = images()
    loader = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x), batch_size=2)
    quiet = {"online_measurements": True, "verbose": False, "show_progress_bar": False}
    scores = deepinv.test(torchtv.ADMM(100), loader, physics, **quiet)
    assert scores["PSNR"] > scores["PSNR no learning"] + 10
    net = torchtv.Unrolled(torchtv.IADM(), 3)
    before = distance(net(physics(x), physics), x)
    optimizer = torch.optim.Adam(net.parameters(), 0.1)
    deepinv.Trainer(net, physics, optimizer, loader, epochs=4, save_path=None, **quiet).train()
    assert distance(net(physics(x), physics), x) < before


@pytest.mark.parametrize("kind", ["real", "coils", "per sample"])
def test_their_solvers_run_on_our_operators(kind):
    x, masks = torchtv.phantom(16).expand(2, 1, 16, 16), torch.rand(2, 16, 16) < 0.8
    masks[:, 0, 0] = True
    if kind == "real":
        A = ops.PartialDCT((16, 16), 0.8)
    elif kind == "coils":
        A = ops.Fourier(masks[0], coils=torch.ones(2, 16, 16) / 2**0.5)
        x = torch.cat([x, -x], 1)
    else:
        A = ops.Fourier(masks, real=True)
    physics = A.as_physics()
    y = physics(x)
    assert not y.is_complex() and abs(physics.adjointness_test(x)) < 1e-3
    solver = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=10),
        stepsize=1.0,
        lambda_reg=0.01,
        max_iter=30,
    )
    assert (solver(y, physics) - x).norm() < 0.7 * (physics.A_adjoint(y) - x).norm()


def test_their_physics_measures_in_a_transform():
    physics = deepinv.physics.Inpainting((1, 8, 8), mask=0.5)
    f, x = torchtv.Measure(physics)(torch.rand(1, 8, 8))
    assert torch.equal(f, physics.A(x[None])[0])
