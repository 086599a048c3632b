import io
import struct

import numpy as np
import pytest
from PIL import Image

from alsh.experiments.data import deep_images
from alsh.experiments.data.decoding import decode_image
from alsh.experiments.errors import UserError

LEVELS = np.arange(256).reshape(16, 16)


def tiff(values, bits=None, photometric=None):
    """Written from the specification, in the array's byte order, so Pillow is not its own judge."""
    order = ">" if values.dtype.byteorder == ">" else "<"
    height, width, channels = np.atleast_3d(values).shape
    pixels = values.tobytes()
    if bits:
        packed = "".join(f"{value:0{bits}b}" for value in values.ravel())
        pixels = int(packed, 2).to_bytes(len(packed) // 8)
    tags = {
        256: width,
        257: height,
        258: bits or 8 * values.itemsize,
        262: (2 if channels == 3 else 1) if photometric is None else photometric,
        273: 8,
        277: channels,
        279: len(pixels),
        339: "uif".index(values.dtype.kind) + 1,
    }
    head = (b"MM" if order == ">" else b"II") + struct.pack(f"{order}HI", 42, 8 + len(pixels))
    fields = b"".join(struct.pack(f"{order}HHIH2x", tag, 3, 1, v) for tag, v in tags.items())
    return head + pixels + struct.pack(f"{order}H", len(tags)) + fields + bytes(4)


def pages(*images):
    file = io.BytesIO()
    images[0].save(file, "tiff", save_all=True, append_images=images[1:])
    return file.getvalue()


def with_preview():
    preview = Image.new("L", (4, 4))
    preview.encoderinfo = {"tiffinfo": {254: 1}}
    return pages(Image.fromarray(LEVELS.astype("u1")), preview)


READABLE = {
    "16 bits": tiff((LEVELS * 257).astype("<u2")),
    "16 bits, big-endian": tiff((LEVELS * 257).astype(">u2")),
    "16 bits, white is zero": tiff(((255 - LEVELS) * 257).astype("<u2"), photometric=0),
    "16-bit RGB": tiff(np.dstack([LEVELS * 257] * 3).astype("<u2")),
    "12 bits": tiff((LEVELS * 16).astype("<u2"), bits=12),
    "floats to 1": tiff((LEVELS / 255).astype("<f4")),
    "floats to 1, big-endian": tiff((LEVELS / 255).astype(">f4")),
    "floats to 255": tiff(LEVELS.astype("<f4")),
    "a page and its preview": with_preview(),
}
REFUSED = {
    "float pixels from 0 to 25500": tiff((LEVELS * 100).astype("<f4")),
    "float pixels from -1 to": tiff((LEVELS / 128 - 1).astype("<f4")),
    "float pixels from nan": tiff(np.where(LEVELS, 0.5, np.nan).astype("<f4")),
    "from -1000 to -745, outside": tiff((LEVELS - 1000).astype("<i2")),
    "outside 0 to 65535": tiff((LEVELS * 2**20).astype("<i4")),
    "from 0 to 255, which is black": tiff(LEVELS.astype("<u2")),
    "3 channel.* of 32-bit floats": tiff(np.dstack([LEVELS] * 3).astype("<f4")),
    "1 channel.* of 64-bit floats": tiff(LEVELS.astype("<f8")),
    "TIFF of 3 pages": pages(*(Image.new("L", (4, 4)) for _ in range(3))),
    "corrupt": tiff(LEVELS.astype("<u2"))[:100],
}


@pytest.mark.parametrize("form", READABLE)
def test_every_depth_gives_the_same_pixels(form):
    np.testing.assert_array_equal(decode_image(READABLE[form], "a.tif", None, True)[..., 0], LEVELS)


@pytest.mark.parametrize("cause", REFUSED)
def test_what_has_no_one_reading_is_refused_by_its_cause(cause):
    with pytest.raises(UserError, match=f"a.tif .*{cause}"):
        decode_image(REFUSED[cause], "a.tif", None, True)


def test_twelve_bits_in_sixteen_are_pointed_out_once(capsys, monkeypatch):
    monkeypatch.setattr(deep_images, "_named_as_dim", [])
    for _ in range(2):
        assert decode_image(tiff((LEVELS * 16).astype("<u2")), "a.tif", None, True).max() == 15
    assert capsys.readouterr().err.count("from 0 to 4080 of 65535") == 1
