"""The map of a survey: where each frame lies on the ground, or on the reference frame's plane."""

from typing import TYPE_CHECKING

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import from_frame
from napari_egomotion.motion.bending import bend_of
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.value import aspect_of, is_in_order, overlap_between
from napari_egomotion.plugin.message import ALERT_COLOUR
from napari_egomotion.render.correction import facing_forward

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATH, _OUTLINE = "#b584d9", "#909090"
_MOST_OUTLINES = 60

MAP = "Map of the path"


def draw_map(axes: "Axes", motion: Motion) -> np.ndarray:
    """(T, 2): the frames' centres as they are drawn. Those beyond the horizon are NaN."""
    from matplotlib.collections import PolyCollection

    rows, columns = motion.frame_shape
    points = np.array(
        [maps.centre((rows, columns)), (0, 0), (columns, 0), (columns, rows), (0, rows)]
    )
    shown, ground, bend = np.eye(3), motion.ground, bend_of(motion)
    metres = None if ground is None else ground.metres
    if ground is not None:
        shown = ground.matrix @ np.diag([1, 1, metres or 1])
    backs = np.linalg.inv(facing_forward(motion.matrices, motion.frame_shape) @ shown)
    frames = np.arange(len(motion)).repeat(len(points))
    straight = from_frame(bend, np.tile(points, (len(motion), 1)), frames).reshape(
        len(motion), -1, 2
    )
    mapped = straight @ backs[..., :2].swapaxes(1, 2) + backs[:, None, :, 2]
    places = mapped[..., :2] / np.where(mapped[..., 2:] > 0, mapped[..., 2:], np.nan)
    centres, corners = places[:, 0], places[:, 1:]
    apart = np.diff(motion.segments) > 0
    if not is_in_order(motion):
        apart |= overlap_between(motion, slice(None, -1), slice(1, None)) == 0
        apart |= ~(motion.usable[1:] & motion.usable[:-1])
    cuts = np.flatnonzero(apart) + 1
    few = len(motion) <= 4 * _MOST_OUTLINES
    path = np.insert(centres, cuts, np.nan, axis=0)
    axes.plot(*path.T, color=_PATH, linewidth=1.4, marker="." if few else "", markersize=4)
    axes.plot(*centres[motion.reference], "s", color=_PATH, markersize=5)
    axes.plot(*centres[~motion.usable].T, ".", color=ALERT_COLOUR)
    whole = corners[motion.usable & np.isfinite(corners).all(axis=(1, 2))]
    outlines = whole[:: len(whole) // _MOST_OUTLINES + 1]
    look = PolyCollection(
        list(outlines), facecolor="none", edgecolor=(_OUTLINE, 0.3), linewidth=0.5
    )
    # Outlines near the horizon would shrink the path to a dot.
    axes.add_collection(look, autolim=False)
    axes.update_datalim(corners[motion.reference])
    axes.autoscale_view()
    axes.set_aspect(1 if ground else 1 / aspect_of(motion), adjustable="datalim")
    axes.yaxis.set_inverted(True)
    axes.set_ylabel("map (m)" if metres else "map (px)")
    axes.spines[["top", "right"]].set_visible(False)
    return centres
