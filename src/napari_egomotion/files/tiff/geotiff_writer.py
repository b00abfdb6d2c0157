"""Writing a map as a GeoTIFF: tiled, with overviews and a mask, as GDAL lays them out."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.files.export import TILE, Export

_PIXEL_SCALE, _TIE_POINT, _GEO_KEYS = 33550, 33922, 34735
_MODEL_TYPE, _RASTER_TYPE, _PROJECTED_CRS, _LINEAR_UNITS = 1024, 1025, 3072, 3076
_PROJECTED, _PIXEL_IS_AREA, _METRE = 1, 1, 9001
_REDUCED, _MASK = 1, 4
_CLASSIC_TIFF_BYTES = 2**31


def write_geotiff(scratch: Path, export: Export, dtype: np.dtype) -> None:
    """Channels become bands. Each level is followed by its mask."""
    import tifffile

    depth, channels, samples = export.shape("ZCS")
    if depth > 1 or min(channels, samples) > 1:
        raise export.refusal(
            f"a GeoTIFF holds one picture in colour or with channels, and this is {export.axes}. "
            "End the name with .ome.tif or .zarr, which keep the scale but not the position."
        )
    order = "CYX" if channels > 1 else "YXS" if samples > 1 else "YX"
    shared: dict[str, Any] = {"tile": (TILE, TILE), "compression": "zlib", "metadata": None}
    shared |= {"compressionargs": {"level": 1}, "buffersize": 32 * 2**20}
    large = math.prod(export.shape(order)) * dtype.itemsize > _CLASSIC_TIFF_BYTES
    shown = _packed_coverage(export)
    with tifffile.TiffWriter(scratch, bigtiff=large) as writer:
        for level in range(len(export.levels)):
            kind, shape = _REDUCED if level else 0, export.shape("YX", level)
            writer.write(
                export.segments(order, level, dtype),
                shape=export.shape(order, level),
                dtype=dtype,
                photometric="rgb" if samples > 1 else "minisblack",
                planarconfig="separate" if channels > 1 else None,
                predictor=dtype.kind != "f",
                subfiletype=kind,
                extratags=[] if level or not export.georeference else _geo_tags(export),
                **shared,
            )
            writer.write(
                _tiles(_mask_bands(shown, export.shape("YX"), shape)),
                shape=shape,
                dtype=bool,
                photometric="mask",
                subfiletype=kind | _MASK,
                **shared,
            )


def _geo_tags(export: Export) -> list[tuple]:
    assert export.georeference is not None
    epsg, metres, (easting, northing) = export.georeference
    keys = {
        _MODEL_TYPE: _PROJECTED,
        _RASTER_TYPE: _PIXEL_IS_AREA,
        _PROJECTED_CRS: epsg,
        _LINEAR_UNITS: _METRE,
    }
    directory = [1, 1, 0, len(keys), *(x for key in keys for x in (key, 0, 1, keys[key]))]
    # GeoTIFF ties the first pixel's outer corner.
    corner = (0, 0, 0, easting - metres / 2, northing + metres / 2, 0)
    return [
        (_PIXEL_SCALE, "d", 3, (metres, metres, 0), True),
        (_TIE_POINT, "d", 6, corner, True),
        (_GEO_KEYS, "H", len(directory), directory, True),
    ]


def _packed_coverage(export: Export) -> np.ndarray:
    """A bit for each pixel, set where a frame shows it. All the levels' masks are taken from it."""
    rows, columns = export.shape("YX")
    packed = np.empty((rows, -(-columns // 8)), np.uint8)
    for top in range(0, rows, 2 * TILE):
        export.advance(0)
        band = slice(top, top + 2 * TILE)
        packed[band] = np.packbits(np.asarray(export.coverage[band] > 0), axis=1)
    return packed


def _mask_bands(
    packed: np.ndarray, full: tuple[int, ...], shape: tuple[int, ...]
) -> Iterator[np.ndarray]:
    rows, columns = (
        ((np.arange(n) + 0.5) * whole / n).astype(int) for whole, n in zip(full, shape, strict=True)
    )
    for top in range(0, len(rows), TILE):
        bits = packed[rows[top : top + TILE]][:, columns // 8]
        yield bits & (128 >> columns % 8).astype(np.uint8) > 0


def _tiles(bands: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    return (band[:, x : x + TILE] for band in bands for x in range(0, band.shape[1], TILE))
