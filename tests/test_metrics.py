import numpy as np
import pytest
import torch
from reference import photograph
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch.testing import assert_close

import torchtv

WANG = {"gaussian_weights": True, "use_sample_covariance": False}
metrics = pytest.mark.parametrize("metric", [torchtv.psnr, torchtv.ssim])


@metrics
@pytest.mark.parametrize("shape", [(16, 16, 16), (3, 16, 16), (2, 2, 16, 16)])
def test_a_peak_per_sample(metric, shape):
    peak = torch.arange(1.0, shape[0] + 1)
    x = (torch.rand(shape).movedim(0, -1) * peak).movedim(-1, 0)
    wanted = torch.stack([metric(0.9 * y, y, peak=float(top)) for y, top in zip(x, peak)])
    assert_close(metric(0.9 * x, x, peak=peak), wanted)
    assert_close(metric(0.9 * x, x, peak=peak.view(-1, *[1] * (x.ndim - 1))), wanted)
    with pytest.raises(ValueError, match="peak"):
        metric(x, x, peak=torch.ones(5))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_integer_colour_pictures_score_as_in_scikit_image(dtype):
    x = torch.stack([photograph(32).rot90(k) for k in range(3)], -1)
    u, x = ((y.clamp(0, 1).numpy() * np.iinfo(dtype).max).astype(dtype) for y in (x**1.2, x))
    assert float(torchtv.psnr(u, x, channel_axis=-1)) == pytest.approx(
        peak_signal_noise_ratio(x, u), abs=1e-3
    )
    assert float(torchtv.ssim(u, x, channel_axis=-1)) == pytest.approx(
        structural_similarity(x, u, channel_axis=-1, **WANG), abs=1e-4
    )


def test_fastmri_scores_of_a_volume():
    x = 1e-4 * torch.stack([photograph(32) / k for k in (1, 2, 3)])
    u = x + 5e-6 * torch.randn_like(x, dtype=torch.complex64)
    pair, top = (x.double().numpy(), u.abs().double().numpy()), float(x.max())
    psnr, ssim = (
        float(metric(u, x, convention="fastmri", channel_axis=0))
        for metric in (torchtv.psnr, torchtv.ssim)
    )
    assert psnr == pytest.approx(peak_signal_noise_ratio(*pair, data_range=top), abs=1e-3)
    slices = [structural_similarity(a, b, data_range=top) for a, b in zip(*pair)]
    assert ssim == pytest.approx(np.mean(slices), abs=1e-5)
