"""A mosaic as a layer for each channel, which follows edits of the motion."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.layers.following import REMAKERS
from napari_egomotion.plugin.layers.layers import (
    add_output,
    fit_view,
    made_from,
    placement,
    show_only,
)
from napari_egomotion.plugin.layers.map_coordinates import show_under_cursor
from napari_egomotion.plugin.panel.dock import open_panel
from napari_egomotion.plugin.results.run_names import run_name
from napari_egomotion.render.mosaic.mosaic import Mosaic, mosaic
from napari_egomotion.render.mosaic.surface import Surface
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack

#: More outlines than this would hide the picture.
_MAX_OUTLINES = 50
_MARKS = {"outlines": ("polygon", "yellow"), "path": ("path", "cyan")}


@dataclass(frozen=True)
class Joined:
    """A mosaic whose overview is ready to be shown."""

    stack: Stack
    motion: Motion
    mosaic: Mosaic
    levels: list[Any]

    @property
    def picture_axes(self) -> list[int]:
        return [self.stack.axes.index(axis) for axis in "YX"]

    def shapes(self, mark: str) -> list[np.ndarray]:
        outlines, path = self.mosaic.outlines, self.mosaic.path
        if mark == "outlines":
            shapes = list(outlines[:: -(-len(outlines) // _MAX_OUTLINES)])
        else:  # A camera that stood still has no path.
            shapes = [path] if np.ptp(path, axis=0).any() else []
        return [shape[:, np.argsort(self.picture_axes)] for shape in shapes]


def prepare_mosaics(
    stacks: dict[Image, Stack], options: Mapping[str, Any], motion: Motion, progress: Progress
) -> dict[Image, Joined]:
    """The slow half of showing, for any thread."""
    motion.table()  # The first imports pandas, which would freeze the viewer.

    def share(channel: int) -> Progress:
        return lambda done, total: progress(channel * total + done, len(stacks) * total)

    return {
        layer: _join(stack, options, motion, share(channel))
        for channel, (layer, stack) in enumerate(stacks.items())
    }


def _join(stack: Stack, options: Mapping[str, Any], motion: Motion, progress: Progress) -> Joined:
    result = mosaic(stack, motion, **options)
    # The overview compiles the kernels and decodes the frames, which would freeze the viewer.
    # napari reads it again for every thumbnail, so that of one picture is kept.
    levels: list[Any] = [*result.levels]
    overview = levels.pop()
    # Not on a cluster, whose workers could tell no progress.
    with result._prepared(progress):
        if set(stack.axes) <= set("TYXS"):
            levels.append(computed(overview, scheduler="threads"))
        else:
            computed(overview.blocks[(0,) * overview.ndim], scheduler="threads")
            levels.append(overview)
    return Joined(stack, motion, result, levels)


def show_mosaics(
    viewer: ViewerModel,
    results: dict[Image, Joined],
    run: RunSettings,
    *,
    outlines: bool = False,
    path: bool = False,
) -> list[Image]:
    """Show the mosaic of each layer that was not deleted meanwhile, and the marks once."""
    sources, added = [source for source in results if source in viewer.layers], []
    for source in sources:
        source.metadata.update(motion=results[source].motion, axes=results[source].stack.axes)
        result = results[source]
        letters = result.stack.axes[: source.ndim].replace("T", "")
        layer = add_output(
            viewer,
            source,
            result.levels if len(result.levels) > 1 else result.levels[0],
            name=run_name(viewer, source, "mosaic", run),
            origin=dict(zip(result.picture_axes, result.mosaic.origin, strict=True)),
            axes=[axis for axis in range(source.ndim) if result.stack.axes[axis] != "T"],
            metadata={"mosaic": result.mosaic, "motion": result.motion, "run": run},
            placed=_map_placement(result.mosaic, letters, result.mosaic.origin),
        )
        if source is sources[-1] and result.motion.terrain and result.mosaic._is_map:
            _add_surface(viewer, source, result)
        if metres_of(result.mosaic):
            show_under_cursor(viewer)
        wanted = {"outlines": outlines, "path": path} if source is sources[-1] else {}
        marks = {
            mark: _add_marks(viewer, source, result, mark)
            for mark in wanted
            if wanted[mark] and result.shapes(mark)
        }
        REMAKERS[layer] = partial(_rejoin, ref(layer), marks, result.stack, run.options)
        show_only(viewer, source, layer, *marks.values())
        added.append(layer)
    viewer.layers.selection.active = added[-1]
    fit_view(viewer)
    open_panel(viewer, added[-1])
    return added


def _add_surface(viewer: ViewerModel, source: Image, result: Joined) -> None:
    surface, ground, terrain = result.mosaic.surface, result.motion.ground, result.motion.terrain
    if not (isinstance(surface, Surface) and ground and terrain):
        return
    low, high = np.quantile(terrain.heights, (0.01, 0.99)) * (ground.metres or 1) + (
        ground.height or 0
    )
    add_output(
        viewer,
        source,
        surface.levels if len(surface.levels) > 1 else surface.levels[0],
        name=f"{source.name} heights",
        look={
            "colormap": "turbo",
            "contrast_limits": (low, high + 1e-3),
            "opacity": 0.7,
            "visible": False,
        },
        metadata={"surface": surface},
        placed=_map_placement(result.mosaic, "YX", result.mosaic.origin),
    )


def _add_marks(viewer: ViewerModel, source: Image, result: Joined, mark: str) -> Layer:
    kind, colour = _MARKS[mark]
    axes = sorted(result.picture_axes)
    letters = "".join(result.stack.axes[axis] for axis in axes)
    layer = Shapes(
        result.shapes(mark),
        shape_type=kind,
        name=f"{source.name} {mark}",
        edge_color=colour,
        edge_width=max(result.mosaic.coverage.shape) / 600,
        face_color="transparent",
        metadata=made_from(source),
        **(_map_placement(result.mosaic, letters) or placement(source, axes=axes)),
    )
    return viewer.add_layer(layer)


def _rejoin(
    weakly: ref[Image], marks: dict[str, Any], stack: Stack, options: Mapping, motion: Motion
) -> Callable[[], None]:
    """Make a mosaic and its marks again. This must not keep the layer that it is filed under."""
    result = _join(stack, options, motion, lambda *_: None)

    def put() -> None:
        if (layer := weakly()) is None:
            return
        moved = np.subtract(result.mosaic.origin, layer.metadata["mosaic"].origin).tolist()
        picture = map(stack.axes.replace("T", "").index, "YX")
        layer.translate = placement(layer, dict(zip(picture, moved, strict=True)))["translate"]
        layer.metadata.update(mosaic=result.mosaic, motion=motion)
        layer.data = result.levels if layer.multiscale else result.levels[0]
        for mark, shapes in marks.items():
            shapes.data = [(shape, _MARKS[mark][0]) for shape in result.shapes(mark)]

    return put


def describe_mosaic(layer: Image) -> str:
    result, frames = layer.metadata["mosaic"], layer.metadata["run"].options.get("frames")
    rows, columns = result.coverage.shape
    left_out = len(layer.metadata["motion"] if frames is None else set(frames)) - len(result.frames)
    size, count = f"{columns} × {rows} px", f"from {len(result.frames)} frames"
    if metres := metres_of(result):
        said = f"The map has {size} of {100 * metres:.3g} cm, {count}. North is up."
    else:
        seen = f"seen from {result._seen_from}"
        said = f"The mosaic has {size} on a {result.projection}, {count}, {seen}."
    apart = "beyond a cut" if result._layout.in_order else "not joined"
    return said + (f" Left out {left_out}, flagged or {apart}." if left_out else "")


def metres_of(mosaic: Mosaic) -> float | None:
    """The side of a pixel, if GPS gave the mosaic one."""
    return None if mosaic._georeference is None else mosaic._georeference.metres


def _map_placement(
    mosaic: Mosaic, axes: str, origin: Sequence[float] = (0, 0)
) -> dict[str, Any] | None:
    """Arguments for a layer with these axes. None if the mosaic lies on its source.

    A map has square pixels and its own north, however the photographs were placed. It starts near
    0, as OpenGL's single precision would round a northing to half a metre.
    """
    if not mosaic._layout.from_above:
        return None
    side, unit = (metres, "m") if (metres := metres_of(mosaic)) else (1.0, "pixel")
    starts = dict(zip("YX", origin, strict=True))
    return {
        "scale": [side if a in starts else 1.0 for a in axes],
        "translate": [side * starts.get(a, 0) for a in axes],
        "units": [unit if a in starts else "pixel" for a in axes],
        "axis_labels": list(axes),
    }
