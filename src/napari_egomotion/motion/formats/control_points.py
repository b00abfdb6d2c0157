"""OpenDroneMap's gcp_list.txt: a coordinate system, then `X Y Z column row picture [name]`."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from napari_egomotion.geometry import crs
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.motion.formats.spreadsheet import decoded

_MOST_BYTES = 2**24
_FORM = "Write easting, northing, height, column, row, the picture's file name and any name."


class Control(NamedTuple):
    """One row a click."""

    epsg: int
    names: tuple[str, ...]
    #: (N, 3): easting, northing and height in metres. The height is NaN where it is not known.
    places: np.ndarray
    frames: np.ndarray
    #: (N, 2): (x, y).
    pixels: np.ndarray


def read_control(path: Path, pictures: Sequence[str], shape: Shape) -> Control:
    """`pictures` names the frames. Clicks on others are left out, as for a part of a flight."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check control_points.")
    with path.open("rb") as file:
        lines = list(enumerate(map(str.strip, decoded(file.read(_MOST_BYTES)).splitlines()), 1))
    lines = [(number, line) for number, line in lines if line and line[0] != "#"]
    if len(lines) < 2:
        raise ValueError(
            f"{path} has no control points. After a coordinate system, it needs a line for each "
            "click."
        )
    system, known = (
        coordinate_system(lines[0][1], str(path)),
        {x.lower(): t for t, x in enumerate(pictures)},
    )
    rows, names, frames = [], [], []
    for number, line in lines[1:]:
        words = re.split(r"\s+", line, maxsplit=5)
        try:
            values = [float(x) for x in words[:5]]
        except ValueError:
            values = []
        if (
            len(words) < 6
            or len(values) < 5
            or not np.isfinite([*values[:2], *values[3:]]).all()
            or np.isinf(values[2])
        ):
            raise ValueError(
                f"Line {number} of {path} is not a control point: {line[:60]!r}. {_FORM}"
            )
        # A file's name may hold spaces.
        rest = words[5].split()
        cuts = (
            k
            for k in range(1, len(rest) + 1)
            if PureWindowsPath(" ".join(rest[:k])).name.lower() in known
        )
        if (cut := next(cuts, None)) is None:
            continue
        if not (-1 <= values[3] <= shape[1] and -1 <= values[4] <= shape[0]):
            raise ValueError(
                f"Line {number} of {path} has a click at column {values[3]:g} and row "
                f"{values[4]:g}, outside the pictures of {shape[1]} × {shape[0]} px. If they "
                "were resized, scale the clicks too."
            )
        rows.append(values)
        names.append(rest[cut] if len(rest) > cut else "")
        frames.append(known[PureWindowsPath(" ".join(rest[:cut])).name.lower()])
    if not rows:
        raise ValueError(f"{path} names none of the pictures, such as {pictures[0]}. {_FORM}")
    table = np.array(rows)
    # Clicks with the same coordinates are one point, whatever they are called.
    keys = [tuple(x) for x in np.nan_to_num(table[:, :3]).tolist()]
    labels: dict[tuple, str] = {}
    for key, name in zip(keys, names, strict=True):
        if key not in labels:
            labels[key] = (
                name
                if name and name not in labels.values()
                else f"{name or 'point'} {len(labels) + 1}"
            )
    epsg, places = _in_metres(table[:, :3], system, path)
    return Control(epsg, tuple(labels[key] for key in keys), places, np.array(frames), table[:, 3:])


def coordinate_system(text: str, where: str) -> Any:
    """A pyproj CRS, from an EPSG code, a PROJ string or words such as WGS84 UTM 32N."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    zone = re.fullmatch(r"WGS ?84\W+UTM\W*(?:zone\W*)?(\d\d?) ?([NS])", text.strip(), re.IGNORECASE)
    try:
        if zone and 1 <= int(zone[1]) <= 60:
            return CRS(crs.utm_code(int(zone[1]), is_north=zone[2] in "Nn"))
        system = CRS(re.sub(r"^\+init=(\S+).*", r"\1", " ".join(text.split())))
    except CRSError:
        system = None
    if system is None or not (system.is_projected or system.is_geographic):
        raise ValueError(
            f"{where} must start with a coordinate system, such as EPSG:32632, WGS84 UTM 32N or a "
            f"PROJ string, not {text[:60]!r}."
        )
    return system


def _in_metres(places: np.ndarray, system: Any, path: Path) -> tuple[int, np.ndarray]:
    """In the file's system if a map can have that, and else in the local UTM zone."""
    places, flat = places.copy(), system.to_2d()
    degrees = crs.converted(places[:, :2], flat, crs.WGS84)
    if not (np.abs(degrees) <= (180, 90)).all():
        raise ValueError(
            f"The points of {path} do not lie in its coordinate system. Check that, and that "
            "easting or longitude comes first."
        )
    epsg, axes = flat.to_epsg(), {(x.direction, x.unit_conversion_factor) for x in flat.axis_info}
    # Web Mercator's metres are none.
    if not (epsg and epsg != 3857 and flat.is_projected and axes == {("east", 1), ("north", 1)}):
        epsg = crs.local_utm(*degrees[0])
        places[:, :2] = crs.converted(places[:, :2], flat, epsg)
    if flat.is_projected or len(system.axis_info) > 2:
        places[:, 2] *= system.axis_info[-1].unit_conversion_factor
    if not np.nan_to_num(places[:, 2]).any():
        places[:, 2] = np.nan
    return int(epsg), places
