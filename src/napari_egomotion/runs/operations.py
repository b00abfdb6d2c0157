"""What each command does with one stack: the files it writes, its early checks, and its work."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from napari_egomotion.choices import EXPORT_ENDINGS
from napari_egomotion.files import saving
from napari_egomotion.files.formats import VIDEO, WRITTEN_ENDINGS
from napari_egomotion.motion.formats import exporting, motion_file
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.settings import ANY_ORDER, SURVEY
from napari_egomotion.render.correction import check_geometry
from napari_egomotion.render.poster.poster_pixels import read_poster
from napari_egomotion.render.report.report import report
from napari_egomotion.runs.outputs import UsageError, bare_name
from napari_egomotion.runs.run_settings import RENDERERS, RunSettings
from napari_egomotion.sequence.tasks.monitor import Progress
from napari_egomotion.stacks.stack import Stack

#: What the result of each render function is called in a file's name.
RESULT_NAMES = {
    "stabilize": "stabilized",
    "mosaic": "mosaic",
    "augment": "augmented",
    "project": "projected",
}


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to do with every input. The fields after `run` are the command's options."""

    #: "estimate", "report", or the render function of `run`.
    command: str
    run: RunSettings
    out: Path
    overwrite: bool = False
    position: int | str | None = None
    take: slice | None = None
    format: str | None = None
    ome_version: str | None = None
    export: tuple[str, ...] = ()
    motion: Path | None = None
    report: bool = False
    #: Files that the options were read from, which no output may replace.
    also_read: tuple[Path, ...] = ()


class Estimate:
    #: An --out with one of these endings is a file, and not a folder.
    endings: tuple[str, ...] = (".json", ".csv", ".npy")

    def __init__(self, request: Request) -> None:
        self._settings = settings = request.run.estimate
        self._overwrite = request.overwrite
        self._formats = list(dict.fromkeys(["table", *request.export]))
        if request.out.suffix.lower() in self.endings[1:]:
            raise UsageError("--out must be a folder or a .json file. Use --export for the rest.")
        if "pystackreg" in self._formats and settings.matrix_model == "homography":
            raise UsageError("A pystackreg file cannot hold a homography. Pass a simpler --model.")
        if "correct-drift" in self._formats and settings.model != "translation":
            raise UsageError("--export correct-drift holds only shifts. Pass --model translation.")

    def ending(self, source: Path, motion: Path | None) -> str:
        return ".motion.json"

    def outputs(self, main: Path) -> list[Path]:
        others = (bare_name(main) + EXPORT_ENDINGS[name] for name in self._formats)
        return [main, *map(main.with_name, others)]

    def resumed(self, stack: Stack, main: Path) -> Motion:
        """The motion that an interrupted run has saved."""
        with suppress(ValueError):
            motion = Motion.load(main, stack=stack)
            if motion.settings == self._settings:
                return motion
        raise FileExistsError(
            f"{main} exists, from another film or other settings. Pass --overwrite, or choose "
            "another --out."
        )

    def check(self, stack: Stack, main: Path, motion: Motion | None) -> None:
        has_lens = stack.fov or self._settings.fov or self._settings.focal_length
        has_lens = has_lens or self._settings.model in ANY_ORDER
        if {"poses", "tum"} & set(self._formats) and not has_lens:
            raise ValueError("Poses need the field of view. Pass --fov or --focal-length.")
        motion_file.check_replaceable(main)
        for name, path in zip(self._formats, self.outputs(main)[1:], strict=True):
            exporting.check_replaceable(path, name)

    def write(self, stack: Stack, motion: Motion, main: Path, progress: Progress) -> None:
        if self._overwrite or not main.exists():
            motion.save(main)
        for name, path in zip(self._formats, self.outputs(main)[1:], strict=True):
            try:
                if self._overwrite or not path.exists():
                    motion.export(path, format=name)
            except ValueError as refusal:
                raise ValueError(f"{refusal} The motion itself is in {main}.") from None


class Report:
    """It shows the stack as `stabilize` would, if that is what the run does."""

    endings: tuple[str, ...] = (".html",)

    def __init__(self, request: Request) -> None:
        self._overwrite = request.overwrite
        self.geometry = request.run.geometry()

    def ending(self, source: Path, motion: Path | None) -> str:
        return ".report.html"

    def outputs(self, main: Path) -> list[Path]:
        return [main]

    def check(self, stack: Stack, main: Path, motion: Motion | None) -> None:
        check_geometry(**self.geometry)

    def write(self, stack: Stack, motion: Motion, main: Path, progress: Progress) -> None:
        report(main, stack, motion, **self.geometry, overwrite=self._overwrite, progress=progress)


class _Begun(Exception):
    """The writer has accepted the data."""


class Render:
    """A render function of the API, with its options."""

    endings: tuple[str, ...] = WRITTEN_ENDINGS

    def __init__(self, request: Request) -> None:
        self._request, self._is_mosaic = request, request.command == "mosaic"
        self._function, self._given = RENDERERS[request.command], request.run.options
        self._settings, self._is_projection = request.run.estimate, request.command == "project"
        self._is_still = self._is_mosaic or self._is_projection
        if "poster" in self._given:
            read_poster(self._given["poster"])

    def ending(self, source: Path, motion: Path | None) -> str:
        is_clip = source.suffix.lower() in VIDEO.endings and not self._is_still
        format = self._request.format or (
            "mp4" if is_clip else "tif" if self._is_map(motion) else "ome.tif"
        )
        return f".{RESULT_NAMES[self._request.command]}.{format}"

    def _is_map(self, motion: Path | None) -> bool:
        """What is wrong with a motion's file is told when its turn comes."""
        if self._is_mosaic and motion is not None:
            with suppress(OSError, ValueError):
                return Motion.load(motion).settings.model == SURVEY
        return self._is_mosaic and self._settings.model == SURVEY

    def outputs(self, main: Path) -> list[Path]:
        return [main]

    def check(self, stack: Stack, main: Path, motion: Motion | None) -> None:
        """Before an estimate, rehearse on a motion that stands still, to hear of refusals."""
        saving.check_destination(main, stack, overwrite=True)
        if motion is not None:
            return
        still = Motion(np.tile(np.eye(3), (len(stack), 1, 1)), stack.frame_shape)
        still = replace(
            still,
            settings=replace(
                still.settings, along=self._settings.along, against=self._settings.against
            ),
        )
        # Any field of view stands in for the one that the estimate gets from a focal length.
        still = replace(still, fov=60.0 if self._settings.focal_length else None)
        quick = {
            k: v for k, v in self._given.items() if k not in ("follow", "occlusion", "resolution")
        }

        def stop(done: int, total: int) -> None:
            raise _Begun

        with suppress(_Begun):
            self._function(
                stack, still, **quick | ({"progress": stop} if self._is_projection else {})
            )
        first = (slice(None),) * stack.axes.index("T") + (0,)
        data = stack.data[first] if self._is_still else stack.data
        data = data.astype(np.float32) if self._is_projection else data
        with TemporaryDirectory() as folder:
            trial = Path(folder, main.name)
            try:
                saving.save(trial, data, like=stack, progress=stop)
            except _Begun:
                pass
            except ValueError as refusal:
                raise ValueError(str(refusal).replace(str(trial), str(main))) from None

    def write(self, stack: Stack, motion: Motion, main: Path, progress: Progress) -> str | None:
        """Gives what the user should be told of the result."""
        watched = {"progress": progress} if self._request.command in ("augment", "project") else {}
        result = self._function(stack, motion, **self._given, **watched)
        options = {name: getattr(self._request, name) for name in ("overwrite", "ome_version")}
        saving.save(main, result, like=stack, progress=progress, **options)
        if not self._is_mosaic:
            return None
        unplaced = ". It has no coordinate system" * (result._is_map and not result._georeference)
        count, left_out = len(result.frames), result._left_out
        return f"the mosaic has {count} pictures, and leaves out {left_out}{unplaced}"


Operation = Estimate | Report | Render


def operation_for(request: Request) -> Operation:
    if request.command == "estimate":
        return Estimate(request)
    return Report(request) if request.command == "report" else Render(request)
