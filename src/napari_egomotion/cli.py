"""The `napari-egomotion` command."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import napari_egomotion as ego
from napari_egomotion.geometry import maps
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.motion.table_file import write_table
from napari_egomotion.stacks.atomic import atomic_path
from napari_egomotion.stacks.tiff_writer import write_tiff

_DEMO_FILES = ("motion.csv", "sample.motion.json", "sample.tif", "stabilized.tif", "motion.png")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except (ValueError, OSError) as error:
        print(f"napari-egomotion: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nnapari-egomotion: interrupted.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-egomotion", description=ego.__doc__, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=version("napari-egomotion"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    demo = commands.add_parser(
        "demo",
        help="stabilize a sample and compare with its known motion",
        description="Estimate the motion of a drifting time-lapse, print the error against its "
        f"known motion, and write {', '.join(_DEMO_FILES)}. No display is needed.",
        allow_abbrev=False,
    )
    demo.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to or create"
    )
    demo.add_argument("--overwrite", action="store_true", help="replace files of the same names")
    demo.set_defaults(run=_demo)
    return parser


def _demo(options: argparse.Namespace) -> None:
    # Seconds of imports, which --help need not wait for.
    from matplotlib.figure import Figure

    from napari_egomotion.stacks.samples import drifting_timelapse

    paths = _claim(options.out, _DEMO_FILES, options.overwrite)
    table, motion_file, source, stabilized, plot = paths
    sample = drifting_timelapse()
    stack = sample.stack
    print(f"Estimating a drifting time-lapse with the {sample.model} model: {stack}")
    print("The first run after installing also compiles the solver.", flush=True)
    motion = ego.estimate(stack, model=sample.model, progress=_show_progress)
    drift = maps.distance(sample.truth, sample.truth[0], stack.frame_shape)
    error = maps.distance(motion.matrices, sample.truth, stack.frame_shape)
    print(motion.summary())
    print(f"The sample drifts by up to {drift.max():.1f} px.")
    print(f"Error against the known motion: mean {error.mean():.4f} px, worst {error.max():.4f} px")

    write_table(motion, table)
    motion.save(motion_file)
    write_tiff(source, stack)
    steady = ego.stabilize(stack, motion)
    write_tiff(stabilized, replace(stack, data=steady))
    figure = Figure(figsize=(6, 4), dpi=150)
    draw_motion(figure, motion)
    with atomic_path(plot) as scratch:
        figure.savefig(scratch)
    print("Wrote", *paths, sep="\n  ")


def _claim(folder: Path, names: Sequence[str], overwrite: bool) -> list[Path]:
    """The paths of the outputs, checked before any work is done."""
    paths = [folder / name for name in names]
    if taken := [path.name for path in paths if path.is_dir()]:
        raise IsADirectoryError(f"{folder / taken[0]} is a folder. Choose another --out.")
    if not overwrite and (taken := [path.name for path in paths if path.exists()]):
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. Pass --overwrite, or choose another --out."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"Cannot create the folder {folder}: {error.strerror}. Choose another --out."
        ) from error
    return paths


def _show_progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        print(f"\r{done} of {total}", end="\n" * (done == total), file=sys.stderr, flush=True)
