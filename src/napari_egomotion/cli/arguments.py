"""The commands' options. Nothing slow is imported here."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

from napari_egomotion.choices import (
    BLENDS,
    BORDERS,
    EXPORT_ENDINGS,
    FOLLOWS,
    INTERPOLATIONS,
    METHODS,
    OME_VERSIONS,
    PICTURE_ENDING,
    PROJECTED_BORDERS,
    PROJECTIONS,
    STACK_ENDINGS,
    VIDEO_ENDING,
    VOLUME_MODELS,
    parse_take,
)
from napari_egomotion.cli.terminal import flag
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.settings import Settings


def add_commands(commands: Any) -> None:
    """An option that is not given stays out of the namespace, so the API's default holds."""
    for add in (_estimate, _stabilize, _mosaic, _augment, _project, _report):
        _add_settings(add(commands))
    _align(commands)
    _demo(commands)


def _estimate(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "estimate",
        "measure the motion, and write NAME.motion.json and the table NAME.motion.csv",
        "cells.tif",
        "plate/*.tif --model translation --channel DAPI --out motions",
        "flight.mp4 --model camera --fov 70 --export tum",
    )
    add("--export", action="append", choices=list(EXPORT_ENDINGS), help="also write this format")
    return parser


def _stabilize(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "stabilize",
        "undo the motion, and write NAME.stabilized.ome.tif or .mp4",
        "plate/*.tif --border crop --out steady",
        "walk.mp4 --model similarity --smooth 15 --border crop --max-crop 0.1",
        "red.tif --motion green.motion.json --out red-steady.tif",
    )
    _add_geometry(add)
    add("--interpolation", choices=INTERPOLATIONS, help="nearest suits labels (default: cubic)")
    _add_channels(add)
    _add_rendering(add, [*STACK_ENDINGS, VIDEO_ENDING])
    return parser


def _project(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "project",
        "combine the aligned frames, and write NAME.projected.ome.tif",
        "faint.tif --model translation",
        "plate/*.tif --method median --border crop --out medians",
    )
    add("--method", choices=METHODS, help="(default: mean)")
    add("--border", choices=PROJECTED_BORDERS, help="(default: keep)")
    add("--interpolation", choices=INTERPOLATIONS, help="(default: linear)")
    _add_channels(add)
    _add_rendering(add, [*STACK_ENDINGS])
    return parser


def _mosaic(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "mosaic",
        "join the frames into one picture, and write NAME.mosaic.ome.tif",
        "flight.mp4 --model survey --out map.png",
        "photos/ --model survey --out map.tif",
        "tiles/ --model translation --against all",
        "scan.tif --motion scan.motion.json --frames 100:400 --blend median",
    )
    add("--resolution", type=float, metavar="METRES", help="a pixel's side, for a placed map")
    add("--viewpoint", type=int, metavar="FRAME", help="the frame that the mosaic extends")
    add("--frames", type=frame_range, metavar="START:STOP[:STEP]", help="from 0, without STOP")
    add("--blend", choices=BLENDS, help="median removes what moves (default: feather)")
    add(
        "--exposure",
        action=argparse.BooleanOptionalAction,
        help="even out brightness (default: only in colour footage)",
    )
    add("--projection", choices=PROJECTIONS, help="a cylinder suits a wide pan (default: auto)")
    _add_rendering(add, [*STACK_ENDINGS, PICTURE_ENDING])
    return parser


def _augment(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "augment",
        "put a poster into the scene, and write NAME.augmented.ome.tif or .mp4",
        "street.mp4 --model homography --poster logo.png --corners 20 40 20 160 100 160 100 40",
    )
    add("--poster", type=Path, metavar="PICTURE", help="grey, RGB or RGBA (required)")
    add(
        "--corners",
        type=float,
        nargs=8,
        metavar=("ROW", "COL") * 4,
        help="the poster's outer corners in pixels, clockwise from its top left (required)",
    )
    add("--frame", type=int, help="the frame that the corners refer to (default: 0)")
    add("--opacity", type=float, help="from 0 to 1 (default: 1)")
    add("--follow", choices=FOLLOWS, help="plane suits scenes with depth (default: scene)")
    add("--occlusion", action="store_true", help="keep what passes before the poster in front")
    _add_rendering(add, [*STACK_ENDINGS, VIDEO_ENDING])
    return parser


def _report(commands: Any) -> argparse.ArgumentParser:
    parser, add = _command(
        commands,
        "report",
        "show how well the motion is undone, in NAME.report.html, and rank several in index.html",
        "cells.tif",
        "plate/*.tif --motion motions --border crop --out reports",
    )
    _add_geometry(add)
    _add_motion(add)
    return parser


def _align(commands: Any) -> None:
    parser = commands.add_parser(
        "align",
        help="bring images onto a fixed one, as NAME.aligned.ome.tif with NAME.alignment.json",
        description="Bring images onto a fixed one, whatever their size, turn and modality.",
        epilog="examples:\n  napari-egomotion align he.tif ki67.tif cd31.tif --nonrigid -o aligned"
        "\n  napari-egomotion align --alignment cameras.alignment.json camera2/*.tif",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="the fixed image, and then those that move")
    add(
        "-o",
        "--out",
        type=Path,
        default=Path(),
        metavar="PATH",
        help="a folder, or for one moving image a file",
    )
    add("--overwrite", action="store_true", help="replace existing outputs")
    add(
        "--format",
        choices=[x[1:] for x in (*STACK_ENDINGS, PICTURE_ENDING)],
        help="(default: ome.tif)",
    )
    add("--alignment", type=Path, metavar="FILE", help="apply this saved one: all inputs then move")
    add("--model", choices=(*MODELS, *VOLUME_MODELS), help="(default: affine)")
    add("--nonrigid", action="store_true", help="also fit a smooth field")
    for side in ("fixed", "moving"):
        add(f"--{side}-channel", type=index_or_name, metavar="CHANNEL", help="(default: their sum)")
    add(
        "--landmarks",
        type=float,
        nargs="+",
        metavar="N",
        help="three points or more, each as row and column in the fixed image, then in the moving",
    )
    add("--no-refine", action="store_true", help="fit the landmarks as they are")
    add("--interpolation", choices=INTERPOLATIONS, help="nearest suits labels (default: cubic)")
    add("--axes", help="of the moving images, such as CYX")


def _demo(commands: Any) -> None:
    demo = commands.add_parser(
        "demo",
        help="stabilize a sample, and make a mosaic and an augmented clip of another",
        description="Estimate the motion of a drifting time-lapse, print the error against its "
        "known motion, and write the stabilized stack, the motion and a report. From a hand-held "
        "pan, write a mosaic and a clip with a poster. No display is needed.",
        allow_abbrev=False,
    )
    demo.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to or create"
    )
    demo.add_argument("--overwrite", action="store_true", help="replace files of the same names")


def _command(
    commands: Any, name: str, summary: str, *examples: str
) -> tuple[argparse.ArgumentParser, Any]:
    """A parser with the options for files, and the way to add the command's own."""
    parser = commands.add_parser(
        name,
        help=summary,
        usage="%(prog)s INPUT [INPUT ...] [options]",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:" + "".join(f"\n  napari-egomotion {name} {text}" for text in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a TIFF file, an OME-Zarr store, a video or a folder of frames; each is one stack",
    )
    add(
        "-o",
        "--out",
        type=Path,
        default=Path(),
        metavar="PATH",
        help="the folder to write to or create (default: the current one); or, for one input, "
        "the file to write",
    )
    add("--overwrite", action="store_true", default=False, help="replace existing outputs")
    add(
        "--settings",
        type=Path,
        metavar="FILE",
        help="take the options from a file that a widget saved; those given here win",
    )
    if name != "report":
        add(
            "--report",
            action="store_true",
            help="also write an HTML report for each input, and index.html for several",
        )
    add("--axes", default=None, help="such as TZYX, of T, Z, C, Y, X and S (colour)")
    add(
        "--position",
        type=_position,
        default=None,
        metavar="N",
        help="a stage position from 0, or all: each in turn, or with --against all as tiles",
    )
    add(
        "--take",
        type=_take,
        default=None,
        metavar="START:STOP:STEP",
        help="only these frames, such as 100:200, or ::10 for every tenth",
    )
    add(
        "--scheduler",
        default=None,
        metavar="ADDRESS",
        help="a dask.distributed scheduler, whose workers see the same files",
    )
    return parser, parser.add_argument_group(f"options of {name}").add_argument


def _take(text: str) -> slice:
    try:
        return parse_take(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _position(text: str) -> int | str:
    if not (text == "all" or text.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number from 0 nor all")
    return int(text) if text.isdecimal() else text


def _add_rendering(add: Any, endings: list[str]) -> None:
    formats = [ending.removeprefix(".") for ending in endings]
    default = "mp4 for a video, else ome.tif" if "mp4" in formats else "ome.tif"
    default += "; for a survey tif, a GeoTIFF if it has GPS" if "png" in formats else ""
    add("--format", choices=formats, help=f"the output's format (default: {default})")
    add("--ome-version", choices=OME_VERSIONS, help="of OME-Zarr (default: 0.4)")
    _add_motion(add)


def _add_channels(add: Any) -> None:
    add("--channels", type=Path, metavar="FILE", help="also apply this motion of --along C")


def _add_geometry(add: Any) -> None:
    add(
        "--smooth",
        type=float,
        metavar="FRAMES",
        help="remove only motion that is quicker than this (default: lock to the reference frame)",
    )
    add("--border", choices=BORDERS, help="what to do about empty edges (default: keep)")
    add("--max-crop", type=float, metavar="SHARE", help="the most to crop, from 0 to 1")


def _add_motion(add: Any) -> None:
    add(
        "--motion",
        type=Path,
        metavar="PATH",
        help="use this motion file and estimate nothing; in a folder, each NAME.motion.json",
    )


def _add_settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("measuring the motion").add_argument
    for option in fields(Settings):
        text, kinds = option.metadata["help"], get_args(option.type) or (option.type,)
        if option.default is not None:
            shown = ("on" if option.default else "off") if bool in kinds else option.default
            text += f" (default: {shown})"
        how: dict[str, Any] = {"choices": option.metadata["choices"]}
        if bool in kinds:
            how = {"action": argparse.BooleanOptionalAction}
        elif int in kinds and str in kinds:
            how["type"] = index_or_name
        else:
            how["type"] = str if str in kinds else kinds[0]
        add(flag(option.name), help=text.replace("%", "%%"), **how)
    add("--mask", type=Path, metavar="PICTURE", help="Where to look: all that is not black.")


def index_or_name(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def frame_range(text: str) -> slice:
    parts = text.split(":")
    if len(parts) not in (2, 3):
        raise ValueError(text)
    return slice(*(int(part) if part else None for part in parts))
