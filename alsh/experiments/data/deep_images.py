"""Reads multi-page TIFF files, and images with more than eight bits to a value."""

import io
import struct
import sys
import warnings

import numpy as np
from PIL import Image, ImageSequence, TiffImagePlugin
from PIL.ExifTags import Base as Tag

from alsh.experiments.errors import UserError

_SAVE_AGAIN = "Scale it as you see fit, and save it with 8 bits."
_DIM = 2**12  # below this, as from a 12-bit sensor, 16-bit pixels keep at most 16 levels
_named_as_dim: list[object] = []


def check_single_page(image: Image.Image, source: object) -> None:
    """Previews and a pyramid's smaller levels are not pages."""
    if not isinstance(image, TiffImagePlugin.TiffImageFile) or not image.is_animated:
        return
    kinds = [page.getexif().get(Tag.NewSubfileType, 0) for page in ImageSequence.Iterator(image)]
    pages = [i for i, kind in enumerate(kinds) if not kind & 0b101]  # reduced copies and masks
    if len(pages) > 1:
        raise UserError(f"{source} is a TIFF of {len(pages)} pages. Save each as its own file.")
    image.seek(pages[0] if pages else 0)


def to_eight_bits(image: Image.Image, stored: Image.Image, source: object) -> Image.Image:
    """Grey integers or floats on their whole scale; `convert` would clip them at 255."""
    tags = getattr(stored, "tag_v2", {})
    values = np.asarray(image)
    low, high = values.min(), values.max()
    span = f"{source} has {'float' if image.mode == 'F' else 'integer'} pixels from {low:g} to {high:g}"
    if image.mode == "F":
        white = 1 if high < 1.1 else 255  # resampling overshoots a little
        if not (low >= -0.1 * white and high <= 1.1 * white) or 1.1 <= high < 16:
            raise UserError(f"{span}, and white must be 1 or 255. {_SAVE_AGAIN}")
        values = (values * 255).round() if white == 1 else values
    else:
        bits = min(tags.get(Tag.BitsPerSample, (16,))[0], 16)
        if low < 0 or high >= 2**bits:
            raise UserError(f"{span}, outside 0 to {2**bits - 1}. {_SAVE_AGAIN}")
        values = values >> (bits - 8)
        if high and not values.any():
            raise UserError(f"{span}, which is black where white is {2**bits - 1}. {_SAVE_AGAIN}")
        if bits == 16 and 0 < high < _DIM and not _named_as_dim:
            _named_as_dim.append(source)  # one file stands for a folder of them
            print(f"{span} of 65535, so it is read as very dark. {_SAVE_AGAIN}", file=sys.stderr)
    pixels = values.clip(0, 255).astype(np.uint8)
    white_is_zero = tags.get(Tag.PhotometricInterpretation) == 0  # Pillow inverts only 8 bits
    return Image.fromarray(255 - pixels if white_is_zero else pixels)


def describe_tiff(content: bytes) -> str | None:
    """The pixel form that a TIFF's header declares, for one that Pillow does not know."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tags = TiffImagePlugin.ImageFileDirectory_v2(content[: 16 if content[2] == 43 else 8])
            file = io.BytesIO(content)
            file.seek(tags.next)
            tags.load(file)
        kind = {2: "signed integers", 3: "floats"}.get(tags.get(Tag.SampleFormat, (1,))[0])
        return (
            f"a TIFF with {tags.get(Tag.SamplesPerPixel, 1)} channel(s) of "
            f"{tags[Tag.BitsPerSample][0]}-bit {kind or 'integers'}"
        )
    except (SyntaxError, LookupError, ValueError, OverflowError, struct.error):
        return None
