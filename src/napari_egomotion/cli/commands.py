"""What each command does with one stack: the files it writes, its early checks, and its work."""

import inspect
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import napari_egomotion as ego
from napari_egomotion.cli.outputs import bare_name
from napari_egomotion.cli.terminal import UsageError, progress_bar
from napari_egomotion.files import saving
from napari_egomotion.files.formats import VIDEO, WRITTEN_ENDINGS
from napari_egomotion.motion.settings import Settings
from napari_egomotion.render.poster.poster_pixels import read_poster

EXPORT_ENDINGS = {
    "table": ".motion.csv",
    "poses": ".poses.csv",
    "tum": ".tum.txt",
    "pystackreg": ".pystackreg.npy",
    "correct-drift": ".drift.csv",
}


class Estimate:
    #: An --out with one of these endings is a file, and not a folder.
    endings: tuple[str, ...] = (".json", ".csv", ".npy")

    def __init__(self, options: Namespace, settings: Settings) -> None:
        self._settings = settings
        self._formats = list(dict.fromkeys(["table", *getattr(options, "export", ())]))
        if options.out.suffix.lower() in self.endings[1:]:
            raise UsageError("--out must be a folder or a .json file. Use --export for the rest.")
        if "pystackreg" in self._formats and settings.matrix_model == "homography":
            raise UsageError("A pystackreg file cannot hold a homography. Pass a simpler --model.")
        if "correct-drift" in self._formats and settings.model != "translation":
            raise UsageError("--export correct-drift holds only shifts. Pass --model translation.")

    def ending(self, source: Path) -> str:
        return ".motion.json"

    def outputs(self, main: Path) -> list[Path]:
        others = (bare_name(main) + EXPORT_ENDINGS[name] for name in self._formats)
        return [main, *map(main.with_name, others)]

    def check(self, stack: ego.Stack, main: Path, motion: ego.Motion | None) -> None:
        has_lens = stack.fov or self._settings.fov or self._settings.focal_length
        if {"poses", "tum"} & set(self._formats) and not has_lens:
            raise ValueError("Poses need the field of view. Pass --fov or --focal-length.")

    def write(self, stack: ego.Stack, motion: ego.Motion, main: Path) -> None:
        motion.save(main)
        for name, path in zip(self._formats, self.outputs(main)[1:], strict=True):
            try:
                motion.export(path, format=name)
            except ValueError as refusal:
                raise ValueError(f"{refusal} The motion itself is in {main}.") from None


class _Begun(Exception):
    """The writer has accepted the data."""


class Render:
    """`stabilize`, `mosaic` and `augment`, whose options are those of the API's functions."""

    endings: tuple[str, ...] = WRITTEN_ENDINGS

    def __init__(self, options: Namespace, settings: Settings) -> None:
        self._options, self._is_mosaic = options, options.command == "mosaic"
        self._function: Callable[..., Any] = getattr(ego, options.command)
        accepted = inspect.signature(self._function).parameters.keys() - {"motion", "axes"}
        self._given = {name: value for name, value in vars(options).items() if name in accepted}
        self._settings = settings
        if "poster" in self._given:
            read_poster(options.poster)
            self._given["corners"] = np.reshape(options.corners, (4, 2))

    def ending(self, source: Path) -> str:
        kind = {"stabilize": "stabilized", "augment": "augmented"}.get(self._options.command)
        is_clip = source.suffix.lower() in VIDEO.endings and not self._is_mosaic
        format = getattr(self._options, "format", "mp4" if is_clip else "ome.tif")
        return f".{kind or 'mosaic'}.{format}"

    def outputs(self, main: Path) -> list[Path]:
        return [main]

    def check(self, stack: ego.Stack, main: Path, motion: ego.Motion | None) -> None:
        """Before an estimate, rehearse on a motion that stands still, to hear of refusals."""
        saving.check_destination(main, stack, overwrite=True)
        if motion is not None:
            return
        still = ego.Motion(np.tile(np.eye(3), (len(stack), 1, 1)), stack.frame_shape)
        # Any field of view stands in for the one that the estimate gets from a focal length.
        still = replace(still, fov=60.0 if self._settings.focal_length else None)
        quick = {k: v for k, v in self._given.items() if k not in ("follow", "occlusion")}
        self._function(stack, still, **quick)

        def stop(done: int, total: int) -> None:
            raise _Begun

        first = (slice(None),) * stack.axes.index("T") + (0,)
        data = stack.data[first] if self._is_mosaic else stack.data
        with TemporaryDirectory() as folder:
            trial = Path(folder, main.name)
            try:
                ego.save(trial, data, like=stack, progress=stop)
            except _Begun:
                pass
            except ValueError as refusal:
                raise ValueError(str(refusal).replace(str(trial), str(main))) from None

    def write(self, stack: ego.Stack, motion: ego.Motion, main: Path) -> None:
        with progress_bar(f"Writing {main.name}") as progress:
            watched = {"progress": progress} if self._options.command == "augment" else {}
            result = self._function(stack, motion, **self._given, **watched)
            ego.save(main, result, like=stack, overwrite=self._options.overwrite, progress=progress)
