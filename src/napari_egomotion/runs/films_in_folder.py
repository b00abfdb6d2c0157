"""Which entries of a folder are films."""

import os
from pathlib import Path

from napari_egomotion.choices import EXPORT_ENDINGS
from napari_egomotion.files.formats import FOLDER_ENDINGS, FORMATS, FRAME_ENDINGS, PICTURE
from napari_egomotion.runs.operations import RESULT_NAMES
from napari_egomotion.runs.outputs import bare_name

_FILM_ENDINGS = {ending for row in FORMATS if row is not PICTURE for ending in row.endings}
_RESULT_ENDINGS = tuple(f".{name}" for name in RESULT_NAMES.values())


def films_in(folder: Path) -> list[Path]:
    """Its stack files and videos, and its subfolders of frames, but not a batch's results.

    Only names are looked at, so a damaged film is listed, and fails where the user sees it.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Choose one that holds films.")
    return [path for path in _entries(folder) if _is_film(path)]


def _is_film(path: Path) -> bool:
    if not path.is_dir() or path.suffix.lower() in FOLDER_ENDINGS:
        return path.suffix.lower() in _FILM_ENDINGS
    if not os.access(path, os.R_OK | os.X_OK):
        return True
    return any(entry.suffix.lower() in FRAME_ENDINGS for entry in _entries(path))


def _entries(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if not path.name.startswith(".")
        and not bare_name(path).endswith(_RESULT_ENDINGS)
        and not path.name.endswith(tuple(EXPORT_ENDINGS.values()))
    ]
