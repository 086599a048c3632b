"""Image files to arrays."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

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
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")  # none starts another program


@contextmanager
def opened(content: bytes, source: object) -> Iterator[Image.Image]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(io.BytesIO(content), formats=_FORMATS) as image:
                yield image
    except Image.UnidentifiedImageError as error:
        raise UserError(f"{source} is corrupt, or is not an image") from error
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Warning) as error:
        raise UserError(f"{source} is corrupt or too large: {error}") from error


def decode_image(content: bytes, source: object, side: int | None, grey: bool) -> NDArray[np.uint8]:
    """(H, W, 1 or 3), upright, on white where transparent, and cropped to `side` if given."""
    with opened(content, source) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):  # 16 bits, which convert() would clip
            image = Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8))
        if image.has_transparency_data:
            image = Image.alpha_composite(
                Image.new("RGBA", image.size, "white"), image.convert("RGBA")
            )
        image = image.convert("L" if grey else "RGB")
        if side is not None and image.size != (side, side):
            image = ImageOps.fit(image, (side, side))
        return np.asarray(image).reshape(image.height, image.width, -1)
