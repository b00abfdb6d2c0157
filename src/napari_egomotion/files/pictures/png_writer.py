"""Writing PNG a band at a time. The picture libraries need all of it in memory."""

import struct
import zlib
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np

from napari_egomotion.files.export import Export
from napari_egomotion.files.video.video_pixels import as_bytes, check_limits
from napari_egomotion.stacks.computing import computed

_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_FILTER_SUB = 1
_ROWS_AT_ONCE = 64
_PER_METRE = {"nm": 1e9, "um": 1e6, "mm": 1e3, "m": 1.0}


def write_png(scratch: Path, export: Export, *, limits: tuple[float, float] | None) -> None:
    export = replace(export, levels=export.levels[:1])
    if export.shape("TZC") != (1, 1, 1):
        raise export.refusal(
            f"a PNG file holds one grey or colour picture, and this is {export.axes} "
            f"{export.levels[0].shape}. Choose one plane, or write a TIFF file."
        )
    if limits is not None:
        limits = check_limits(limits)
    elif export.dtype == bool:
        limits = (0, 1)
    elif export.dtype.name not in ("uint8", "uint16"):
        raise export.refusal(
            f"a PNG file cannot hold {export.dtype} values. Write a TIFF file, or give limits "
            "for black and white."
        )
    rows, columns, samples = export.shape("YXS")
    coverage = _coverage_with_gaps(export)
    if coverage is not None and samples != 4:
        samples += 1
    depth = 1 if limits else export.dtype.itemsize
    with scratch.open("wb") as file:

        def chunk(kind: bytes, content: bytes) -> None:
            check = zlib.crc32(content, zlib.crc32(kind))
            file.write(struct.pack(">I", len(content)) + kind + content + struct.pack(">I", check))

        file.write(b"\x89PNG\r\n\x1a\n")
        chunk(b"IHDR", struct.pack(">IIBB3x", columns, rows, 8 * depth, _COLOUR_TYPES[samples]))
        if density := _density(export):
            chunk(b"pHYs", density)
        packer, step = zlib.compressobj(3), samples * depth
        for _, first, band in export.pieces("YXS" if "S" in export.axes else "YX"):
            shown = None if coverage is None else np.asarray(coverage[first:][: len(band)] > 0)
            for top in range(0, len(band), _ROWS_AT_ONCE):
                part = band[top : top + _ROWS_AT_ONCE]
                part = as_bytes(part, limits) if limits else part
                if shown is not None:
                    part = _with_alpha(part, shown[top : top + _ROWS_AT_ONCE])
                part = np.ascontiguousarray(part, f">u{depth}")
                raw = part.reshape(len(part), -1).view(np.uint8)
                lead = np.full((len(raw), 1), _FILTER_SUB, np.uint8)
                lines = np.hstack([lead, raw[:, :step], raw[:, step:] - raw[:, :-step]])
                if packed := packer.compress(lines.tobytes()):
                    chunk(b"IDAT", packed)
        chunk(b"IDAT", packer.flush())
        chunk(b"IEND", b"")


def _coverage_with_gaps(export: Export) -> da.Array | None:
    """A mosaic's coverage, unless the frames fill it and it needs no transparency."""
    coverage = export.coverage
    if coverage is None or coverage.shape != export.shape("YX") or computed(coverage.all()):
        return None
    return coverage


def _with_alpha(pixels: np.ndarray, shown: np.ndarray) -> np.ndarray:
    pixels = np.atleast_3d(pixels)
    opacity = pixels[..., 3] if pixels.shape[2] == 4 else np.iinfo(pixels.dtype).max
    return np.dstack([pixels[..., :3], np.where(shown, opacity, 0).astype(pixels.dtype)])


def _density(export: Export) -> bytes | None:
    """Whole pixels a metre where those are exact enough, or else only the pixels' proportions."""
    if not export.pixel_size:
        return None
    height, width = export.pixel_size
    x, y = (round(_PER_METRE.get(export.unit or "", 0) / step) for step in (width, height))
    if min(x, y) >= 1000 and max(x, y) < 2**31:
        return struct.pack(">IIB", x, y, 1)
    x, y = (round(1e6 * step / (height + width)) for step in (height, width))
    return struct.pack(">IIB", x, y, 0)
