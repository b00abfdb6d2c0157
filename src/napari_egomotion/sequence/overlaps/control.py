"""Control points: placing a survey on them, and finding the wrong ones."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from napari_egomotion.motion.formats.control_points import Control
from napari_egomotion.sequence.overlaps.bundle import Observations, reprojected, triangulated
from napari_egomotion.sequence.overlaps.poses import Cameras

#: In pixels: a click that misses by more is wrong, unless the usual one misses by a fifth of that.
_SLIP = 5.0
#: A point's coordinates are wrong beyond so many pixels on the ground, and times the usual.
_FAR, _UNUSUAL = 15.0, 5.0


class Marks(NamedTuple):
    """The control points that were clicked on placed pictures."""

    names: list[str]
    #: (M, 3): easting, northing, and the height or NaN.
    places: np.ndarray
    seen: Observations
    #: The clicks that were left out, as a point's name and a picture.
    slips: list[tuple[str, int]]


def marks_of(control: Control, cameras: Cameras, pictures: np.ndarray, pixels: np.ndarray) -> Marks:
    """`pictures` gives each click's camera, or -1. Clicks that others contradict are left out."""
    names = list(
        dict.fromkeys(name for name, k in zip(control.names, pictures, strict=True) if k >= 0)
    )
    rows = np.flatnonzero(pictures >= 0)
    seen, slips = (
        Observations(
            np.array([names.index(control.names[k]) for k in rows], int),
            pictures[rows],
            pixels[rows],
        ),
        [],
    )
    places = np.array([control.places[control.names.index(name)] for name in names]).reshape(-1, 3)
    while len(seen.points):
        misses = np.hypot(*reprojected(cameras, triangulated(cameras, seen)[0], seen)[0].T)
        limit = max(_SLIP, 5 * float(np.median(misses)))
        point = seen.points[misses.argmax()]
        if misses.max() < limit:
            break
        # The one without which the rest agree best. Of two, the one that is kept is checked later.
        own = np.flatnonzero(seen.points == point)
        rests = [seen.taken(own[own != k]) for k in own]
        left = [
            np.abs(reprojected(cameras, triangulated(cameras, x)[0], x)[0]).max() for x in rests
        ]
        worst = own[np.argmin(left)] if len(own) > 2 else own[-1]
        slips.append((names[point], int(seen.pictures[worst])))
        seen = seen.taken(np.arange(len(misses)) != worst)
    return Marks(names, places, seen, slips)


def on_marks(cameras: Cameras, marks: Marks, *, has_gps: bool) -> tuple[Cameras, np.ndarray]:
    """The cameras moved onto the points, in metres, and which points agree with that."""
    points = triangulated(cameras, marks.seen)[0]
    p, q = points[:, :2] @ [1, 1j], (marks.places[:, :2] - cameras.zero[:2]) @ [1, -1j]
    # Two points that lie close together say less of the scale and the north than GPS does.
    if has_gps and np.abs(q - q.mean()).max() < 0.25 * np.median(-cameras.centres[:, 2]):
        turn, is_sound = 1 + 0j, np.ones(len(p), bool)
    else:
        pairs = [(a, b) for a, b in combinations(range(len(p)), 2) if p[a] != p[b] and q[a] != q[b]]
        if not pairs:
            raise ValueError(
                "Without GPS, a map needs two control points that lie apart. Click more."
            )
        turns = np.array([(q[a] - q[b]) / (p[a] - p[b]) for a, b in pairs])
        gaps = np.array(
            [np.abs(x * (p - p[a]) - (q - q[a])) for x, (a, _) in zip(turns, pairs, strict=True)]
        )
        usual = np.quantile(gaps, 0.6, axis=1, method="higher")
        pixel = abs(turns[usual.argmin()]) * np.median(-cameras.centres[:, 2]) / cameras.focal
        is_sound = gaps[usual.argmin()] <= max(_FAR * pixel, _UNUSUAL * usual.min())
        here, there = p[is_sound] - p[is_sound].mean(), q[is_sound] - q[is_sound].mean()
        turn = np.vdot(here, there) / np.vdot(here, here)
    cameras = cameras.on_map(turn, q[is_sound].mean() - turn * p[is_sound].mean())
    has_height = is_sound & np.isfinite(marks.places[:, 2]) & (np.bincount(marks.seen.points) > 1)
    if not has_height.any():
        return cameras, is_sound
    rises = (marks.places[:, 2] + points[:, 2] * abs(turn))[has_height]
    # GPS may count its heights from another level.
    return replace(cameras, zero=np.r_[cameras.zero[:2], np.median(rises)]), is_sound
