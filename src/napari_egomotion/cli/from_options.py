"""From the command's options to a batch, and from that to the exit status."""

import glob
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.cli.terminal import Terminal, complain, flag
from napari_egomotion.files.pictures.picture_reader import read_picture
from napari_egomotion.motion.grid import parsed_layout
from napari_egomotion.motion.settings import ANY_ORDER, Settings
from napari_egomotion.runs.batch import Batch
from napari_egomotion.runs.operations import Request
from napari_egomotion.runs.outputs import UsageError
from napari_egomotion.runs.run_settings import RunSettings, render_defaults
from napari_egomotion.runs.settings_file import load_settings

#: Two ways to give one figure.
_LENS = ("fov", "focal_length")
#: In seconds.
PATIENCE = 10.0


def run_batch(options: Namespace) -> int:
    """The exit status. Whatever can be refused from names alone is, before any work starts."""
    saved = load_settings(options.settings) if "settings" in options else RunSettings()
    settings, render = _settings(options, saved), _render(options)
    if saved.render not in (None, render) and options.command != "estimate":
        complain(f"warning: {options.settings} is for {saved.render}. Only its estimate is used.")
    run = RunSettings(
        estimate=settings,
        render=render,
        options=_render_options(options, render, saved) if render else {},
        mask=_read_mask(options.mask) if "mask" in options else saved.mask,
        axes=options.axes or saved.axes,
    )
    shared = (getattr(options, name, None) for name in ("mask", "settings"))
    request = Request(
        command=options.command,
        run=run,
        out=options.out,
        overwrite=options.overwrite,
        position=options.position,
        take=options.take,
        format=getattr(options, "format", None),
        ome_version=getattr(options, "ome_version", None),
        export=tuple(getattr(options, "export", ())),
        motion=getattr(options, "motion", None),
        report="report" in options,
        also_read=tuple(filter(None, shared)),
    )
    sources = [path for text in options.inputs for path in matches(text)]
    outcome = Batch(request, sources, Terminal(options)).run(scheduler(options.scheduler))
    if outcome.index is not None:
        print("wrote", outcome.index, flush=True)
    if outcome.failed and len(outcome.entries) > 1:
        names = ", ".join(entry.name for entry in outcome.failed)
        complain(f"{len(outcome.failed)} of {len(outcome.entries)} inputs failed: {names}")
    return 1 if outcome.failed else 0


def _settings(options: Namespace, saved: RunSettings) -> Settings:
    given = {f.name: getattr(options, f.name) for f in fields(Settings) if f.name in options}
    if "motion" in options:
        unused = [*given, *(["mask"] if "mask" in options else [])]
        # A mosaic has a use of its own for the field of view.
        if unused := [name for name in unused if (options.command, name) != ("mosaic", "fov")]:
            raise UsageError(f"With --motion nothing is estimated. Leave out {flag(unused[0])}.")
        if not options.motion.exists():
            raise FileNotFoundError(f"There is no file or folder {options.motion}. Check --motion.")
    if given.keys() & _LENS:
        given = dict.fromkeys(_LENS) | given
    if "model" in given and {saved.estimate.model, given["model"]} & set(ANY_ORDER):
        # What a survey or a panorama is compared with goes with the model.
        given = {"against": Settings.against} | given
    try:
        if "layout" in given:
            given["layout"] = parsed_layout(given["layout"])
        return replace(saved.estimate, **given)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _render(options: Namespace) -> str | None:
    """The function whose options the command takes. A report shows the stabilized stack."""
    return {"estimate": None, "report": "stabilize"}.get(options.command, options.command)


def _render_options(options: Namespace, render: str, saved: RunSettings) -> dict[str, Any]:
    kept = dict(saved.options) if saved.render == render else {}
    given = {name: getattr(options, name) for name in render_defaults(render) if name in options}
    if given.get("border", "crop") != "crop":
        kept.pop("max_crop", None)
    if "corners" in given:
        given["corners"] = np.reshape(given["corners"], (4, 2))
    if render == "augment" and (lacking := {"corners", "poster"} - {*kept, *given}):
        raise UsageError(f"augment needs {' and '.join(map(flag, sorted(lacking)))}.")
    return kept | given


def matches(text: str) -> list[Path]:
    """Windows leaves wildcards to the program."""
    if not text:
        raise UsageError("An INPUT is empty. Give a path.")
    path = Path(text).expanduser()
    found = [] if os.path.lexists(path) else sorted(glob.glob(str(path)))  # noqa: PTH207
    return [Path(match) for match in found] or [path]


def _read_mask(path: Path) -> np.ndarray:
    try:
        pixels = read_picture(path)
    except Exception as error:  # Decoders raise all kinds.
        raise OSError(f"Cannot read the mask {path} ({error}). Give a PNG or TIFF file.") from None
    if pixels.ndim == 3 and pixels.shape[-1] in (3, 4):
        return np.asarray(pixels[..., :3].any(axis=-1) & pixels[..., 3:].all(axis=-1))
    return pixels


@contextmanager
def scheduler(address: str | None) -> Iterator[None]:
    """Make the scheduler at `address` the active one. Without an address, nothing changes."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise UsageError(
            '--scheduler needs dask.distributed: pip install "napari-egomotion[distributed]"'
        ) from None
    try:
        get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise UsageError(f"--scheduler {address!r} is not like tcp://HOST:PORT.") from None
    try:
        client = Client(address, timeout=PATIENCE)
    except (OSError, RuntimeError):
        raise ConnectionError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise ConnectionError(
                f"The scheduler at {address} has no workers. Start some, and try again."
            ) from None
        yield
