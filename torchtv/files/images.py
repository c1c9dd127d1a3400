"""PNG, JPEG and TIFF images, and `.npy` results."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import ExifTags, Image, ImageSequence
from torch import Tensor

from torchtv._memory import check_pixels
from torchtv.files.access import FileError, PathLike, reading, writing

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
OUTPUT_SUFFIXES = (".png", ".tif", ".tiff", ".npy")
_LUMA = (0.299, 0.587, 0.114)


class Picture(NamedTuple):
    """`pixels` is `(H, W)`, or `(3, H, W)` in colour, with a leading dimension for pages."""

    pixels: Tensor
    colour: bool

    def grey(self) -> Tensor:
        if not self.colour:
            return self.pixels
        return (self.pixels * self.pixels.new_tensor(_LUMA)[:, None, None]).sum(-3)


def read_image(path: PathLike) -> Picture:
    """Integers are scaled to [0, 1], floats are kept, and transparency is laid over white."""
    with reading(path, "a PNG, JPEG or TIFF image") as path:
        with path.open("rb") as file:
            is_tiff = file.read(2) in (b"II", b"MM")
        pages = _tiff_pages(path) if is_tiff else _pillow_pages(path)
        if not pages or len({page.shape for page in pages}) > 1:
            raise FileError(path, "must hold pages of one size and kind; save them apart")
        pixels = torch.from_numpy(np.stack(pages)).movedim(-1, 1)
        if not pixels.isfinite().all():
            raise FileError(path, "holds NaN or infinite pixels; replace them")
    colour = pixels.shape[1] == 3 and not (pixels == pixels[:, :1]).all()
    pixels = pixels if colour else pixels[:, 0]
    return Picture(pixels.squeeze(0).contiguous(), colour)


def _pillow_pages(path: Path) -> list[np.ndarray]:
    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with quiet, Image.open(path) as image:
        # The further frames of a phone's JPEG are previews or depth maps, not pages.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_pixels((count, image.height, image.width), "its header")
        deep = image.format == "PNG" and ";16" in str(image.tile[0][3]) and "I" not in image.mode
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        if deep:  # Pillow would drop the low byte of 16-bit colour
            return [_finish(imagecodecs.png_decode(path.read_bytes()), orientation)]
        frames = zip(range(count), ImageSequence.Iterator(image))
        return [_finish(_pillow_pixels(frame), orientation) for _, frame in frames]


def _pillow_pixels(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "F" or (image.mode == "L" and not image.has_transparency_data):
        return np.asarray(image)
    return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _tiff_pages(path: Path) -> list[np.ndarray]:
    with tifffile.TiffFile(path) as tiff:
        pages = [page for page in (frame.aspage() for frame in tiff.pages) if not page.is_reduced]
        check_pixels((len(pages), pages[0].imagelength, pages[0].imagewidth), "its header")
        check_pixels((pages[0].size // 4,), "its header")
        return [_tiff_page(path, page) for page in pages]


def _tiff_page(path: Path, page: Any) -> np.ndarray:
    kind, pixels = page.photometric.name, page.asarray()
    if (
        kind not in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB")
        and page.compression.name != "JPEG"
    ):
        raise FileError(path, f"has the colour space {kind}; save it as grey or RGB")
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
    if kind == "PALETTE":
        palette = page.colormap.T
        pixels = palette.astype(np.uint8 if palette.max() < 256 else np.uint16)[pixels.astype(int)]
    elif pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.itemsize:
        pixels = pixels.astype(np.float32) / (2**page.bitspersample - 1)
    if kind == "MINISWHITE":
        pixels = 1 - _scaled(pixels)
    alphas = [sample.name for sample in map(tifffile.EXTRASAMPLE, page.extrasamples)]
    if pixels.ndim > 3 or alphas not in ([], ["ASSOCALPHA"], ["UNASSALPHA"]):
        raise FileError(path, "has channels other than grey, RGB and alpha; save them as pages")
    return _finish(pixels, page.tags.valueof("Orientation", 1), alphas == ["ASSOCALPHA"])


def _scaled(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind in "iu":
        return pixels.astype(np.float32) / np.float32(np.iinfo(pixels.dtype).max)
    return pixels.astype(np.result_type(pixels.dtype, np.float32))


def _finish(pixels: np.ndarray, orientation: int, premultiplied: bool = False) -> np.ndarray:
    """One upright, opaque page of floats, `(H, W, channels)`."""
    pixels = np.atleast_3d(_scaled(pixels))
    if pixels.shape[-1] in (2, 4):
        colours, alpha = pixels[..., :-1], pixels[..., -1:]
        pixels = (colours if premultiplied else colours * alpha) + (1 - alpha)
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
    return np.flip(pixels, flips.get(int(orientation), ()))


def check_output(path: Path, pages: bool = False) -> None:
    suffix = path.suffix.lower()
    if suffix not in OUTPUT_SUFFIXES:
        raise FileError(path, f"the output must end in {', '.join(OUTPUT_SUFFIXES)}")
    if pages and suffix == ".png":
        raise FileError(
            path, "a PNG holds one image but the result has several; write .tif or .npy"
        )


def write_image(path: PathLike, picture: Picture) -> None:
    """TIFF and `.npy` keep the true values; a PNG is an 8-bit view. Colour goes last."""
    path, pixels = Path(path), picture.pixels.detach()
    check_output(path, pages=pixels.ndim > 2 + picture.colour)
    array = (pixels.movedim(-3, -1) if picture.colour else pixels).contiguous().numpy(force=True)
    with writing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, array, allow_pickle=False)
        elif path.suffix.lower() == ".png":
            Image.fromarray(_view(path, array)).save(file, format="PNG")
        else:
            tifffile.imwrite(file, array, photometric="rgb" if picture.colour else "minisblack")


def _view(path: Path, array: np.ndarray) -> np.ndarray:
    array = np.abs(array) if np.iscomplexobj(array) else array
    low, high = float(array.min()), float(array.max())
    if high > low and not (low > -0.5 and 0.02 < high < 1.5):
        warnings.warn(
            f"{path}: the values span {low:.3g} to {high:.3g}, not 0 to 1, so the PNG is stretched "
            "to that range; .tif and .npy keep the true values",
            stacklevel=3,
        )
        array = (array - low) / (high - low)
    return (array.clip(0, 1) * 255).round().astype(np.uint8)


class GreyImages(Sequence[Tensor]):
    """Image files that are read when asked for, so that a folder need not fit in memory."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        pixels = read_image(self.paths[index]).grey().float()
        return pixels if pixels.ndim == 2 else pixels[0]
