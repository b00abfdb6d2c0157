"""Stacks from arrays and from napari Image layers."""

import uuid
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from napari_egomotion.stacks.axes import UNKNOWN, lead_axis, letters_from_labels, resolve_axes
from napari_egomotion.stacks.source import MAX_FRAMES, reading_name
from napari_egomotion.stacks.stack import Stack
from napari_egomotion.stacks.units import calibration, seconds_per


def is_layer(source: object) -> bool:
    return all(hasattr(source, name) for name in ("data", "metadata", "scale", "name"))


def check_dtype(dtype: np.dtype, label: str) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(
            f"The pixels of {label} have type {dtype}. Convert them to real numbers first."
        )


def array_stack(
    array: Any, axes: str | None, *, hint: str | None = None, name: str | None = None
) -> Stack:
    """Wrap a NumPy, dask or zarr array, without reading, hashing or copying it."""
    label = name or "the stack"
    if hasattr(array, "dims") and hasattr(array, "data"):  # xarray
        labels = letters_from_labels(array.dims)
        array, hint = array.data, hint or (labels if labels.strip(UNKNOWN) else None)
    check_dtype(np.dtype(array.dtype), label)
    array = _unmasked(array)
    if np.isnan(array.shape).any():
        raise ValueError(f"The shape of {label} is unknown: call its compute_chunk_sizes() first.")
    axes = resolve_axes(array.shape, label, axes, hint)
    frames = array.shape[axes.index("T")] if "T" in axes else 1
    if not isinstance(array, da.Array) and frames > MAX_FRAMES:
        raise ValueError(
            f"There are {frames:,} frames in {label}, past the limit of {MAX_FRAMES:,}. "
            "Give a part of it."
        )
    if isinstance(array, np.ndarray):
        return Stack(wrap_array(array, axes), axes, _name=name, _array=array)
    if not isinstance(array, da.Array):
        # Stored chunks that span several frames would be decoded again for each of them.
        stored = getattr(array, "chunks", None) or [-1 if a in "YXS" else 1 for a in axes]
        chunks = tuple(
            n if a == "T" or "T" not in axes else -1 for a, n in zip(axes, stored, strict=True)
        )
        meta = np.empty((0,) * len(axes), array.dtype)
        array = da.from_array(array, chunks=chunks, name=False, meta=meta)
    return Stack(array, axes, _name=name)


def _unmasked(array: Any) -> Any:
    """Masked pixels become NaN, which counts as missing everywhere."""
    if isinstance(array, np.ma.MaskedArray) and not np.ma.is_masked(array):
        return array.data
    lazy = isinstance(array, da.Array)
    if not isinstance(array._meta if lazy else array, np.ma.MaskedArray):
        return array
    floats = array.astype(np.promote_types(array.dtype, np.float32), copy=False)
    return (da.ma if lazy else np.ma).filled(floats, np.nan)


def wrap_array(array: np.ndarray, axes: str) -> da.Array:
    """Return a dask array of views, one frame a chunk. `dask.array.from_array` would copy."""
    name = f"frame-{uuid.uuid4().hex}"
    lead = lead_axis(axes)
    chunks = tuple((1,) * n if a == lead else (n,) for a, n in zip(axes, array.shape, strict=True))
    graph: dict[Any, Any] = {}
    for t in range(array.shape[axes.index(lead)] if lead else 1):
        key = (name, *(t if letter == lead else 0 for letter in axes))
        view = np.asarray(array[tuple(slice(t, t + 1) if a == lead else slice(None) for a in axes)])
        graph[key] = Task(key, np.asarray, DataNode(None, view))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * array.ndim, array.dtype))


def by_chunks(array: Any) -> da.Array:
    """An array in one of our files, read in the chunks that it is stored in."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, array.chunks, name=reading_name(), meta=meta, fancy=False)


def layer_stack(layer: Any, axes: str | None) -> Stack:
    """Wrap an Image layer at full resolution, with the calibration that it shows."""
    name = f"layer {layer.name!r}"
    data = layer.data[0] if getattr(layer, "multiscale", False) else layer.data
    if not hasattr(data, "dtype") or not hasattr(layer, "rgb"):
        raise ValueError(f"The {name} holds no pictures. Choose an Image layer.")
    hint = letters_from_labels(getattr(layer, "axis_labels", None) or [""] * len(layer.scale))
    stack = array_stack(data, axes, hint=hint + "S" * bool(layer.rgb), name=name)
    return calibrated_as_shown(stack, layer)


def calibrated_as_shown(stack: Stack, layer: Any) -> Stack:
    """The stack with the layer's scale and units. Its times stay, unless the layer has some."""
    units = getattr(layer, "units", None) or [None] * len(layer.scale)
    # A colour axis has no scale, and comes last.
    steps = dict(zip(stack.axes, zip(np.abs(layer.scale), units, strict=True), strict=False))
    missing = (None, None)
    fields: dict[str, Any] = dict.fromkeys(("pixel_size", "z_step", "unit"))
    fields |= calibration(*(steps.get(letter, missing) for letter in "YXZ"), keep_scale=True)
    interval, unit = steps.get("T", missing)
    if interval and "T" in stack.axes and (seconds := seconds_per(unit)):
        fields["times"] = np.arange(len(stack)) * float(interval) * seconds
    edited = {k: v for k, v in fields.items() if not np.array_equal(v, getattr(stack, k))}
    return replace(stack, **edited) if edited else stack
