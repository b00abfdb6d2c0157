"""The `align` command: any number of images onto one."""

from argparse import Namespace
from pathlib import Path

import numpy as np

import napari_egomotion as ego
from napari_egomotion.alignment.align import measure
from napari_egomotion.alignment.alignment import ENDING, Alignment
from napari_egomotion.alignment.sides import Side
from napari_egomotion.choices import VOLUME_MODELS
from napari_egomotion.cli.from_options import matches
from napari_egomotion.cli.terminal import Terminal, flag
from napari_egomotion.files.formats import WRITTEN_ENDINGS
from napari_egomotion.files.inputs import Inputs
from napari_egomotion.runs.outputs import (
    UsageError,
    bare_name,
    check_free,
    distinct_names,
    make_folder,
)

_MEASURING = ("model", "nonrigid", "fixed_channel", "moving_channel", "landmarks", "no_refine")


def run_align(options: Namespace) -> int:
    paths = [path for text in options.inputs for path in matches(text)]
    sources, out, terminal = paths[not options.alignment :], options.out, Terminal(options)
    is_file = out.suffix.lower() in WRITTEN_ENDINGS
    _check_usage(options, len(sources), is_file=is_file)
    saved = options.alignment and Alignment.load(options.alignment)
    fixed = None if saved else Side.of(paths[0], options.fixed_channel, "fixed", options.model)
    inputs, failed = Inputs.of(paths, options.alignment, fixed), 0
    for number, (source, name) in enumerate(zip(sources, distinct_names(sources), strict=True), 1):
        main = out if is_file else out / f"{name}.aligned.{options.format or 'ome.tif'}"
        beside = main.with_name((bare_name(main) if is_file else name) + ENDING)
        outputs = [main] if saved else [main, beside]
        try:
            with terminal.working_on(source, number, len(sources)):
                check_free(outputs, inputs, options.overwrite)
                stack = ego.open_stack(source, axes=options.axes)
                check_free(outputs, Inputs.of(stack), options.overwrite)
                alignment = saved or _measured(fixed, stack, source, options, terminal)
                if not alignment.usable:
                    raise ValueError(f"The alignment is only a guess ({alignment.status}).")
                make_folder(main.parent)
                moved = alignment._applied(stack, options.interpolation)
                with terminal.step(f"Writing {main.name}") as progress:
                    ego.save(main, moved, overwrite=options.overwrite, progress=progress)
                if not saved:
                    alignment.save(beside)
            terminal.say(f"  wrote {', '.join(map(str, outputs))}")
        except Exception as error:  # Decoders raise all kinds, and the other inputs must go on.
            terminal.fail(source, error)
            failed += 1
    return int(failed > 0)


def _check_usage(options: Namespace, count: int, *, is_file: bool) -> None:
    given = [name for name in _MEASURING if getattr(options, name) is not None]
    if options.alignment and (unused := [x for x in given if getattr(options, x) is not False]):
        raise UsageError(f"With --alignment nothing is measured. Leave out {flag(unused[0])}.")
    if not count:
        raise UsageError("Give the fixed image and one that moves, or --alignment.")
    if is_file and count > 1:
        raise UsageError(f"--out {options.out} names one file, for {count} images. Give a folder.")
    if is_file and not options.out.name.lower().endswith(options.format or ""):
        raise UsageError(
            f"--out {options.out} does not end in {options.format}. Leave out --format."
        )
    amount, order = ("six", "Z ROW COL") if options.model in VOLUME_MODELS else ("four", "ROW COL")
    if len(options.landmarks or ()) % (2 * len(order.split())):
        raise UsageError(f"--landmarks takes {amount} numbers a point: {order} {order}.")


def _measured(
    fixed: Side | None, stack: ego.Stack, source: Path, options: Namespace, terminal: Terminal
) -> Alignment:
    assert fixed is not None
    points = options.landmarks and np.reshape(
        options.landmarks, (-1, 2, len(fixed.shape))
    ).swapaxes(0, 1)
    with terminal.step(f"Aligning {source.name}") as progress:
        alignment, remark = measure(
            fixed,
            Side.of(stack, options.moving_channel, "moving", options.model),
            options.model or "affine",
            nonrigid=options.nonrigid,
            landmarks=points,
            refine=not options.no_refine,
            progress=progress,
        )
    if not alignment.usable:
        raise ValueError(remark)
    if remark:
        terminal.warn(source, remark)
    terminal.say(f"{source}: {alignment._summary()}")
    return alignment
