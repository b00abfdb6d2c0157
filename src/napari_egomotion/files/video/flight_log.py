"""The GPS track in the subtitle file that a DJI drone writes beside its video."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.stacks.places import place_fields

_MOST_BYTES = 2**28
_NUMBER = r"\s*:?\s*([-+]?\d+(?:\.\d+)?)"
_START = re.compile(r"(\d+):(\d\d):(\d\d)[,.](\d{3})\s*-->")
#: The models word it differently, and some misspell it. The first pattern that matches counts.
_LATITUDE = rf"latitude{_NUMBER}", rf"GPS\s*\([^,]*,{_NUMBER}"
_LONGITUDE = rf"longt?itude{_NUMBER}", rf"GPS\s*\({_NUMBER}"
_ALTITUDE = rf"abs_alt{_NUMBER}", rf"\[altitude{_NUMBER}"
#: In seconds: a frame further than this from any fix has none.
_STALE = 2.0


def flight_fields(video: Path, times: np.ndarray | None) -> dict[str, Any]:
    """The places of a Stack. There are none without such a file, or without fixes in it."""
    logs = [path for ending in (".SRT", ".srt") if (path := video.with_suffix(ending)).is_file()]
    if not logs or times is None:
        return {}
    with logs[0].open("rb") as file:
        raw = file.read(_MOST_BYTES)
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "latin-1", "replace")
    _, *parts = _START.split(text)
    rows = np.array(
        [
            [np.dot([*map(int, parts[k : k + 4])], [3600, 60, 1, 0.001])]
            + [_first(patterns, parts[k + 4]) for patterns in (_LATITUDE, _LONGITUDE, _ALTITUDE)]
            for k in range(0, len(parts), 5)
        ]
    ).reshape(-1, 4)
    # Without a fix, the drone writes zeros.
    rows = rows[(np.abs(rows[:, 1:3]) <= (90, 180)).all(axis=1) & rows[:, 1:3].any(axis=1)]
    if not len(rows):
        return {}
    stamps, *track = rows[np.argsort(rows[:, 0], kind="stable")].T
    is_near = (
        np.abs(stamps[np.rint(np.interp(times, stamps, range(len(stamps)))).astype(int)] - times)
        < _STALE
    )
    track[1] = np.unwrap(track[1], period=360)
    fixes = np.column_stack([np.interp(times, stamps, x) for x in track])
    return place_fields(
        [tuple(x) if near else None for x, near in zip(fixes, is_near, strict=True)], []
    )


def _first(patterns: tuple[str, ...], text: str) -> float:
    found = (re.search(pattern, text, re.IGNORECASE) for pattern in patterns)
    return next((float(match[1]) for match in found if match), np.nan)
