"""The motion file: versioned, strict JSON that round-trips exactly."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.motion.camera_path import CameraPath
from napari_egomotion.motion.settings import Settings

FORMAT = "napari-egomotion motion"
VERSION = 1
#: Without these a damaged file would load as a motion with nothing flagged.
_REQUIRED = ("matrices", "frame_shape", "status", "segments", "reference", "settings")

T = TypeVar("T")


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    content = {"format": FORMAT, "version": VERSION, **state}
    lines = [
        f' "{key}": {json.dumps(value, default=_plain, allow_nan=False)}'
        for key, value in content.items()
    ]
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    # JSON has no NaN and no infinity. NumPy reads null and "inf" back as those.
    plain = value.astype(object)
    plain[np.isnan(value)] = None
    plain[np.isinf(value)] = value[np.isinf(value)].astype(str)
    return plain.tolist()


def parse(path: Path, text: str, build: Callable[..., T]) -> T:
    """Check the text of a file, and pass its fields to `build`."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a motion file, or is damaged ({error}). "
            "Choose a file written by Motion.save, or estimate again."
        ) from None
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise ValueError(f"{path} is not a motion file. Choose a file written by Motion.save.")
    version = content.pop("version", None)
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade napari-egomotion to a newer version."
        )
    try:
        if version is True or version != VERSION:
            raise ValueError(f"{version!r} is not a format version")
        if missing := [key for key in _REQUIRED if content.get(key) in (None, [], {}, "")]:
            raise ValueError(f"it has no {missing[0]}")
        if content.get("camera_path") is not None:
            content["camera_path"] = CameraPath(**content["camera_path"])
        return build(**{**content, "settings": Settings(**content["settings"])})
    except (ValueError, TypeError, OverflowError) as error:
        reason = str(error).rstrip(".")
        raise ValueError(f"{path} is damaged ({reason}). Estimate the motion again.") from None
