"""Making lazy layers safe to save with writers that are not ours.

napari's own writer, which its dialog preselects, empties the target before it reads a lazy layer,
and takes a pyramid for its smallest level. napari has no event before a save, so the one method
through which it runs every writer is wrapped.
"""

import math
from collections.abc import Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from npe2.manifest.contributions import WriterContribution

from napari_egomotion.files.formats import format_in
from napari_egomotion.files.inputs import refuse_inputs
from napari_egomotion.stacks.source import reads_our_file

#: napari's writer holds the whole picture in memory.
MAX_WHOLE_BYTES = 2**30
_OUR_METADATA = ("stack", "picture", "mosaic", "source_id")


@cache
def guard_saves() -> None:
    """From now on, check our layers on their way to any writer. Others pass untouched."""
    run = WriterContribution.exec

    @wraps(run)
    def guarded(writer: WriterContribution, args: tuple = (), *rest: Any, **options: Any) -> Any:
        return run(writer, _checked(writer, args), *rest, **options)

    WriterContribution.exec = guarded  # type: ignore[method-assign, assignment]


def is_ours(data: Any, meta: dict[str, Any]) -> bool:
    """Whether this plugin opened or made the layer, or its pixels."""
    if any(key in meta.get("metadata", ()) for key in _OUR_METADATA):
        return True
    arrays = _lazy_arrays(data, meta)
    return any(array.name.startswith("mosaic-") or reads_our_file(array) for array in arrays)


def _checked(writer: WriterContribution, args: tuple) -> tuple:
    """A writer gets (path, data, meta), or (path, layers) if it takes several."""
    if len(args) not in (2, 3):
        return args
    path, layers = Path(args[0]), [args[1:]] if len(args) == 3 else args[1]
    lazy = [x for data, meta, *_ in layers if is_ours(data, meta) for x in _lazy_arrays(data, meta)]
    if not lazy:
        return args
    for target in _replaced(path, writer):
        try:
            refuse_inputs(target, lazy)
        except ValueError as refusal:
            # napari takes a ValueError to mean that there is no such writer, and drops its message.
            raise OSError(str(refusal)) from refusal
    if len(args) == 3 and writer.plugin_name == "napari":
        _, data, meta = args
        if meta.get("multiscale") and is_ours(data, meta):
            return args[0], _whole(path, data[0], meta["name"]), {**meta, "multiscale": False}
    return args


def _lazy_arrays(data: Any, meta: dict[str, Any]) -> list[da.Array]:
    levels = data if meta.get("multiscale") else [data]
    return [level for level in levels if isinstance(level, da.Array)]


def _replaced(path: Path, writer: WriterContribution) -> Iterator[Path]:
    """The files and stores that the writer may replace. It may add an ending to a bare name."""
    endings = [] if path.suffix else [".tif", *writer.filename_extensions[:1]]
    for target in (path, *(Path(f"{path}{ending}") for ending in endings)):
        if target.is_file() or (target.is_dir() and format_in(target)):
            yield target


def _whole(path: Path, level: Any, name: str) -> np.ndarray:
    size = math.prod(level.shape) * level.dtype.itemsize
    if size > MAX_WHOLE_BYTES:
        raise OSError(
            f"Cannot write {path}: {name!r} has {size / 2**30:.1f} GiB, and napari's own file "
            "types need it whole in memory. Pick an Egomotion file type, which is written in tiles."
        )
    return np.asarray(level)
