"""Image files to arrays."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from alsh.experiments.data.deep_images import check_single_page, describe_tiff, to_eight_bits
from alsh.experiments.errors import UserError

SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".ppm",
    ".pgm",
)
UNREAD_SUFFIXES = (".heic", ".heif", ".avif", ".jxl", ".dng", ".cr2", ".cr3", ".nef", ".arw")
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # none starts another program
_DAMAGE = (OSError, ValueError, TypeError, SyntaxError, Image.DecompressionBombError, Warning)


@contextmanager
def opened(content: bytes, source: object) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(io.BytesIO(content), formats=_FORMATS) as image:
                check_single_page(image, source)
                yield image
    except Image.UnidentifiedImageError as error:
        if form := describe_tiff(content):
            raise UserError(
                f"{source} is {form}, which cannot be read. Save it as grey or RGB of 8 or 16 bits."
            ) from error
        raise UserError(
            f"{source} is corrupt, or is not an image in one of {', '.join(_FORMATS)}"
        ) from error
    except _DAMAGE as error:
        raise UserError(f"{source} is corrupt or too large: {error}") from error


def decode_image(content: bytes, source: object, side: int | None, grey: bool) -> NDArray[np.uint8]:
    with opened(content, source) as stored:
        return as_array(stored, source, side, grey)


def as_array(
    stored: Image.Image, source: object, side: int | None, grey: bool
) -> NDArray[np.uint8]:
    """(H, W, 1 or 3), upright, on white where transparent, and cropped to `side` if given."""
    image = ImageOps.exif_transpose(stored)
    if image.mode.startswith(("I", "F")):
        image = to_eight_bits(image, stored, source)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("L" if grey else "RGB")
    if side is not None and image.size != (side, side):
        image = ImageOps.fit(image, (side, side))
    return np.asarray(image).reshape(image.height, image.width, -1)
