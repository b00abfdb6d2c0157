"""A mosaic's levels and coverage as dask arrays, with a task for each tile."""

import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from napari_egomotion.geometry.maps import Shape
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.store import plane_axes
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.stacks.stack import Stack, axis_sizes

#: A chunk's side. A median holds every frame's share of a chunk at once, so its chunks are halved.
_TILE = 1024

Prepared = Callable[[Progress], AbstractContextManager[None]]


class Tiled(NamedTuple):
    levels: list[da.Array]
    coverage: da.Array
    prepared: Prepared


def tile_graph(stack: Stack, layout: Layout, blend: str, exposure: bool, aspect: float) -> Tiled:
    # These load numba.
    from napari_egomotion.render.mosaic.footprints import Tile
    from napari_egomotion.render.mosaic.painter import Painter

    name, axes = f"mosaic-{uuid.uuid4().hex}", stack.axes.replace("T", "")
    lengths, side = axis_sizes(stack), _TILE
    side //= 2 if blend == "median" else 1
    local = Painter(stack, layout, blend, exposure, aspect)
    painter = DataNode(f"painter-{name}", local)
    outer = plane_axes(axes)
    # As tasks of their own, the gains are found once, whatever the scheduler.
    gains = {
        plane: Task((f"gains-{name}", *plane), Painter.gains, painter.ref(), plane)
        for plane in np.ndindex(*(lengths[axis] for axis in outer))
    }
    # All planes share the seams of the first, or a thing would show in some channels only.
    first, once = next(iter(gains)), [painter, *gains.values()]
    seams = Task(f"seams-{name}", Painter.seams, painter.ref(), first, gains[first].ref())
    once.append(seams if local.cuts_seams else DataNode(seams.key, None))

    def tiled(shape: Shape) -> tuple[Any, dict[tuple[int, int], DataNode]]:
        rows, columns = ([range(n)[k : k + side] for k in range(0, n, side)] for n in shape)
        tiles = {
            (i, j): DataNode(None, Tile(shape, rows[i], columns[j]))
            for i, j in np.ndindex(len(rows), len(columns))
        }
        return (tuple(map(len, rows)), tuple(map(len, columns))), tiles

    def level(shape: Shape) -> da.Array:
        (rows, columns), tiles = tiled(shape)
        own = f"{name}-{shape[0]}x{shape[1]}"
        graph: dict[Any, Any] = {task.key: task for task in once}
        for plane, ((i, j), tile) in product(gains, tiles.items()):
            place = {**dict(zip(outer, plane, strict=True)), "Y": i, "X": j, "S": 0}
            key = (own, *(place[axis] for axis in axes))
            needs = gains[plane].ref(), seams.ref()
            graph[key] = Task(key, Painter.image, painter.ref(), tile, plane, *needs)
        sizes = {"Y": rows, "X": columns, "S": (lengths.get("S"),)}
        chunks = tuple(sizes.get(axis) or (1,) * lengths[axis] for axis in axes)
        return da.Array(graph, own, chunks, meta=np.empty((0,) * len(axes), stack.data.dtype))

    shapes = [layout.shape]
    while max(shapes[-1]) > _TILE:
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    chunks, tiles = tiled(layout.shape)
    counts: dict[Any, Any] = {painter.key: painter}
    for place, tile in tiles.items():
        key = (f"coverage-{name}", *place)
        counts[key] = Task(key, Painter.coverage, painter.ref(), tile)
    coverage = da.Array(counts, f"coverage-{name}", chunks, meta=np.empty((0, 0), np.int32))
    return Tiled([level(shape) for shape in shapes], coverage, partial(local.prepared, first))
