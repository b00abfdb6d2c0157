"""Pictures whose values Pillow would rescale, or cut to 8 bits."""

import re
import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([2356])%b(\d+)%b(\d+)%b(\d+)(?:#[^\r\n]*)?\s" % ((_GAP,) * 3))
_NETPBM_HEADER_BYTES = 2**16
_PNG_SAMPLES = {2: 3, 4: 2, 6: 4}
_CODESTREAM = b"\xff\x4f\xff\x51"


class Counts(NamedTuple):
    """How a file stores its values. `samples` includes alpha, and `white` is the highest value."""

    kind: str
    dtype: np.dtype
    samples: int
    white: int


def stored_counts(path: Path, kind: str, mode: str) -> Counts | None:
    """None if Pillow, which gave `kind` and `mode`, reads the values as they are."""
    if kind not in ("PNG", "PPM", "JPEG2000") or mode in ("P", "PA"):
        return None
    with path.open("rb") as file:
        if kind == "JPEG2000":
            return _jpeg2000_counts(file)
        if kind == "PNG":
            depth, colour_type = file.read(26)[24:]
            samples = _PNG_SAMPLES.get(colour_type, 1)
            return Counts(kind, np.dtype("u2"), samples, 2**16 - 1) if depth == 16 else None
        header = _NETPBM.match(file.read(_NETPBM_HEADER_BYTES))
    if header is None or (white := int(header[4])) == 255:
        return None
    return Counts(kind, np.min_scalar_type(white), 3 if header[1] in b"36" else 1, white)


def read_counts(path: Path, counts: Counts) -> np.ndarray:
    """Return (rows, columns, samples)."""
    import imagecodecs

    content = path.read_bytes()
    if counts.kind == "PPM":
        return _read_netpbm(content, counts)
    if counts.kind == "PNG":
        return np.atleast_3d(imagecodecs.png_decode(content))[..., : counts.samples]
    return np.atleast_3d(imagecodecs.jpeg2k_decode(content, planar=False))


def _read_netpbm(content: bytes, counts: Counts) -> np.ndarray:
    header = _NETPBM.match(content)
    if header is None:
        raise ValueError("its header has changed")
    rows, columns = int(header[3]), int(header[2])
    size = rows * columns * counts.samples
    if header[1] in b"56":
        values = np.frombuffer(content, counts.dtype.newbyteorder(">"), size, header.end())
    else:
        words = re.sub(rb"#[^\r\n]*", b"", content[header.end() :]).split()
        values = np.array([int(word) for word in words[:size]])
        if len(values) < size or values.min() < 0 or values.max() > counts.white:
            raise ValueError(f"it does not hold {size} values from 0 to {counts.white}")
    return values.astype(counts.dtype).reshape(rows, columns, counts.samples)


def _jpeg2000_counts(file: BinaryIO) -> Counts | None:
    # Pass over the boxes of a JP2 file, up to the codestream and its table of components.
    start = 0
    while not (box := file.read(16)).startswith(_CODESTREAM):
        length, name, long_length = struct.unpack(">I4sQ", box)
        if name == b"jp2c":
            start += 16 if length == 1 else 8
        elif (length := long_length if length == 1 else length) >= 8:
            start += length
        else:
            raise ValueError("it has no codestream")
        file.seek(start)
    file.seek(start + 40)
    (samples,) = struct.unpack(">H", file.read(2))
    codes = file.read(3 * samples)[::3]
    bits, signed = max(code & 0x7F for code in codes) + 1, max(codes) > 0x7F
    if bits == 8 and not signed:
        return None
    dtype = np.dtype(f"{'i' if signed else 'u'}{1 if bits <= 8 else 2 if bits <= 16 else 4}")
    return Counts("JPEG2000", dtype, samples, 2 ** (bits - signed) - 1)
