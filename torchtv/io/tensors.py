"""Pictures as plain tensors, for users."""

from torch import Tensor

from torchtv.common.files import PathLike
from torchtv.common.tensors import as_float
from torchtv.io import images


def read_image(path: PathLike, *, grey: bool = False) -> Tensor:
    """A PNG, JPEG or TIFF as `(H, W)`, or `(3, H, W)` in colour, after any pages.

    Integers are scaled to [0, 1], floats are kept, and transparency is laid over white.

    >>> torchtv.io.write_image("phantom.png", torchtv.phantom(32))
    >>> torchtv.io.read_image("phantom.png").shape
    torch.Size([32, 32])
    """
    picture = images.read_image(path)
    return picture.grey() if grey else picture.pixels


def write_image(path: PathLike, u: Tensor, *, colour: bool | None = None) -> None:
    """Write `(..., H, W)` as `.png`, `.tif` or `.npy`, whole or not at all.

    TIFF and `.npy` keep the true values. A PNG shows 0 to 1, and warns if it must be stretched.
    Only `.npy` keeps a phase. `(..., 3, H, W)` is taken for colour, unless `colour=False`.

    >>> torchtv.io.write_image("colour.tif", torch.rand(3, 8, 8))
    """
    u, is_array = as_float(u, "u"), str(path).lower().endswith(".npy")
    u = u.abs() if u.is_complex() and not is_array else u
    if u.ndim < 2 or (colour and u.ndim < 3):
        raise ValueError(f"u must have shape (..., H, W), after any colours; got {tuple(u.shape)}")
    u = u.reshape(u.shape[-2:]) if u.shape[:-2].numel() == 1 and not is_array else u
    colour = u.shape[-3:-2] == (3,) if colour is None else colour
    images.write_image(path, images.Picture(u, colour), channel_axis=-3)
