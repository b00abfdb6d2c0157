"""The first sound frame of a stack, and what it tells about the rest."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from dask import delayed

from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.pictures.picture import is_defocused
from napari_egomotion.solver.pictures.surround import field_of_view
from napari_egomotion.solver.pictures.template import Template
from napari_egomotion.solver.search.search import Search

#: How many frames are looked through at a time.
_ANCHOR_TRIES = 6
#: A surround is left out only if what it encloses can be measured to this many pixels.
_ENOUGH = 0.2


class Anchor:
    """The frame that every block tries as its keyframe, so that error does not add up."""

    def __init__(self, setup: Setup, frame: int, plane: np.ndarray, fresh: float = 0.0) -> None:
        self.setup, self.frame, self.plane = setup, frame, plane
        #: The uncertainty with which its neighbour matches it.
        self.fresh = fresh

    @cached_property
    def template(self) -> Template:
        return self.setup.template(self.setup.picture(self.plane))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Anchor, (self.setup, self.frame, self.plane, self.fresh)


def find_anchor(frames: Frames, setup: Setup, monitor: Monitor) -> Anchor | None:
    """The anchor. A field stop or black bars that stay in place go into the setup's mask."""
    anchor = _first_sound(frames, setup, monitor)
    field = field_of_view(anchor.template.picture) if anchor else None
    if anchor is None or field is None:
        return anchor
    later = [(anchor.frame + len(frames)) // 2, len(frames) - 1]
    task = delayed(_is_enclosed)(frames.reader(later), later, setup, field)
    if not run([task], monitor)[0]:
        return anchor
    inside = copy(setup)
    inside.sensor_mask = field if setup.sensor_mask is None else field & setup.sensor_mask
    other = _first_sound(frames, inside, monitor)
    if other is None or not 0 < other.fresh < _ENOUGH:
        return anchor
    setup.sensor_mask = inside.sensor_mask
    return other


def _is_enclosed(read: Reader, later: list[int], setup: Setup, field: np.ndarray) -> bool:
    """Whether a later frame has the same surround, as it would not around a drifting embryo."""
    fields = (field_of_view(setup.picture(read(frame))) for frame in later)
    return any(x is not None and np.sum(x ^ field) < 0.03 * field.sum() for x in fields)


def _first_sound(frames: Frames, setup: Setup, monitor: Monitor) -> Anchor | None:
    settings = setup.settings
    given = settings.reference if settings.against == "reference" else None
    first = 0 if given is None else given
    # One pair is nearly always enough, and a lazy stack then reads no more than that.
    for start in range(first, len(frames) - (given is None), _ANCHOR_TRIES - 1):
        for size in (2, _ANCHOR_TRIES):
            span = range(start, min(start + size, len(frames)))
            task = delayed(_choose_anchor)(frames.reader(span), span, setup, given is not None)
            if anchor := run([task], monitor)[0]:
                return anchor
        if given is not None:
            raise ValueError(
                f"The reference frame {given} of {frames.stack._label} is blank. Choose another."
            )
        if start > 10 * _ANCHOR_TRIES and settings.against != "reference":
            break
    return None


def _choose_anchor(read: Reader, span: range, setup: Setup, given: bool) -> Anchor | None:
    """The first frame that shows something, and in focus."""
    anchor = Anchor(setup, span[0], read(span[0]))
    if given and anchor.template.picture.is_flat:
        return None
    for frame in span[1:]:
        first, second = anchor.template.picture, Anchor(setup, frame, read(frame))
        picture = second.template.picture
        if not (
            first.is_flat or picture.is_flat or is_defocused(first.sharpness, picture.sharpness)
        ):
            match = Search(anchor.template, picture, np.eye(3)).at_a_glance()
            if match.status == status.OK and not is_defocused(picture.sharpness, first.sharpness):
                anchor.fresh = match.fit.uncertainty
            if anchor.fresh or given or not first.is_white:
                return anchor
        elif given or (not (first.is_flat or first.is_white) and picture.is_flat):
            continue
        anchor = second
    return anchor if given else None
