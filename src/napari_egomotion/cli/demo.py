"""The `demo` command: every kind of result, from the samples."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from skimage import data

import napari_egomotion as ego
from napari_egomotion.cli.terminal import progress_bar
from napari_egomotion.files.atomic import atomic_path
from napari_egomotion.geometry import maps
from napari_egomotion.motion.plot import draw_motion
from napari_egomotion.runs.outputs import make_folder
from napari_egomotion.stacks.samples import drifting_timelapse, handheld_pan

_DRIFT_FILES = ("motion.csv", "sample.motion.json", "sample.tif", "stabilized.tif", "motion.png")
_REPORT = "report.html"
_PAN_FILES = ("mosaic.png", "augmented.mp4")
#: (row, column) in the middle frame of the hand-held pan.
_POSTER_CORNERS = ((20, 40), (26, 160), (106, 160), (104, 40))


def run_demo(options: argparse.Namespace) -> int:
    paths = _claim(options.out, (_REPORT, *_DRIFT_FILES, *_PAN_FILES), options.overwrite)
    _demo_drift(*paths[: -len(_PAN_FILES)])
    _demo_pan(*paths[-len(_PAN_FILES) :])
    print("Wrote", *paths, sep="\n  ")
    return 0


def _demo_drift(
    report: Path, table: Path, motion_file: Path, source: Path, stabilized: Path, plot: Path
) -> None:
    sample = drifting_timelapse()
    stack = sample.stack
    print(f"Estimating a drifting time-lapse with the {sample.model} model: {stack}")
    print("The first run after installing also compiles the solver.", flush=True)
    with progress_bar("Estimating") as progress:
        motion = ego.estimate(stack, model=sample.model, progress=progress)
    drift = maps.distance(sample.truth, sample.truth[0], stack.frame_shape)
    error = maps.distance(motion.matrices, sample.truth, stack.frame_shape)
    print(motion.summary())
    print(f"The sample drifts by up to {drift.max():.1f} px.")
    print(f"Error against the known motion: mean {error.mean():.4f} px, worst {error.max():.4f} px")

    # These names were claimed, whatever they hold.
    for path in table, motion_file:
        path.unlink(missing_ok=True)
    motion.export(table)
    motion.save(motion_file)
    ego.save(source, stack, overwrite=True)
    steady = ego.stabilize(stack, motion)
    ego.save(stabilized, steady, like=stack, overwrite=True)
    ego.report(report, stack, motion, overwrite=True)
    figure = Figure(figsize=(6, 4), dpi=150)
    draw_motion(figure, motion)
    with atomic_path(plot) as scratch:
        figure.savefig(scratch)


def _demo_pan(mosaic: Path, clip: Path) -> None:
    sample = handheld_pan()
    stack, middle = sample.stack, len(sample.stack) // 2
    print(f"Making a mosaic of a hand-held pan, and putting a poster into it: {stack}", flush=True)
    with progress_bar("Estimating") as progress:
        motion = ego.estimate(stack, model=sample.model, progress=progress)
    print(motion.summary())
    ego.save(mosaic, ego.mosaic(stack, motion, viewpoint=middle), like=stack, overwrite=True)
    augmented = ego.augment(stack, motion, data.chelsea(), _POSTER_CORNERS, frame=middle)
    ego.save(clip, augmented, like=stack, overwrite=True)


def _claim(folder: Path, names: Sequence[str], overwrite: bool) -> list[Path]:
    """The paths of the outputs, checked before any work is done."""
    paths = [folder / name for name in names]
    if taken := [path.name for path in paths if path.is_dir()]:
        raise IsADirectoryError(f"{folder / taken[0]} is a folder. Choose another --out.")
    if not overwrite and (taken := [path.name for path in paths if path.exists()]):
        raise FileExistsError(
            f"{folder} already holds {', '.join(taken)}. Pass --overwrite, or choose another --out."
        )
    make_folder(folder)
    return paths
