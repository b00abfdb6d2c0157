"""The options of an estimate: one model for the API, the tooltips and the motion file."""

import os
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

import numpy as np

from napari_egomotion.choices import (
    CAMERA_MODELS,
    ENGINES,
    VOLUME_MODELS,
    check_choice,
    check_max_shift,
)
from napari_egomotion.geometry.camera import positive
from napari_egomotion.geometry.models import MODELS
from napari_egomotion.motion.grid import Layout, checked_layout

SURVEY, PANORAMA = ANY_ORDER = "survey", "panorama"


def _option(default: Any, text: str, choices: tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"help": text, "choices": choices})


@dataclass(frozen=True)
class Settings:
    """How a motion was estimated. Each attribute is the option of `estimate` with that name.

    `fov` is in degrees, `focal_length` and `max_shift` are in pixels, and `reference` and `channel`
    count from 0. For the tooltips, each field's metadata holds its `help` and its `choices`.
    """

    model: str = _option(
        "rigid",
        "How the picture may move: translation only shifts, rigid also turns, similarity also "
        "zooms, affine also shears, and homography also tilts. Take the simplest that fits. "
        "With a field of view, camera measures how the camera turned and travelled, and quadratic "
        "does so by the published approximation. survey is one camera and its lens over "
        "the ground, in any order, and gives a map. For z-stacks, rigid3d also turns the volume "
        "about every axis, and affine3d also stretches it. panorama is a camera that only turns, "
        "in "
        "any order.",
        (*MODELS, *CAMERA_MODELS, SURVEY, *VOLUME_MODELS, PANORAMA),
    )
    fov: float | None = _option(
        None,
        "The angle of view across the picture's full width, in degrees. Camera motion needs it. By "
        "default, that which the files state.",
    )
    focal_length: float | None = _option(
        None, "The focal length in pixels, in place of the angle of view."
    )
    against: str = _option(
        "keyframes",
        "What each frame is compared with. With keyframes, the film shows whether the mean of all "
        "frames nearby predicts a frame or only its neighbours do, and far frames keep error from "
        "adding up. Template always takes the mean, and previous the neighbours. The reference "
        "frame suits a sample that never changes. With all, the order does not matter: the "
        "pictures that overlap are found, as in a tile scan.",
        ("keyframes", "previous", "reference", "template", "all"),
    )
    reference: int | None = _option(
        None, "The frame that stays in place. By default, the first that can be measured."
    )
    channel: int | str | None = _option(None, "The channel to measure. By default, their sum.")
    max_shift: float | None = _option(
        None,
        "The furthest that the picture can move from one frame to the next, in pixels. Larger "
        "steps are rejected, which also settles repeating texture.",
    )
    mask_follows: str = _option(
        "sensor",
        "Whether a mask stays in place on the sensor, or is drawn on the reference frame and "
        "moves with the sample.",
        ("sensor", "sample"),
    )
    fixed_pattern: bool = _option(
        False,
        "What stands still is dust or burnt-in text, and no part of the sample, even where it "
        "covers most of the view. It takes longer.",
    )
    axial: bool = _option(
        True, "In a stack with slices, also measure the drift along Z, which is then corrected."
    )
    nonrigid: bool = _option(
        False,
        "Also undo what no matrix holds: tissue that breathes, a scan that wobbles or whose rows "
        "alternate, and a rolling shutter. Real changes of shape are removed too.",
    )
    engine: str = _option(
        "numba",
        "numba is compiled and fast. skimage is the plain form of the same solver.",
        ENGINES,
    )
    along: str = _option(
        "T",
        "The axis whose entries move: T for time, Z for serial sections, C for colour channels, or "
        "P for tiles, which a stack with positions always has. Except with T, a film's first time "
        "point is measured.",
        ("T", "Z", "C", "P"),
    )
    layout: Layout | None = _option(  # noqa: RUF009 - It makes a field.
        None,
        "Where the tiles of a scan were meant to lie: a grid such as 5x4,10%,columns,snake, or a "
        "TileConfiguration.txt. By default that file beside the tiles, or the stage's positions.",
    )
    control_points: str | None = _option(
        None, "For a survey: OpenDroneMap's gcp_list.txt, with points of known coordinates."
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata["choices"]
            if isinstance(value, np.generic):
                object.__setattr__(self, option.name, value.item())
            if choices:
                check_choice(option.name, value, choices)
        self._require("reference", Integral, "a frame number")
        self._require("channel", (Integral, str), "the index or the name of a channel")
        for name in ("fixed_pattern", "axial", "nonrigid"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        check_max_shift(self.max_shift)
        for name in ("fov", "focal_length"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, positive(getattr(self, name), name))
        if self.control_points is not None:
            self._require("control_points", (str, os.PathLike), "the path of a gcp_list.txt")
            object.__setattr__(self, "control_points", os.fspath(self.control_points))
            if self.model != SURVEY:
                raise ValueError("control_points place a map. Pass model='survey' with them.")
        if self.layout is not None:
            object.__setattr__(self, "layout", checked_layout(self.layout))
            if (self.model, self.against) != ("translation", "all"):
                raise ValueError(
                    "layout places the tiles of a scan. Pass model='translation' and "
                    "against='all' with it."
                )
        if self.model in ANY_ORDER and self.against == "keyframes":
            object.__setattr__(self, "against", "all")
        self._check_volumes()
        if self.nonrigid and self.model not in MODELS:
            raise ValueError(
                f"nonrigid=True comes on top of a matrix, and model={self.model!r} measures a "
                "camera. Pass model='homography', or leave nonrigid out."
            )
        if self.along == "C" and self.channel is not None:
            raise ValueError(
                "along='C' measures every channel. Leave out channel, and choose the one that "
                "stays in place with reference."
            )
        if self.along in "ZC" and self.model not in (*MODELS, *VOLUME_MODELS):
            raise ValueError(
                f"model={self.model!r} follows a camera through time. With along={self.along!r}, "
                "pass a matrix such as model='affine'."
            )
        self._check_any_order()

    def _check_volumes(self) -> None:
        flat = {
            "nonrigid=True": self.nonrigid,
            "axial=False": not self.axial,
            "against='all'": self.against == "all",
            "along='Z'": self.along == "Z",
            "A field of view": self.fov or self.focal_length,
        }
        if self.model in VOLUME_MODELS and (refused := [name for name, x in flat.items() if x]):
            raise ValueError(
                f"{refused[0]} is for pictures, and model={self.model!r} turns whole volumes. "
                "Leave out one of the two."
            )

    def _check_any_order(self) -> None:
        if self.against != "all":
            if self.model in ANY_ORDER:
                raise ValueError(
                    f"A {self.model} finds its own overlaps. Leave out against={self.against!r}."
                )
            return
        in_order = {
            f"model={self.model!r}": self.model in CAMERA_MODELS,
            "max_shift": self.max_shift is not None,
            "mask_follows='sample'": self.mask_follows == "sample",
            "fixed_pattern": self.fixed_pattern,
            "nonrigid": self.nonrigid,
        }
        if refused := [name for name, given in in_order.items() if given]:
            any_order = f"model={self.model!r}" if self.model in ANY_ORDER else "against='all'"
            raise ValueError(
                f"{refused[0]} needs frames in the order of time, and {any_order} takes them in "
                "any order. Leave out one of the two."
            )

    @property
    def matrix_model(self) -> str:
        """The matrices' kind: "homography" for a camera, "affine" for volumes, else `model`."""
        if self.model in VOLUME_MODELS:
            return "affine"
        return self.model if self.model in MODELS else "homography"

    def _require(self, name: str, kind: type | tuple[type, ...], meaning: str) -> None:
        value = getattr(self, name)
        if value is not None and (isinstance(value, bool) or not isinstance(value, kind)):
            raise ValueError(f"{name} must be {meaning}, not {value!r}.")
