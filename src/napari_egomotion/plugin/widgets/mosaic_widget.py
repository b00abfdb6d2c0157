"""Layers > Register > Mosaic."""

import re
from dataclasses import replace
from functools import partial

from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.choices import BLENDS, PROJECTIONS
from napari_egomotion.motion.settings import ANY_ORDER
from napari_egomotion.plugin.fields.form import as_text, check_box, combo_box, number_in, text_field
from napari_egomotion.plugin.fields.motion_source import MotionSource
from napari_egomotion.plugin.fields.runner import Task
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.results.mosaic_layers import (
    Joined,
    describe_mosaic,
    prepare_mosaics,
    show_mosaics,
)
from napari_egomotion.plugin.results.origin import with_origin
from napari_egomotion.plugin.results.outcome import Made
from napari_egomotion.plugin.widgets.run_form import RunForm
from napari_egomotion.runs.run_settings import RunSettings

_EXPOSURES = [("even out if colour", None), ("even out", True), ("leave alone", False)]


class MosaicWidget(RunForm):
    """Joins the frames of a layer into one multiscale picture."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, "Make mosaic")
        self.motions = MotionSource(self._viewer, self.picker, self.runner.message, any_order=True)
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
            "from the files",
            label="Field of view",
            tooltip=tooltip("In degrees across the width. For a cylinder, or a new survey."),
        )
        self.resolution = text_field(
            "a photograph's",
            label="Resolution",
            tooltip="A pixel's side in metres, for a placed map.",
        )
        self.outlines = check_box(label="Outlines", tooltip="Add a layer with the frames' edges.")
        self.path = check_box(label="Path", tooltip="Add a line through the frames' centres.")
        more = [
            self.viewpoint,
            self.frames,
            self.exposure,
            self.projection,
            self.fov,
            self.resolution,
        ]
        self.lay_out(
            [self.motions.choice, self.blend],
            more=[*more, self.outlines, self.path, self.motions.load_button],
        )

    def run_settings(self) -> RunSettings:
        layer, stacks = self._chosen()
        options = {
            "frames": _parse_frames(self.frames.value, len(stacks[layer])),
            "viewpoint": number_in(self.viewpoint, int),
            "blend": self.blend.value,
            "exposure": self.exposure.value,
            "projection": self.projection.value,
            "fov": number_in(self.fov, float),
            "resolution": number_in(self.resolution, float),
        }
        run = replace(self.motions.measuring(), render="mosaic", options=options)
        if run.estimate.model in ANY_ORDER and self.motions.chosen() is None and options["fov"]:
            lens = replace(run.estimate, fov=number_in(self.fov, float), focal_length=None)
            run = replace(run, estimate=lens)
        return with_origin(run, layer, stacks)

    def _put(self, run: RunSettings) -> None:
        self.motions.put(run)
        options = self._options_for("mosaic", run)
        self.frames.value = ", ".join(map(str, options["frames"] or ()))
        for name in ("viewpoint", "fov", "resolution"):
            getattr(self, name).value = as_text(options[name])
        for name in ("blend", "exposure", "projection"):
            getattr(self, name).value = options[name]

    def _task(self) -> Task:
        (layer, stacks), run = self._chosen(), self.run_settings()
        outlines, path = self.outlines.value, self.path.value

        def finish(results: dict[Image, Joined], remarks: str) -> None:
            added = show_mosaics(self._viewer, results, run, outlines=outlines, path=path)
            self.outcome.announce(Made(added, stacks, remarks, describe_mosaic))

        work = partial(prepare_mosaics, stacks, run.options)
        return self.motions.task(layer, stacks, work, finish, "Joining the frames…", run)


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
