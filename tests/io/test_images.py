import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from torch.testing import assert_close

from torchtv.io.images import Picture, read_image, write_image

RGB = np.random.default_rng(0).integers(0, 256, (5, 7, 3), dtype=np.uint8)
GREY = RGB[..., 0]
DEEP = RGB.astype(np.uint16) * 255 + 3


def check(path, expected, atol=1e-6):
    picture = read_image(path)
    pixels = picture.pixels.movedim(-3, -1) if picture.colour else picture.pixels
    assert_close(pixels.numpy(), expected, check_dtype=False, atol=atol, rtol=0)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["L", "RGB", "P", "1"])
def test_modes(tmp_path, suffix, mode):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / f"a.{suffix}", compression="tiff_lzw")
    check(
        tmp_path / f"a.{suffix}",
        np.array(image.convert("L" if mode in "L1" else "RGB")) / 255,
        4e-3,
    )


@pytest.mark.parametrize("pixels", [DEEP, DEEP[..., 0]], ids=["colour", "grey"])
def test_sixteen_bits(tmp_path, pixels):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    for name in ("a.png", "a.tif"):
        check(tmp_path / name, pixels / 65535)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_alpha_is_laid_over_white(tmp_path, suffix):
    alpha = GREY[..., None]
    Image.fromarray(np.concatenate([RGB, alpha], -1)).save(tmp_path / f"a.{suffix}")
    check(tmp_path / f"a.{suffix}", RGB / 255 * (alpha / 255) + 1 - alpha / 255)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(tmp_path / "a.JPG", exif=exif)
    with Image.open(tmp_path / "a.JPG") as image:
        stored, upright = np.array(image), np.array(ImageOps.exif_transpose(image))
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(274, "H", 1, orientation)])
    for name in ("a.JPG", "a.tif"):
        check(tmp_path / name, upright / 255)


def test_planar_and_inverted_tiff(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
    )
    check(tmp_path / "a.tif", RGB / 255)
    tifffile.imwrite(tmp_path / "a.tif", GREY, photometric="miniswhite")
    check(tmp_path / "a.tif", 1 - GREY / 255)


@pytest.mark.parametrize(
    ("shape", "colour"),
    [((1, 7), False), ((3, 5, 7), False), ((3, 5, 7), True), ((2, 3, 5, 7), True)],
)
def test_tiff_and_npy_keep_true_values(tmp_path, shape, colour):
    picture = Picture(1e5 * torch.randn(shape), colour)
    for name in ("a.tif", "a.npy"):
        write_image(tmp_path / name, picture)
    assert_close(read_image(tmp_path / "a.tif").pixels, picture.pixels, atol=0, rtol=0)
    assert (np.load(tmp_path / "a.npy") == tifffile.imread(tmp_path / "a.tif")).all()


def test_png_says_when_it_stretches_and_refuses_stacks(tmp_path):
    with pytest.warns(UserWarning, match="stretched"):
        write_image(tmp_path / "a.png", Picture(torch.tensor([[0.0, 200, 1000]]), False))
    check(tmp_path / "a.png", np.array([[0, 0.2, 1]]))
    with pytest.raises(ValueError, match="several"):
        write_image(tmp_path / "a.png", Picture(torch.rand(2, 4, 4), False))


def test_a_huge_header_is_refused(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 90_000, 90_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ValueError, match="limit"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "metadata": {"axes": "ZYX"}, "truncate": True},
        {"metadata": None},
        {"truncate": True},
        {"compression": "zlib"},
        {"bigtiff": True, "tile": (16, 16)},
        {"ome": True},
    ],
)
def test_a_stack_that_was_cut_short_loses_no_page(tmp_path, options):
    stack, path = (
        np.random.default_rng(0).integers(0, 255, (5, 20, 24), np.uint8),
        tmp_path / "a.tif",
    )
    tifffile.imwrite(path, stack, photometric="minisblack", **options)
    check(path, stack / 255)
    whole, refusals = path.read_bytes(), 0
    for size in range(9, len(whole), 37):
        path.write_bytes(whole[:size])
        try:
            check(path, stack / 255)  # only a remark after the last page may be lost
        except ValueError:
            refusals += 1
    assert refusals > 50
