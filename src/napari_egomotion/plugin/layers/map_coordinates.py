"""A placed map's coordinates: under the cursor, and of Points, Shapes and Tracks in a file."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points, Shapes, Tracks

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.geometry import crs
from napari_egomotion.motion.formats.spreadsheet import inert

_WATCHED: WeakSet[Any] = WeakSet()
#: An ellipse becomes a polygon of so many corners.
_ROUND = 64
_GEOMETRIES = {"point": "Point", "line": "LineString", "path": "LineString"}


def placed_map(viewer: ViewerModel) -> Image | None:
    """The topmost one that is visible."""
    found = (
        x
        for x in reversed(viewer.layers)
        if x.visible and getattr(x.metadata.get("mosaic"), "_georeference", None)
    )
    return next(found, None)


def on_ground(layer: Image, world: np.ndarray) -> np.ndarray:
    """(N, 3) easting, northing and height of (N, 2) places in the viewer's world."""
    result, motion = layer.metadata["mosaic"], layer.metadata["motion"]
    _, metres, first = result._georeference
    pixels = np.array([layer.world_to_data(np.r_[[0] * (layer.ndim - 2), x])[-2:] for x in world])
    places = first + pixels[:, ::-1] * (metres, -metres)
    on_map = (places - motion.ground.origin) * (1, -1) / motion.ground.metres
    heights = np.zeros(len(places)) if motion.terrain is None else motion.terrain.measured(on_map)
    return np.column_stack([places, heights * motion.ground.metres + (motion.ground.height or 0)])


def show_under_cursor(viewer: ViewerModel) -> None:
    """In the canvas's corner, while a placed map is visible."""
    text, ours = viewer.canvas.overlays["text"], [False]

    def update() -> None:
        if (layer := placed_map(viewer)) is None:
            text.visible, ours[0] = text.visible and not ours[0], False
            return
        east, north, height = on_ground(layer, np.array([viewer.cursor.position[-2:]]))[0]
        above = f", {height:.1f} m high" if np.isfinite(height) else ""
        text.text = f"{east:.2f} E, {north:.2f} N{above} ({layer.metadata['motion'].crs})"
        text.visible = ours[0] = True

    if viewer.cursor.events not in _WATCHED:
        _WATCHED.add(viewer.cursor.events)
        viewer.cursor.events.position.connect(update)


def export_features(layer: Layer | None, under: Image | None, path: Path) -> None:
    """GeoJSON has degrees of WGS 84, as its standard demands. CSV has the map's system too."""
    import pandas as pd

    if under is None or not isinstance(layer, Points | Shapes | Tracks) or not len(layer.data):
        raise ValueError(
            "Show a map that GPS or control points have placed, and select a Points, Shapes or "
            "Tracks layer on it."
        )
    features, tables, epsg = [], [], under.metadata["mosaic"]._georeference.epsg
    for number, (kind, vertices, told) in enumerate(_items(layer)):
        places = on_ground(under, np.array([layer.data_to_world(x)[-2:] for x in vertices]))
        degrees = crs.converted(places[:, :2], epsg, crs.WGS84).round(9)
        columns = dict(
            zip(
                ("easting_m", "northing_m", "height_m", "longitude", "latitude"),
                [*places.round(3).T, *degrees.T],
                strict=True,
            )
        )
        times = {"frame": vertices[:, 0]} if isinstance(layer, Tracks) else {}
        safe = {inert(str(key)): inert(x) if isinstance(x, str) else x for key, x in told.items()}
        tables.append(
            pd.DataFrame({"item": number, **times, **columns, "crs": f"EPSG:{epsg}"} | safe)
        )
        line: Any = degrees.tolist()
        if kind == "Polygon":
            x, y = (places[:, :2] - places[0, :2]).T
            # The standard has rings run anticlockwise.
            line = [[*line, line[0]][:: 1 if x @ np.roll(y, -1) > y @ np.roll(x, -1) else -1]]
        geometry = (
            {"type": "Point", "coordinates": line[0]}
            if len(degrees) == 1
            else {"type": kind, "coordinates": line}
        )
        features.append({"type": "Feature", "geometry": geometry, "properties": told})
    with atomic_path(path) as scratch:
        if path.suffix.lower() == ".csv":
            pd.concat(tables).to_csv(scratch, index=False)
        else:
            scratch.write_text(
                json.dumps({"type": "FeatureCollection", "features": features}), "utf-8"
            )


def _items(layer: Points | Shapes | Tracks) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each one's kind in GeoJSON, its vertices and its features."""
    if isinstance(layer, Tracks):
        for number in np.unique(layer.data[:, 0]):
            yield (
                "LineString",
                layer.data[layer.data[:, 0] == number, 1:],
                {"track_id": int(number)},
            )
        return
    rows = json.loads(layer.features.to_json(orient="records")) or [{}] * len(layer.data)
    kinds = layer.shape_type if isinstance(layer, Shapes) else ["point"] * len(rows)
    for kind, vertices, told in zip(kinds, map(np.atleast_2d, layer.data), rows, strict=True):
        if kind == "ellipse":
            angles = np.linspace(0, 2 * np.pi, _ROUND, endpoint=False)[:, None]
            a, b = (vertices[[1, 3]] - vertices[0]) / 2
            vertices = vertices.mean(axis=0) + np.cos(angles) * a + np.sin(angles) * b
        yield _GEOMETRIES.get(kind, "Polygon"), vertices, told
