"""A CZI's subblocks one by one. pylibCZIrw lays them over each other, which hides the overlaps."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: In bytes: where the file's header gives the place of its directory, and where its entries begin.
_DIRECTORY_AT, _ENTRIES_AT = 84, 160
_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6


class Subblock(NamedTuple):
    offset: int
    compression: int
    #: The length of its entry, which its segment repeats.
    entry: int


def subblocks(path: Path) -> list[Subblock]:
    """In the directory's order, by which the library numbers them."""
    with path.open("rb") as file:
        file.seek(_DIRECTORY_AT)
        (start,) = struct.unpack("<q", file.read(8))
        file.seek(start)
        (count,) = struct.unpack_from("<i", file.read(_ENTRIES_AT), 32)
        found = []
        for _ in range(count):
            offset, compression, dimensions = struct.unpack("<6xq4xi6xi", file.read(32))
            found.append(Subblock(offset, compression, 32 + 20 * dimensions))
            file.seek(20 * dimensions, 1)
    return found


def read_subblock(path: Path, block: Subblock, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Colour comes as red, green and blue."""
    import imagecodecs

    with path.open("rb") as file:
        file.seek(block.offset)
        metadata, size = struct.unpack("<32xi4xq", file.read(48))
        file.seek(block.offset + 32 + max(256, 16 + block.entry) + metadata)
        data = file.read(min(size, path.stat().st_size))
    if block.compression in (_JPEG, _JPEG_XR):
        decode = (
            imagecodecs.jpeg_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        )
        return np.asarray(decode(data)).reshape(shape)
    is_split = False
    if block.compression == _ZSTD_WITH_HEADER:
        is_split, data = data[0] == 3 and bool(data[2] & 1), data[data[0] :]
    if block.compression in (_ZSTD, _ZSTD_WITH_HEADER):
        data = bytes(imagecodecs.zstd_decode(data))
    elif block.compression == _LZW:
        data = bytes(imagecodecs.lzw_decode(data))
    elif block.compression != _RAW:
        raise ValueError(f"its tiles have the unknown compression {block.compression}")
    if is_split and dtype == "u2":  # All low bytes come first.
        data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    pixels = np.frombuffer(data, f"<{dtype}", int(np.prod(shape))).reshape(shape)
    return pixels[..., ::-1] if len(shape) == 3 else pixels
