"""PNG, JPEG and TIFF images, and `.npy` results."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import ExifTags, Image, ImageSequence
from torch import Tensor

from torchtv.common.files import FileError, PathLike, reading, writing
from torchtv.common.memory import check_bytes, check_pixels
from torchtv.io.tiff import Stack, whole_tiff

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
OUTPUT_SUFFIXES = (".png", ".tif", ".tiff", ".npy")
_WORKING_BYTES = 14  # per sample: as stored, and three arrays of float32 on the way
_CCITT = (2, 3, 4)  # the fax compressions
_MASK_LEVELS = 4  # more come from smoothing or from an earlier JPEG
#: What a PNG may clip, since it is no part of the picture: a ripple anywhere, and in a few pixels
#: the overshoot of a sharpened edge, which is 9% of its height, twice over at a corner.
_RIPPLE, _RIPPLED_SHARE, _OVERSHOOT = 0.05, 0.01, 0.2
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
    (pixels, colour), alpha = read_layers(path)
    if alpha is not None:
        alpha = alpha.unsqueeze(-3) if colour else alpha
        pixels = pixels * alpha + (1 - alpha)
    return Picture(pixels, colour)


def read_layers(path: PathLike) -> tuple[Picture, Tensor | None]:
    """The colours, and the alpha channel if there is one."""
    with reading(path, "a PNG, JPEG or TIFF image") as path:
        with path.open("rb") as file:
            is_tiff = file.read(2) in (b"II", b"MM")
        pages = _tiff_pages(path) if is_tiff else _pillow_pages(path)
        if not pages or len({page.shape for page in pages}) > 1:
            raise FileError(path, "must hold pages of one size and kind; save them apart")
        pixels = torch.from_numpy(np.stack(pages)).movedim(-1, 1)
        if not pixels.isfinite().all():
            raise FileError(path, "holds NaN or infinite pixels; replace them")
    alpha = None
    if pixels.shape[1] in (2, 4):
        pixels, alpha = pixels[:, :-1], pixels[:, -1].squeeze(0)
    colour = pixels.shape[1] == 3 and not (pixels == pixels[:, :1]).all()
    pixels = pixels if colour else pixels[:, 0]
    return Picture(pixels.squeeze(0).contiguous(), colour), alpha


def _pillow_pages(path: Path) -> list[np.ndarray]:
    quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with quiet, Image.open(path) as image:
        # The further frames of a phone's JPEG are previews or depth maps, not pages.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_pixels((count, image.height, image.width), "its header")
        check_bytes(
            count * image.height * image.width * len(image.getbands()) * _WORKING_BYTES,
            "reading it",
        )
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
    with whole_tiff(path) as tiff:
        pages = [page for page in (frame.aspage() for frame in tiff.pages) if not page.is_reduced]
        first, series = pages[0], tiff.series[0]
        if first.compression in _CCITT:  # only recent imagecodecs decode these
            return _pillow_pages(path)
        # ImageJ lists only the first page of a large stack, and a volume may be one page.
        whole = len(pages) == 1 and series.size > first.size
        count = series.size // first.size if whole else len(pages)
        check_pixels((count * first.imagedepth, first.imagelength, first.imagewidth), "its header")
        check_pixels((first.size // 4,), "its header")
        check_bytes(count * first.size * _WORKING_BYTES, "reading it")
        if whole:
            arrays = [(first, array) for array in series.asarray().reshape(-1, *first.shape)]
        else:
            arrays = [(page, page.asarray()) for page in pages]
        return [plane for page, array in arrays for plane in _tiff_planes(path, page, array)]


def _tiff_planes(path: Path, page: Any, pixels: np.ndarray) -> list[np.ndarray]:
    kind = page.photometric.name
    known = kind in ("MINISBLACK", "MINISWHITE", "PALETTE", "RGB", "SEPARATED")
    if not known and not (kind == "YCBCR" and page.compression.name == "JPEG"):
        raise FileError(path, f"has the colour space {kind}; save it as grey or RGB")
    pixels = (
        np.moveaxis(pixels, page.axes.index("S"), -1) if "S" in page.axes else pixels[..., None]
    )
    alphas = [sample.name for sample in map(tifffile.EXTRASAMPLE, page.extrasamples)]
    count = pixels.shape[-1] - len(alphas)
    if alphas not in ([], ["ASSOCALPHA"], ["UNASSALPHA"]) or (kind == "SEPARATED" and count != 4):
        raise FileError(path, "has channels other than grey, RGB and alpha; save them as pages")
    colours, alpha = (
        _unit_range(path, page, x) for x in (pixels[..., :count], pixels[..., count:])
    )
    if kind == "PALETTE":
        palette = page.colormap.T
        palette = palette.astype(np.uint8 if palette.max() < 256 else np.uint16)
        colours = _scaled(palette)[pixels[..., 0].astype(int)]
    elif kind == "SEPARATED":
        colours = (1 - colours[..., :3]) * (1 - colours[..., 3:])
    elif kind == "MINISWHITE" and pixels.dtype.kind in "biu":  # floats have no white to count from
        colours = 1 - colours
    pixels = np.concatenate([colours, alpha], -1)
    upright = page.tags.valueof("Orientation", 1), alphas == ["ASSOCALPHA"]
    return [_finish(plane, *upright) for plane in pixels.reshape(-1, *pixels.shape[-3:])]


def _unit_range(path: Path, page: Any, pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind == "u" and page.bitspersample < 8 * pixels.itemsize:
        return pixels.astype(np.float32) / (2**page.bitspersample - 1)
    if pixels.dtype.kind in "iu" and pixels.itemsize > 2 and pixels.size:
        white, top = np.iinfo(pixels.dtype).max, int(pixels.max())
        if 0 < top < white >> 7:
            warnings.warn(
                f"{path}: its {8 * pixels.itemsize}-bit integers reach only {top} and are divided "
                f"by {white}, so the values reach {top / white:.2g}; save it as 16-bit or as "
                "floats to keep the scale",
                stacklevel=2,
            )
    return _scaled(pixels)


def read_mask_picture(path: Path) -> Tensor:
    """True where a picture of a mask is light, whatever its colours or its compression."""
    picture = read_image(path)
    grey = picture.grey()
    if path.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.bitspersample == 1:
                return grey == 0  # array libraries store True as 1 under this tag
    low, high = grey.min(), grey.max()
    lossless = path.suffix.lower() not in (".jpg", ".jpeg") and not picture.colour
    few_levels = len(grey.unique()) <= _MASK_LEVELS
    return (
        grey != 0
        if low == high or (lossless and low == 0 and few_levels)
        else grey > (low + high) / 2
    )


def _scaled(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype.kind in "iu":
        return pixels.astype(np.float32) / np.float32(np.iinfo(pixels.dtype).max)
    return pixels.astype(np.result_type(pixels.dtype, np.float32))


def _finish(pixels: np.ndarray, orientation: int, premultiplied: bool = False) -> np.ndarray:
    """One upright page of floats, `(H, W, channels)`."""
    pixels = np.atleast_3d(_scaled(pixels))
    if premultiplied:
        colours, alpha = pixels[..., :-1], pixels[..., -1:]
        pixels = np.concatenate([colours / np.where(alpha > 0, alpha, 1), alpha], -1)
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


def write_image(
    path: PathLike,
    picture: Picture,
    *,
    into: AbstractContextManager[Path] | None = None,
    alpha: Tensor | None = None,
    deep: bool = False,
    is_scaled: bool = False,
    channel_axis: int = -1,
    stack: Stack | None = None,
) -> None:
    """TIFF and `.npy` keep the true values; a PNG is a view of 8 bits, or 16 if `deep`.

    Colour goes last, or on the `channel_axis` of a `.npy`. `into` stands in for `writing`.
    """
    path, pixels = Path(path), picture.pixels.detach()
    check_output(path, pages=pixels.ndim > 2 + picture.colour)
    suffix = path.suffix.lower()
    if picture.colour and suffix != ".npy" and pixels.shape[-3] != 3:
        raise FileError(path, f"holds three colours, not {pixels.shape[-3]}; write a .npy")
    pixels = (
        pixels.movedim(-3, channel_axis if suffix == ".npy" else -1) if picture.colour else pixels
    )
    array = pixels.contiguous().numpy(force=True)
    array = _view(path, array, deep) if suffix == ".png" and not is_scaled else array
    if alpha is not None:
        parts = [array if picture.colour else array[..., None], alpha.numpy()[..., None]]
        array = np.concatenate(parts, -1)
    with into or writing(path) as temporary, temporary.open("wb") as file:
        if suffix == ".npy":
            np.save(file, array, allow_pickle=False)
        elif suffix == ".png":
            kind = np.uint16 if deep else np.uint8
            file.write(imagecodecs.png_encode((array * np.iinfo(kind).max).round().astype(kind)))
        else:
            extras: Any = None if alpha is None else ["unassalpha"]
            colours = "rgb" if picture.colour else "minisblack"
            array = (
                array.reshape(*stack.shape, *array.shape[bool(stack.shape) :]) if stack else array
            )
            axes = stack.options(array, picture.colour) if stack else {}
            tifffile.imwrite(file, array, photometric=colours, extrasamples=extras, **axes)


def _view(path: Path, array: np.ndarray, deep: bool) -> np.ndarray:
    array = np.abs(array) if np.iscomplexobj(array) else array
    low, high = float(array.min()), float(array.max())
    excess = np.maximum(array - 1, -array)
    clips = excess.max() > _OVERSHOOT or (excess > _RIPPLE).mean() > _RIPPLED_SHARE
    if high > low and (clips or high <= (1e-4 if deep else 0.02)):
        warnings.warn(
            f"{path}: the values span {low:.3g} to {high:.3g}, not 0 to 1, so the PNG is stretched "
            "to that range; .tif and .npy keep the true values",
            stacklevel=3,
        )
        array = (array - low) / (high - low)
    return array.clip(0, 1)


class GreyImages(Sequence[Tensor]):
    """Image files that are read when asked for, so that a folder need not fit in memory."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        pixels = read_image(self.paths[index]).grey().float()
        return pixels if pixels.ndim == 2 else pixels[0]
