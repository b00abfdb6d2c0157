"""`mosaic`: all that the frames show, as one picture that is computed as it is read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.choices import BLENDS, PROJECTIONS, check_choice, is_number, is_positive
from napari_egomotion.geometry.camera import field_of_view
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import lifted
from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.wording import name_frames
from napari_egomotion.render.argument_checks import check_motion, fitting_stack
from napari_egomotion.render.canvas import slice_range
from napari_egomotion.render.mosaic.layout import Layout
from napari_egomotion.render.mosaic.surface import surface_of
from napari_egomotion.render.mosaic.tile_graph import Prepared, tile_graph
from napari_egomotion.render.mosaic.viewpoint import lay_out
from napari_egomotion.render.resampling.volumes import has_slices, moved_volumes, slices_per_step
from napari_egomotion.stacks.stack import Stack, axis_sizes


class Georeference(NamedTuple):
    """North is up. `first` is the (easting, northing) of the centre of the image's first pixel."""

    epsg: int
    metres: float
    first: tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Mosaic:
    """What `mosaic` returns. Points are (row, column) in the viewpoint frame.

    For a survey they are on its map, or with a given viewpoint in that frame without its lens.

    Attributes
    ----------
    levels : list of dask arrays
        The picture at full resolution, then halved again and again, for napari's multiscale
        layers. Each has the stack's dtype, and its axes without T, or without P if it has
        tiles. Empty pixels are 0.
    coverage : (rows, columns) int32 dask array
        How many frames show each pixel.
    origin : (row, column)
        Where the first pixel lies.
    viewpoint : int
    projection : {"plane", "cylinder"}
        On a cylinder, only the middle of the viewpoint frame keeps its coordinates.
    frames : (N,) int
        The frames that it is made of.
    outlines : (N, points, 2) float
        The edge of each of them, clockwise from its top left corner.
    path : (N, 2) float
        The centre of each of them.
    """

    levels: list[da.Array]
    coverage: da.Array
    origin: tuple[int, int]
    viewpoint: int
    projection: str
    frames: np.ndarray
    outlines: np.ndarray
    path: np.ndarray
    _layout: Layout
    _georeference: Georeference | None
    _prepared: Prepared
    #: How many of the frames that were asked for are not in it.
    _left_out: int = 0
    _axes: str = "YX"
    _motion: Motion | None = None

    @property
    def image(self) -> da.Array:
        """The picture at full resolution."""
        return self.levels[0]

    @cached_property
    def surface(self) -> da.Array | None:
        """A map's heights on the pixels of `image`, lazy and float32. None for any other mosaic.

        They are as in `Motion.to_ground`, and NaN where nothing was seen twice. A map that is not
        placed has them in its pixels. `save` writes them as a GeoTIFF.
        """
        if not (self._is_map and self._motion):
            return None
        return surface_of(self._motion, self, self._layout.zoom)

    @property
    def _is_map(self) -> bool:
        return self._layout.from_above

    def locate(self, points: ArrayLike, frame: int) -> np.ndarray:
        """Where points of a frame lie in `image`.

        Parameters
        ----------
        points : (..., 2) float
            (row, column) in the frame's own pixels, or in volumes (..., 3) as (z, row, column).
        frame : int
            One of `frames`.

        Returns
        -------
        (..., 2) float
            The same in `image`. NaN for a point beyond the horizon of the mosaic's plane.
        """
        if not is_number(frame, 0, np.inf, whole=True) or frame not in self.frames:
            raise ValueError(
                f"Frame {frame!r} is not in the mosaic, which holds {name_frames(self.frames)}."
            )
        try:
            given = np.asarray(points, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"points must be numbers, as (row, column) pairs: {error}") from None
        if given.shape[-1:] not in ((2,), (2 + ("Z" in self._axes),)) or np.isinf(given).any():
            raise ValueError(
                "points must be finite (row, column) pairs, in an array of shape (..., 2), or "
                f"(z, row, column) in volumes. These have the shape {given.shape}."
            )
        layout, rows = self._layout, given.reshape(-1, given.shape[-1])
        place = int(np.searchsorted(layout.frames, int(frame)))
        found = layout.locate(rows[:, :-3:-1], place)[:, ::-1] - self.origin
        depths = rows[:, :-2] + (0 if layout.fronts is None else layout.fronts[place, 0])
        return np.hstack([depths, found]).reshape(given.shape)

    @property
    def _seen_from(self) -> str:
        return "above" if self._layout.from_above else f"frame {self.viewpoint}"

    def __repr__(self) -> str:
        rows, columns = self.coverage.shape
        return (
            f"<Mosaic, {columns} × {rows} px on a {self.projection}, {len(self.frames)} frames "
            f"seen from {self._seen_from}, {self._left_out} left out>"
        )


def mosaic(
    stack: Any,
    motion: Motion,
    *,
    viewpoint: int | None = None,
    frames: slice | Iterable[int] | None = None,
    blend: str = "feather",
    exposure: bool | None = None,
    projection: str = "auto",
    fov: float | None = None,
    axes: str | None = None,
    resolution: float | None = None,
) -> Mosaic:
    """Join the frames of a stack into one picture. No pixel is read until a tile is computed.

    Parameters
    ----------
    stack : Stack, path, array or napari Image layer
        Any stack with the motion's number of frames and frame size. Each channel gets its own
        picture, and so does each time point of tiles. Volumes are joined in three dimensions.
    motion : Motion
    viewpoint : int, optional
        The frame whose coordinates the mosaic extends. By default the reference frame, or the
        middle one of `frames` if they leave that out. If no mosaic can be drawn from there, it is
        a frame from which one can. The result's `viewpoint` tells. A survey is by default seen
        from straight above, and with GPS north is up.
    frames : slice, range or list of int, optional
        By default, all of the viewpoint's segment. Unusable frames are left out.
    blend : {"feather", "median", "nearest"}
        "feather" fades from one frame to the next, in a survey along seams that go around what
        disagrees. "median" removes what moves. "nearest" takes each pixel from the frame whose
        centre is nearest, and leaves no ghosts.
    exposure : bool, optional
        Whether to even out brightness and colour. By default, only for colour footage. The first
        tile then reads all blended frames once.
    projection : {"auto", "plane", "cylinder"}
        "auto" takes a cylinder if the pan is too wide for a plane and the field of view is known.
    fov : float, optional
        The angle of view across the full width, in degrees. By default the motion's or the stack's.
    axes : str, optional
        The stack's axes, in the letters T, Z, C, Y, X, and S for colour.
    resolution : float, optional
        For a placed survey: a pixel's side in metres. By default that of a typical photograph.

    Returns
    -------
    Mosaic
    """
    _check_options(motion, blend, exposure, projection)
    stack = fitting_stack(stack, axes, motion)
    seat, chosen, asked = _choose(motion, viewpoint, frames)
    height, width = motion.pixel_size or stack.pixel_size or (1.0, 1.0)
    shape, aspect = motion.frame_shape, width / height
    fov = (motion.fov or stack.fov) if fov is None else field_of_view(shape, fov, aspect=aspect)
    if projection == "cylinder" and fov is None:
        raise ValueError(
            "A cylinder needs the field of view. Give fov, in degrees across the width."
        )
    layout = lay_out(
        motion,
        chosen,
        seat,
        projection,
        fov,
        aspect,
        may_move=viewpoint is None,
        zoom=(zoom := _zoom(motion, resolution, viewpoint, projection)),
    )
    if exposure is None:
        exposure = axis_sizes(stack).get("S", 1) in (3, 4)
    if has_slices(stack) and motion.z_shifts[chosen].any():
        stack, layout = _levelled(stack, motion, layout)
    levels, coverage, prepared = tile_graph(stack, layout, blend, bool(exposure), aspect)
    surface = "cylinder" if layout.cylinder else "plane"
    once = layout.frames.searchsorted(chosen)
    outlines, path = layout.outlines[once, :, ::-1], layout.centres[once, ::-1]
    view = layout.origin, layout.viewpoint, surface, chosen.copy(), outlines, path
    return Mosaic(
        levels,
        coverage,
        *view,
        layout,
        _georeference(motion, layout, zoom),
        prepared,
        asked - len(chosen),
        stack.axes.replace("T", ""),
        motion,
    )


def _levelled(stack: Stack, motion: Motion, layout: Layout) -> tuple[Stack, Layout]:
    """Each volume on the mosaic's slices."""
    shifts, depth = motion.z_shifts * slices_per_step(stack, motion), axis_sizes(stack)["Z"]
    front, growth = slice_range(shifts[layout.frames], shared=False)
    moves = [Transform(lifted(np.eye(3), z + front)) for z in shifts]
    data = moved_volumes(stack, moves, (depth + growth, *stack.frame_shape), "linear", fills=True)
    fronts = -(shifts[layout.frames, None] + front) + (0, depth)
    return replace(stack, data=data), replace(layout, fronts=fronts)


def _zoom(motion: Motion, resolution: Any, viewpoint: int | None, projection: str) -> float:
    """How many pixels of the motion's map make one of the mosaic."""
    if resolution is None:
        return 1.0
    if not is_positive(resolution):
        raise ValueError(f"resolution must be a positive number of metres, not {resolution!r}.")
    if (
        not (motion.ground and motion.ground.metres)
        or viewpoint is not None
        or projection == "cylinder"
    ):
        raise ValueError(
            "resolution is for a map in metres: a survey with GPS or control points, with no "
            "viewpoint. Leave it out."
        )
    return float(resolution / motion.ground.metres)


def _georeference(motion: Motion, layout: Layout, zoom: float) -> Georeference | None:
    ground = motion.ground
    if not (layout.from_above and ground and ground.epsg and ground.metres and ground.origin):
        return None
    (east, north), (row, column), metres = ground.origin, layout.origin, ground.metres * zoom
    return Georeference(ground.epsg, metres, (east + column * metres, north - row * metres))


def _check_options(motion: object, blend: object, exposure: object, projection: object) -> None:
    check_motion(motion, is_flat=True)
    check_choice("blend", blend, BLENDS)
    check_choice("projection", projection, PROJECTIONS)
    if not isinstance(exposure, bool | np.bool_ | None):
        raise ValueError(f"exposure must be True, False or None, not {exposure!r}.")


def _choose(motion: Motion, viewpoint: Any, frames: Any) -> tuple[int, np.ndarray, int]:
    """The viewpoint, the rising numbers of the usable frames, and how many were asked for."""
    count, usable, segments = len(motion), motion.usable, motion.segments

    def checked(name: str, frame: Any) -> int:
        if not is_number(frame, -count, count - 1, whole=True):
            raise ValueError(f"{name} takes frame numbers from 0 to {count - 1}, not {frame!r}.")
        return int(frame) % count

    if frames is None:
        chosen = np.arange(count)
    elif isinstance(frames, slice) and all(
        isinstance(end, Integral | None) for end in (frames.start, frames.stop, frames.step)
    ):
        chosen = np.sort(np.arange(count)[frames])
    elif isinstance(frames, Iterable):
        chosen = np.unique([checked("frames", frame) for frame in frames]).astype(int)
    else:
        raise ValueError(f"frames must be a range, a slice or a list of frames, not {frames!r}.")
    asked, chosen = len(chosen), chosen[usable[chosen]]
    if not len(chosen):
        raise ValueError(f"No usable frame was chosen. {motion.summary()} Choose other frames.")
    if viewpoint is None:
        viewpoint = motion.reference if motion.reference in chosen else chosen[len(chosen) // 2]
    viewpoint = checked("viewpoint", viewpoint)
    if not usable[viewpoint]:
        raise ValueError(
            f"Frame {viewpoint} was not measured ({motion.status[viewpoint]}), so it cannot be the "
            f"viewpoint. Use viewpoint={chosen[np.abs(chosen - viewpoint).argmin()]}."
        )
    joined = segments[chosen] == segments[viewpoint]
    if frames is not None and not joined.all():
        segment = np.flatnonzero(segments == segments[viewpoint])
        gap = "A lack of overlap" if motion.settings.against == "all" else "A cut"
        raise ValueError(
            f"{gap} separates {name_frames(chosen[~joined])} from the viewpoint, frame "
            f"{viewpoint}. Choose from {name_frames(segment)}, or make one mosaic a segment."
        )
    return viewpoint, chosen[joined], asked
