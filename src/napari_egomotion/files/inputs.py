"""Keeping an output off the files that its pixels come from."""

import gc
import os
from collections.abc import Iterator
from logging import Logger
from pathlib import Path
from types import FrameType, FunctionType, ModuleType

import numpy as np

from napari_egomotion.files.formats import format_in


def refuse_inputs(path: Path, *lazy: object) -> None:
    """Raise if writing `path` would change anything that these arrays or stacks read."""
    target = path.resolve()
    exists, replaces_folder = target.exists(), target.is_dir()
    for source in set(_paths_held(lazy, path.suffix.lower())):
        if not os.path.exists(source):  # noqa: PTH110 (text may be too long for Path.exists)
            continue
        if exists and target.samefile(source):
            problem = "the stack is read from it. Choose another name"
        elif replaces_folder and source.resolve().is_relative_to(target):
            problem = f"the stack is read from {source}, inside it. Choose another name"
        elif source.is_dir() and any(_is_inside(p, source) for p in (path.absolute(), target)):
            problem = f"the stack is read from the folder {source}. Choose another folder"
        else:
            continue
        raise ValueError(f"Cannot write {path}: {problem}.")


def _is_inside(path: Path, folder: Path) -> bool:
    """A folder of pictures is read without its subfolders, and a Zarr store with them."""
    parents = path.parents if format_in(folder) else [path.parent]
    return any(parent.exists() and parent.samefile(folder) for parent in parents)


def _paths_held(root: object, suffix: str) -> Iterator[Path]:
    """Every path that `root` refers to, however deep.

    A dask graph does not list its files, and may be anyone's, so its objects are searched. Text
    counts as a path if it ends in `suffix`.
    """
    seen, waiting = set(), [root]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        kind = type(thing)
        if issubclass(kind, type | ModuleType | FrameType | Logger | int | float):
            continue
        if isinstance(thing, str):
            if suffix and thing[-len(suffix) :].lower() == suffix:
                yield Path(thing)
        elif isinstance(thing, Path):
            yield thing
        elif isinstance(thing, np.ndarray):
            waiting += [thing.base, getattr(thing, "filename", None)]
        elif isinstance(thing, FunctionType):
            waiting += [thing.__closure__, thing.__defaults__]
        else:
            waiting += gc.get_referents(thing)
