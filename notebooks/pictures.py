"""The notebooks' images, from scikit-image's and Matplotlib's sample data, and their display."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import torch
from IPython.display import display
from matplotlib import cbook
from matplotlib_inline.backend_inline import set_matplotlib_formats
from skimage import color, data, transform

import torchtv

set_matplotlib_formats("jpeg", pil_kwargs={"quality": 85})  # keeps the stored outputs small
plt.rcParams["figure.dpi"] = 90


@functools.cache
def photograph(name, size):
    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image
    return torch.from_numpy(transform.resize(image, (size, size))).float()


def crops(count, size):
    """Random crops of four photographs; "camera" is kept for testing."""
    images = [photograph(name, 256) for name in ("astronaut", "coffee", "chelsea", "coins")]
    corners = torch.randint(256 - size, (count, 2))
    return torch.stack(
        [images[k % 4][i : i + size, j : j + size] for k, (i, j) in enumerate(corners)]
    )


def mri_slice(size):
    with cbook.get_sample_data("s1045.ima.gz") as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return torch.from_numpy(transform.resize(image / image.max(), (size, size))).float()


def show(images, reference=None):
    """Grey images in a row, each with its PSNR against the reference."""
    others = {title: image for title, image in images.items() if image is not reference}
    display(torchtv.plot.compare(others, reference, peak=1, zoom=False, errors=False))
