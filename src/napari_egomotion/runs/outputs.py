"""Where each input's results go."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, count
from pathlib import Path

from napari_egomotion.files.formats import FOLDER_ENDINGS
from napari_egomotion.files.inputs import Inputs

INDEX = "index.html"


class UsageError(ValueError):
    """The options are wrong, whatever the inputs hold."""


def bare_name(path: Path) -> str:
    """A name without .tif, .ome.tif or .motion.json. A folder of pictures keeps its whole name."""
    if path.is_dir() and path.suffix.lower() not in FOLDER_ENDINGS:
        return path.name
    stem = Path(path.stem)
    return stem.stem if stem.suffix.lower() in (".ome", ".motion") else path.stem


def distinct_names(inputs: Sequence[Path]) -> list[str]:
    """A name for each input's results. Where two are alike, their folders tell them apart."""
    choices = [_names(Path(os.path.normpath(path.absolute()))) for path in inputs]
    names = [options.pop(0) for options in choices]
    while True:
        # Some file systems ignore letter case.
        counts = Counter(name.casefold() for name in names)
        alike = [k for k, name in enumerate(names) if counts[name.casefold()] > 1]
        if not alike:
            return names
        if not any(choices[k] for k in alike):
            first, second = (inputs[k] for k in alike[:2])
            raise UsageError(f"{first} and {second} would share their outputs. Rename one.")
        for k in alike:
            names[k] = choices[k].pop(0) if choices[k] else names[k]


def _names(path: Path) -> list[str]:
    folders = path.parts[1:-1]
    depths = range(len(folders) + 1)
    whole = path.name.replace(".", "-")
    return [
        "-".join([*folders[len(folders) - depth :], name])
        for depth in depths
        for name in (bare_name(path), whole)
    ]


def check_free(paths: Iterable[Path], inputs: Inputs, overwrite: bool) -> None:
    for path in paths:
        inputs.refuse(path)
        if path.is_dir() and path.suffix.lower() not in FOLDER_ENDINGS:
            raise IsADirectoryError(f"{path} is a folder. Choose another --out.")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Pass --overwrite, or choose another --out.")


def index_path(folder: Path, inputs: Inputs, overwrite: bool) -> Path:
    """An earlier index must not stop a batch from doing the rest, so the new one gets a number."""
    names = chain([INDEX], (f"index-{number}.html" for number in count(2)))
    paths = (folder / name for name in names)
    return next(
        x
        for x in paths
        if not os.path.lexists(x) or (overwrite and x.is_file() and x not in inputs)
    )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot create the folder {folder}: {error.strerror}. Choose another --out."
        ) from error
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write to the folder {folder}. Choose another --out.")
