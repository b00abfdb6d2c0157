"""Running one command on many inputs, of which some may be bad."""

import glob
import os
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

import napari_egomotion as ego
from napari_egomotion.cli.cluster_option import scheduler
from napari_egomotion.cli.commands import Estimate, Render
from napari_egomotion.cli.outputs import check_free, distinct_names, make_folder
from napari_egomotion.cli.terminal import UsageError, complain, explain, flag, progress_bar
from napari_egomotion.files.pictures.picture_reader import read_picture
from napari_egomotion.motion.settings import Settings
from napari_egomotion.motion.wording import name_frames

#: An --out with such an ending is surely not meant as a folder.
_FILE_ENDINGS = (*Estimate.endings, *Render.endings, ".avi", ".gif", ".jpeg", ".jpg", ".txt")


@dataclass(frozen=True)
class _Job:
    source: Path
    output: Path
    motion: Path | None


def run_batch(options: Namespace) -> int:
    """The exit status. Whatever can be refused from names alone is, before any work starts."""
    settings = _settings(options)
    command = (Estimate if options.command == "estimate" else Render)(options, settings)
    jobs = _jobs(options, command)
    mask = _read_mask(options.mask) if "mask" in options else None
    shared = [getattr(options, name, None) for name in ("mask", "poster", "motion")]
    read = {os.path.realpath(path) for path in (*shared, *(j.source for j in jobs)) if path}
    failed: list[_Job] = []

    @contextmanager
    def isolated(job: _Job) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Decoders raise all kinds, and the other inputs must go on.
            failed.append(job)
            text = explain(error, options)
            complain(text if str(job.source) in text else f"{job.source}: {text}")

    for job in jobs:
        with isolated(job):
            if not job.source.exists():
                raise FileNotFoundError("There is no such file or folder. Check the path.")
            check_free(command.outputs(job.output), read, options.overwrite)
    if ready := [job for job in jobs if job not in failed]:
        with scheduler(options.scheduler):
            make_folder(ready[0].output.parent)
            for count, job in enumerate(ready, 1):
                label = f"{job.source.name} ({count} of {len(ready)})"
                with isolated(job), _remarks(job, options):
                    _run(job, label, command, options, settings, mask)
    if failed and len(jobs) > 1:
        names = ", ".join(str(job.source) for job in failed)
        complain(f"{len(failed)} of {len(jobs)} inputs failed: {names}")
    return 1 if failed else 0


def _run(
    job: _Job,
    label: str,
    command: Estimate | Render,
    options: Namespace,
    settings: Settings,
    mask: np.ndarray | None,
) -> None:
    stack = ego.open_stack(job.source, axes=options.axes, position=options.position)
    motion = None if job.motion is None else ego.Motion.load(job.motion, stack=stack)
    command.check(stack, job.output, motion)
    if motion is None:
        with progress_bar(f"Estimating {label}") as progress:
            motion = ego.estimate(stack, **asdict(settings), mask=mask, progress=progress)
    print(f"{job.source}: {motion.summary()}", flush=True)
    if not motion.usable.all():
        print(f"  flagged: {name_frames(np.flatnonzero(~motion.usable))}", flush=True)
    command.write(stack, motion, job.output)
    print("  wrote", ", ".join(map(str, command.outputs(job.output))), flush=True)


@contextmanager
def _remarks(job: _Job, options: Namespace) -> Iterator[None]:
    """Show warnings as plain lines, and for every input, not only the first."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                complain(f"warning: {job.source}: {explain(text, options)}")


def _settings(options: Namespace) -> Settings:
    given = {f.name: getattr(options, f.name) for f in fields(Settings) if f.name in options}
    if "motion" in options:
        unused = [*given, *(["mask"] if "mask" in options else [])]
        # A mosaic has a use of its own for the field of view.
        if unused := [name for name in unused if (options.command, name) != ("mosaic", "fov")]:
            raise UsageError(f"With --motion nothing is estimated. Leave out {flag(unused[0])}.")
        if not options.motion.exists():
            raise FileNotFoundError(f"There is no file or folder {options.motion}. Check --motion.")
    try:
        return Settings(**given)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _jobs(options: Namespace, command: Estimate | Render) -> list[_Job]:
    found = {os.path.realpath(path): path for text in options.inputs for path in _matches(text)}
    sources, out = list(found.values()), options.out
    is_file = out.suffix.lower() in command.endings
    if is_file and len(sources) > 1:
        raise UsageError(f"--out {out} names one file, for {len(sources)} inputs. Give a folder.")
    if is_file and not out.name.lower().endswith(getattr(options, "format", "")):
        raise UsageError(f"--out {out} does not end in {options.format}. Leave out --format.")
    if not is_file and out.suffix.lower() in _FILE_ENDINGS and not out.is_dir():
        raise UsageError(f"--out must be a folder, or end in {', '.join(command.endings)}.")
    jobs = []
    for source, name in zip(sources, distinct_names(sources), strict=True):
        if options.position is not None:
            name += f"-position{options.position}"
        motion = getattr(options, "motion", None)
        if motion is not None and motion.is_dir():
            motion /= f"{name}.motion.json"
        jobs.append(_Job(source, out if is_file else out / (name + command.ending(source)), motion))
    return jobs


def _matches(text: str) -> list[Path]:
    """Windows leaves wildcards to the program."""
    if not text:
        raise UsageError("An INPUT is empty. Give a path.")
    path = Path(text).expanduser()
    matches = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))  # noqa: PTH207
    return [Path(match) for match in matches] or [path]


def _read_mask(path: Path) -> np.ndarray:
    try:
        pixels = read_picture(path)
    except Exception as error:  # Decoders raise all kinds.
        raise OSError(f"Cannot read the mask {path} ({error}). Give a PNG or TIFF file.") from None
    if pixels.ndim == 3 and pixels.shape[-1] in (3, 4):
        return np.asarray(pixels[..., :3].any(axis=-1) & pixels[..., 3:].all(axis=-1))
    return pixels
