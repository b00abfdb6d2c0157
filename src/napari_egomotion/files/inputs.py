"""The one rule for every write: no output is, contains, lies within or links to an input."""

import gc
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from logging import Logger
from pathlib import Path
from types import FrameType, FunctionType, ModuleType

import numpy as np

from napari_egomotion.files.formats import ZARR

#: Longer text is no path.
_LONGEST = 4096


class Inputs:
    """Files and folders, known by their inodes, whatever names and links lead to them."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._read: dict[object, Path] = {}
        self._holders: dict[object, Path] = {}
        visited: set[Path] = set()
        for path in set(paths):
            for one in (path, *_links_in(path)):
                if (identity := _identity(one)) is None:
                    continue
                self._read[identity] = one
                # Replacing a folder takes the links in it away as well.
                for folder in {*one.absolute().parents, *one.resolve().parents} - visited:
                    visited.add(folder)
                    self._holders[_identity(folder)] = one
        self._holders.pop(None, None)

    @classmethod
    def of(cls, *lazy: object) -> "Inputs":
        """Of all that these arrays, stacks or paths read."""
        return cls(_paths_held(lazy))

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._read

    def refuse(self, path: Path) -> None:
        """Raise if writing `path` would change an input."""
        identity = _identity(path)
        if identity in self._read:
            problem = "an input is read from it. Choose another name"
        elif identity in self._holders:
            problem = (
                f"an input is read from {self._holders[identity]}, inside it. Choose another name"
            )
        elif folder := self._around(path):
            problem = f"an input is read from the folder {folder}. Choose another folder"
        else:
            return
        raise ValueError(f"Cannot write {path}: {problem}.")

    def _around(self, path: Path) -> Path | None:
        """A folder of pictures is read without its subfolders, and a Zarr store with them."""
        for target in (Path(os.path.abspath(path)), path.resolve()):  # noqa: PTH100
            for depth, parent in enumerate(target.parents):
                folder = self._read.get(_identity(parent))
                if folder and (not depth or ZARR.recognizes(folder)):
                    return folder
        return None


def refuse_inputs(path: Path, *lazy: object) -> None:
    Inputs.of(*lazy).refuse(path)


def _identity(path: Path) -> object:
    with suppress(OSError, ValueError):
        status = path.stat()
        # Some network drives number no files.
        return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
    return None


def _links_in(path: Path) -> list[Path]:
    with suppress(OSError, ValueError), os.scandir(path) as entries:
        return [Path(entry) for entry in entries if entry.is_symlink()]
    return []


def _paths_held(root: object) -> Iterator[Path]:
    """Every path that `root` refers to, however deep.

    A dask graph does not list its files, and may be anyone's, so its objects are searched. Text
    counts as a path if it names a file or a Zarr store.
    """
    seen, named, waiting = set(), set(), [root]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        kind = type(thing)
        if issubclass(kind, type | ModuleType | FrameType | Logger | int | float):
            continue
        if isinstance(thing, str):
            if thing not in named and (path := _named_by(thing)):
                yield path
            named.add(thing)
        elif isinstance(thing, os.PathLike):
            yield Path(os.fsdecode(thing))
        elif isinstance(thing, np.ndarray):
            waiting += [thing.base, getattr(thing, "filename", None)]
        elif isinstance(thing, FunctionType):
            waiting += [thing.__closure__, thing.__defaults__]
        else:
            waiting += gc.get_referents(thing)


def _named_by(text: str) -> Path | None:
    if 1 < len(text) < _LONGEST:
        with suppress(OSError, ValueError, RuntimeError):
            path = Path(text.removeprefix("file://")).expanduser()
            return path if path.is_file() or (path.is_dir() and ZARR.recognizes(path)) else None
    return None
