"""Opening TIFF files, videos and folders of pictures lazily, with their calibration."""

import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import npe2
from napari.utils.notifications import show_info

from napari_egomotion.plugin.layers import image_options
from napari_egomotion.plugin.presets import VIDEO_ENDINGS
from napari_egomotion.stacks.opening import open_stack

Paths = str | list[str]


def get_reader(path: Paths) -> Callable[[Paths], list[Any]]:
    # Nothing is refused: napari remembers one reader for all files with the same ending.
    return _read


def _read(path: Paths) -> list[Any]:
    paths = [path] if isinstance(path, str) else list(path)
    try:
        stack = open_stack(paths[0] if len(paths) == 1 else paths)
    except ValueError as refusal:
        return _read_with_napari(paths, refusal)
    if stack._source is not None:
        weakref.finalize(stack, stack._source.close)
    first = Path(paths[0]).absolute()
    name = first.parent.name if len(paths) > 1 else first.name if first.is_dir() else first.stem
    return [(stack.data, {**image_options(stack), "name": name}, "image")]


def _read_with_napari(paths: list[str], refusal: ValueError) -> list[Any]:
    """What is no time series, such as a single picture, opens as it would without this plugin."""
    single = "single picture" in str(refusal)
    if not single and Path(paths[0]).suffix.lower() in VIDEO_ENDINGS:
        raise refusal
    try:
        layers = npe2.read(paths, stack=len(paths) > 1, plugin_name="napari")
        # A lazy array fails only when it is read, and then with a message that names no cause.
        for data, *_ in layers:
            if isinstance(data, da.Array):
                data[tuple((length - 1) // 2 for length in data.shape)].compute()
    except Exception:
        raise refusal from None
    if not single:
        show_info(f"Opened with napari's own reader, without calibration. {refusal}")
    return layers
