"""Running one command on many inputs, of which some may be bad."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Protocol

import numpy as np

import napari_egomotion as ego
from napari_egomotion.files.inputs import Inputs
from napari_egomotion.files.opening import as_stack
from napari_egomotion.files.positions import count_positions, has_tiles
from napari_egomotion.motion.verdict_text import verdict
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.report.page import Entry, write_index
from napari_egomotion.runs.operations import (
    Estimate,
    Operation,
    Render,
    Report,
    Request,
    operation_for,
)
from napari_egomotion.runs.outputs import (
    INDEX,
    UsageError,
    bare_name,
    check_free,
    distinct_names,
    index_path,
    make_folder,
)
from napari_egomotion.sequence.stages import measure
from napari_egomotion.sequence.tasks.monitor import Progress

#: An --out with such an ending is surely not meant as a folder.
_FILE_ENDINGS = (
    *Estimate.endings, *Render.endings, *Report.endings, ".avi", ".gif", ".jpeg", ".jpg", ".txt",
)  # fmt: skip


class Listener(Protocol):
    """Who is told how a batch goes: the terminal, or a widget."""

    def working_on(self, source: Path, number: int, count: int) -> AbstractContextManager[None]: ...

    def step(self, label: str) -> AbstractContextManager[Progress]: ...

    def say(self, text: str) -> None: ...

    def warn(self, source: Path, text: str) -> None: ...

    def fail(self, source: Path, error: Exception) -> str:
        """The error in the user's words. If this raises, the batch ends."""


@dataclass(frozen=True)
class Outcome:
    entries: list[Entry]
    index: Path | None
    #: The names of the entries that were refused only because all their outputs exist.
    done_before: set[str]

    @property
    def failed(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.error is not None]


@dataclass(frozen=True)
class _Job:
    source: Path
    motion: Path | None
    #: Each operation with its main output. A report comes last.
    steps: tuple[tuple[Operation, Path], ...]
    position: int | str | None = None

    @property
    def name(self) -> str:
        return str(self.source) + (
            f", position {self.position}" if isinstance(self.position, int) else ""
        )

    @property
    def outputs(self) -> list[Path]:
        return [path for operation, main in self.steps for path in operation.outputs(main)]

    @property
    def report(self) -> Path | None:
        operation, path = self.steps[-1]
        return path if isinstance(operation, Report) else None


class Batch:
    """Making one refuses what is wrong for all inputs. The command and the widget both run it."""

    def __init__(self, request: Request, sources: Sequence[Path], listener: Listener) -> None:
        self._request, self._listener = request, listener
        self._jobs = _jobs(request, list({os.path.realpath(x): x for x in sources}.values()))
        self._entries: dict[_Job, Entry] = {}
        self._done_before: dict[_Job, Entry] = {}

    @property
    def main_outputs(self) -> dict[tuple[Path, int | str | None], Path]:
        """For each input and position, the file that is written first."""
        return {(job.source, job.position): job.outputs[0] for job in self._jobs}

    def run(
        self, cluster: AbstractContextManager[None] | None = None, *, always_index: bool = False
    ) -> Outcome:
        """`cluster` is entered only if there is work. Reports of several inputs get an index."""
        request, jobs, index = self._request, self._jobs, None
        self._refuse_by_name()
        if ready := [job for job in jobs if job not in self._entries]:
            folder = ready[0].outputs[0].parent
            with cluster or nullcontext():
                make_folder(folder)
                for number, job in enumerate(ready, 1):
                    with (
                        self._isolated(job),
                        self._listener.working_on(job.source, number, len(ready)),
                    ):
                        self._run(job, f"{job.source.name} ({number} of {len(ready)})")
        if jobs[0].report and (always_index or len(jobs) > 1):
            folder = jobs[0].outputs[0].parent
            if ready or (self._done_before and not os.path.lexists(folder / INDEX)):
                index = index_path(folder, self._inputs, request.overwrite)
                listed = self._entries | self._done_before
                write_index(index, listed.values(), self._inputs, overwrite=request.overwrite)
        before = {entry.name for entry in self._done_before.values()}
        return Outcome(list(self._entries.values()), index, before)

    @cached_property
    def _inputs(self) -> Inputs:
        """Of all jobs. What else a stack reads shows when it is opened."""
        request = self._request
        shared = [*request.also_read, *map(request.run.options.get, ("poster", "channels"))]
        own = (path for job in self._jobs for path in (job.source, job.motion))
        return Inputs(Path(x) for x in (*shared, *own) if isinstance(x, str | Path))

    def _kept(self, job: _Job) -> list[Path]:
        """What an interrupted run has written. Each output is whole, and they come in order."""
        written = list(takewhile(os.path.lexists, job.outputs))
        return [] if self._request.overwrite or written == job.outputs else written

    def _refuse_by_name(self) -> None:
        overwrite = self._request.overwrite
        for job in self._jobs:
            with self._isolated(job):
                if not job.source.exists():
                    raise FileNotFoundError("There is no such file or folder. Check the path.")
                check_free(job.outputs, self._inputs, overwrite=True)
                if job.report and not overwrite and all(map(Path.exists, job.outputs)):
                    self._done_before[job] = Entry(job.name, job.report.name)
                check_free(job.outputs[len(self._kept(job)) :], self._inputs, overwrite)

    @contextmanager
    def _isolated(self, job: _Job) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Decoders raise all kinds, and the other inputs must go on.
            self._entries[job] = Entry(job.name, error=self._listener.fail(job.source, error))

    def _run(self, job: _Job, label: str) -> None:
        run, listener = self._request.run, self._listener
        opened = ego.open_stack(
            job.source, axes=run.axes, position=job.position, take=self._request.take
        )
        check_free(job.outputs, Inputs.of(opened), overwrite=True)
        motion = None if job.motion is None else ego.Motion.load(job.motion, stack=opened)
        along = (run.estimate if motion is None else motion.settings).along
        stack = as_stack(opened, run.axes and opened.axes, along=along)
        kept, (first, saved) = self._kept(job), job.steps[0]
        if kept and isinstance(first, Estimate):
            motion = first.resumed(stack, saved)
        steps = [(x, main) for x, main in job.steps if not set(x.outputs(main)) <= set(kept)]
        for operation, main in steps:
            operation.check(stack, main, motion)
        remarks = ""
        if motion is None:
            with listener.step(f"Estimating {label}") as progress:
                motion, remarks = measure(stack, run.estimate, run.mask, progress)
            if remarks:
                listener.warn(job.source, remarks)
        listener.say(f"{job.name}: {motion.summary()}")
        if not motion.usable.all():
            listener.say(f"  flagged: {name_frames(np.flatnonzero(~motion.usable))}")
        entry = Entry(job.name)
        for operation, main in steps:
            with listener.step(f"Writing {main.name}") as progress:
                said = operation.write(stack, motion, main, progress)
            if said:
                listener.say(f"  {said}")
            if isinstance(operation, Report):
                shape = ego.correction(motion, **operation.geometry).shape
                smooth = operation.geometry.get("smooth")
                found = verdict(motion, stack=stack, kept_shape=shape, smooth=smooth)
                # A motion does not keep its estimate's advice, so the verdict cannot know of it.
                if advice := remarks.replace(motion.summary(), "").strip():
                    found = found._replace(text=f"{found.text} {advice}", alert=True)
                entry = Entry(entry.name, main.name, found)
        if kept:
            listener.say(f"  kept {', '.join(map(str, kept))}, from an earlier run")
        listener.say(f"  wrote {', '.join(map(str, job.outputs[len(kept) :]))}")
        self._entries[job] = entry


def _jobs(request: Request, sources: list[Path]) -> list[_Job]:
    operation, out = operation_for(request), request.out
    is_file = out.suffix.lower() in operation.endings
    if is_file and len(sources) > 1:
        raise UsageError(f"--out {out} names one file, for {len(sources)} inputs. Give a folder.")
    if is_file and not out.name.lower().endswith(request.format or ""):
        raise UsageError(f"--out {out} does not end in {request.format}. Leave out --format.")
    if request.ome_version and not (out.name if is_file else f".{request.format}").endswith(
        ".zarr"
    ):
        raise UsageError("--ome-version applies only to OME-Zarr. Pass --format zarr.")
    if not is_file and out.suffix.lower() in _FILE_ENDINGS and not out.is_dir():
        raise UsageError(f"--out must be a folder, or end in {', '.join(operation.endings)}.")
    jobs = []
    named = zip(sources, distinct_names(sources), strict=True)
    for source, name, position in (
        (x, name, k) for x, name in named for k in _positions(request, x)
    ):
        if isinstance(position, int):
            name += f"-position{position}"
        motion = request.motion
        if motion is not None and motion.is_dir():
            motion /= f"{name}.motion.json"
        main = out if is_file else out / (name + operation.ending(source, motion))
        steps = [(operation, main)]
        if request.report and not isinstance(operation, Report):
            report = Report(request)
            steps.append((report, main.with_name(bare_name(main) + report.ending(source, motion))))
        jobs.append(_Job(source, motion, tuple(steps), position))
    if is_file and len(jobs) > 1:
        raise UsageError(f"--out {out} names one file, for {len(jobs)} positions. Give a folder.")
    return jobs


def _positions(request: Request, source: Path) -> Sequence[int | str | None]:
    """Tiles make one job, and other positions one each. A bad file is told of in its turn."""
    if request.position != "all":
        return [request.position]
    try:
        count = count_positions(source, request.run.axes)
        if (
            request.command == "mosaic" and request.motion
        ) or request.run.estimate.against == "all":
            return ["all" if count > 1 or has_tiles(source) else None]
    except Exception:  # Decoders raise all kinds.
        count = 1
    return range(count) if count > 1 else [None]
