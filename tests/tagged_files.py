"""Flights and tile scans as files that say where they were taken."""

import flights
import numpy as np
import rasterio
import tifffile
from PIL import Image
from pyproj import Transformer

import napari_egomotion as ego


def write_flight(folder):
    flight = flights.lanes(2, 3, np.random.default_rng(0))
    stack = flight.with_gps()
    folder.mkdir()
    for t, (pixels, place) in enumerate(zip(np.asarray(stack), stack._places, strict=True)):
        latitude, longitude = Transformer.from_crs(32633, 4326).transform(*map(float, place))
        exif = Image.Exif()
        exif[0x8769] = {0xA405: round(flights.FOCAL * np.hypot(36, 24) / np.hypot(*flights.SHAPE))}
        exif[0x8825] = {1: "N", 2: _sexagesimal(latitude), 3: "E", 4: _sexagesimal(longitude)}
        Image.fromarray(pixels).save(folder / f"{t}.jpg", quality=95, exif=exif.tobytes())
    return flight


def _sexagesimal(angle):
    minutes, seconds = divmod(angle * 3600, 60)
    return minutes // 60, minutes % 60, seconds


def map_error(path, flight):
    """How far a GeoTIFF shows the ground from its true place, in metres."""
    pixels = np.indices((160, 160)) + 220
    east, north = flights.CORNER[:, None, None] + pixels[::-1] * flights.METRES * [[[1]], [[-1]]]
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32633
        at = ~file.transform
        shown = file.read(1)[(at.e * north + at.f).astype(int), (at.a * east + at.c).astype(int)]
    pair = ego.estimate_pair(flight.ground[tuple(pixels)], shown, model="translation")
    assert pair.usable
    return np.hypot(*pair.matrix[:2, 2]) * flights.METRES


def write_tiles(path):
    """One OME-TIFF with a series for each tile. Returns the ground, and the tiles' (x, y)."""
    rng = np.random.default_rng(0)
    ground = flights.ground_of(420, rng)
    tiles, corners = flights.tile_scan(ground, 2, rng)
    with tifffile.TiffWriter(path, ome=True) as file:
        for tile, (x, y) in zip(tiles, corners.round(-1) / 2, strict=True):
            plane = {"PositionX": [x], "PositionY": [y]}
            file.write(tile, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "Plane": plane})
    return ground, corners
