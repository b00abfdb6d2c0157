"""Layers > Register > Mosaic."""

import re
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Shapes

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.fields.form import (
    Form,
    check_box,
    combo_box,
    number_in,
    text_field,
)
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.job import Progress
from napari_egomotion.plugin.layers.layers import (
    add_output,
    made_from,
    placement,
    show_only,
    unproxied,
)
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.widgets.reads import reporting_reads
from napari_egomotion.render.mosaic.layout import PROJECTIONS
from napari_egomotion.render.mosaic.mosaic import BLENDS, Mosaic, mosaic

_EXPOSURES = [("even out if colour", None), ("even out", True), ("leave alone", False)]
#: More outlines than this would hide the picture.
_MAX_OUTLINES = 50


class MosaicWidget(Form):
    """Joins the frames of a layer into one multiscale picture."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        self._viewer = unproxied(napari_viewer)
        self.picker = StackPicker(self._viewer)
        self.runner = Runner(self._viewer, "Make mosaic", self._task)
        self.picker.layer.changed.connect(self.runner.forget_outcome)
        self.motions = MotionSource(self._viewer, self.picker, self.runner.message)
        self.viewpoint = text_field(
            "reference frame",
            label="Viewpoint",
            tooltip=tooltip("The number of the frame that the mosaic extends."),
        )
        self.frames = text_field(
            "all",
            label="Frames",
            tooltip=tooltip("Such as 0-40, or 3, 10, 25. Flagged frames are left out."),
        )
        self.blend = combo_box(
            label="Blend",
            choices=BLENDS,
            tooltip=tooltip(
                "feather fades from frame to frame. median removes what moves. nearest takes each "
                "pixel from the frame whose centre is nearest, and leaves no ghosts."
            ),
        )
        self.exposure = combo_box(
            label="Exposure",
            choices=_EXPOSURES,
            tooltip=tooltip("Evening out hides seams, but changes measured intensities."),
        )
        self.projection = combo_box(
            label="Projection",
            choices=PROJECTIONS,
            tooltip=tooltip("auto puts a wide pan on a cylinder, if the field of view is known."),
        )
        self.fov = text_field(
            "from the motion or files",
            label="Field of view",
            tooltip=tooltip("In degrees across the width. Only a cylinder needs it."),
        )
        self.outlines = check_box(label="Outlines", tooltip="Add a layer with the frames' edges.")
        self.path = check_box(label="Path", tooltip="Add a line through the frames' centres.")
        inputs = [self.picker.layer, self.picker.axes, *self.motions.fields]
        options = [self.viewpoint, self.frames, self.blend, self.exposure, self.projection]
        super().__init__([*inputs, *options, self.fov, self.outlines, self.path], self.runner)

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        frames = _parse_frames(self.frames.value, len(stack))
        options: dict[str, Any] = {
            "viewpoint": number_in(self.viewpoint, int),
            "blend": self.blend.value,
            "exposure": self.exposure.value,
            "projection": self.projection.value,
            "fov": number_in(self.fov, float),
        }
        outlines, path = self.outlines.value, self.path.value

        def work(motion: Motion, progress: Progress) -> tuple[Mosaic, list[Any]]:
            with reporting_reads(stack, progress, len(set(frames or range(len(stack))))) as watched:
                result = mosaic(watched, motion, frames=frames, **options)
                # The overview compiles the kernels and decodes the frames, which would freeze the
                # viewer. napari reads it again for every thumbnail, so that of one picture is kept.
                levels = list(result.levels)
                if set(stack.axes) <= set("TYXS"):
                    levels[-1] = levels[-1].compute()
                else:
                    levels[-1].blocks[(0,) * levels[-1].ndim].compute()
            return result, levels

        def finish(done: tuple[Mosaic, list[Any]]) -> str:
            result, levels = done
            added = self._show(layer, stack.axes, result, levels, outlines=outlines, path=path)
            rows, columns = result.coverage.shape
            left_out = len(stack if frames is None else set(frames)) - len(result.frames)
            return (
                f"Added the layer {added.name}: {columns} × {rows} px on a {result.projection}, "
                f"from {len(result.frames)} frames, seen from frame {result.viewpoint}."
            ) + (f" Left out {left_out}, flagged or beyond a cut." if left_out else "")

        return self.motions.task(layer, stack, work, finish, "Joining the frames…")

    def _show(
        self,
        source: Image,
        axes: str,
        result: Mosaic,
        levels: list[Any],
        *,
        outlines: bool,
        path: bool,
    ) -> Image:
        viewer = self._viewer
        timeless = [axis for axis in range(source.ndim) if axes[axis] != "T"]
        picture = [axes.index(axis) for axis in "YX"]
        added = add_output(
            viewer,
            source,
            levels if len(levels) > 1 else levels[0],
            name=f"{source.name} mosaic",
            origin=dict(zip(picture, result.origin, strict=True)),
            axes=timeless,
            metadata={"mosaic": result},
        )
        shown: list[Layer] = [added]
        width = max(result.coverage.shape) / 600

        def draw(name: str, shapes: list[np.ndarray], kind: str, colour: str) -> None:
            layer = Shapes(
                [shape[:, np.argsort(picture)] for shape in shapes],
                shape_type=kind,
                name=f"{source.name} {name}",
                edge_color=colour,
                edge_width=width,
                face_color="transparent",
                metadata=made_from(source),
                **placement(source, axes=sorted(picture)),
            )
            shown.append(viewer.add_layer(layer))

        if outlines:
            step = -(-len(result.outlines) // _MAX_OUTLINES)
            draw("outlines", list(result.outlines[::step]), "polygon", "yellow")
        # A camera that stood still has no path.
        if path and np.ptp(result.path, axis=0).any():
            draw("path", [result.path], "path", "cyan")
        show_only(viewer, source, *shown)
        viewer.layers.selection.active = added
        viewer.fit_to_view()
        return added


def _parse_frames(text: str, count: int) -> list[int] | None:
    frames: list[int] = []
    for part in filter(str.strip, text.split(",")):
        found = re.fullmatch(r"\s*(\d+)\s*(?:(?:-|–|to)\s*(\d+)\s*)?", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]) < count:
            raise ValueError(
                f"Frames takes numbers and ranges from 0 to {count - 1}, such as 0-{count - 1} or "
                f"0, {count - 1}, not {part.strip()!r}."
            )
        frames += range(int(found[1]), int(found[2] or found[1]) + 1)
    return frames or None
