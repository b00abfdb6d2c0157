"""`Alignment`: where one image lies in another, for points, pixels and files."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_egomotion.alignment.warping import warped
from napari_egomotion.choices import INTERPOLATIONS, check_choice, is_number, is_positive
from napari_egomotion.files.opening import as_image, as_labelled_image, as_volume
from napari_egomotion.geometry.transform import Field, Transform
from napari_egomotion.motion.field_checks import positive_pair
from napari_egomotion.motion.formats.motion_file import check_replaceable, write_entries
from napari_egomotion.render.resampling.volumes import moved_volumes
from napari_egomotion.solver import status as statuses
from napari_egomotion.stacks.arrays import check_dtype, is_layer
from napari_egomotion.stacks.stack import Stack, as_stored, look_of, stack_label, with_channels

FORMAT, VERSION, ENDING = "napari-egomotion alignment", 1, ".alignment.json"
_MOST_BYTES = 2**26
_ENTRIES: tuple[str, ...] = (
    "status",
    "uncertainty",
    "fixed_shape",
    "moving_shape",
    "pixel_size",
    "unit",
    "origin",
)
_ENTRIES += ("z_step",)


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """Where a moving image lies in a fixed one. `align` and `load` make one.

    Attributes
    ----------
    status : str
        "ok", "set by user" without refinement, or why the map is only a guess: "no match",
        "ambiguous", "underdetermined" or "blank".
    uncertainty : float
        The matrix's expected error in the fixed image's pixels, as a root mean square.
    fixed_shape, moving_shape : (rows, columns)
        Or (slices, rows, columns), with a model of volumes.
    """

    _transform: Transform
    status: str
    uncertainty: float
    fixed_shape: tuple[int, ...]
    moving_shape: tuple[int, ...]
    # The fixed grid's calibration, as in a Stack.
    _pixel_size: tuple[float, float] | None = field(default=None, kw_only=True)
    _z_step: float | None = field(default=None, kw_only=True)
    _unit: str | None = field(default=None, kw_only=True)
    _origin: tuple[float, float] | None = field(default=None, kw_only=True)

    @property
    def usable(self) -> bool:
        """False where the map is only a guess."""
        return self.status in statuses.USABLE

    @property
    def matrix(self) -> np.ndarray:
        """(3, 3): from (x, y, 1) in the fixed image to the moving one, without the field.

        Between volumes it is (4, 4), on (x, y, z, 1).
        """
        return self._transform.matrix.copy()

    def to_moving(self, points: ArrayLike) -> np.ndarray:
        """Move (row, column) points from the fixed image to the moving one.

        Between volumes they are (z, row, column). Coordinates before these, such as time, stay.
        """
        return self._mapped(points, self._transform.forward)

    def to_fixed(self, points: ArrayLike) -> np.ndarray:
        """Move points from the moving image to the fixed one: `to_moving` undone."""
        return self._mapped(points, self._transform.backward)

    @property
    def _space(self) -> str:
        return "ZYX"[-len(self.fixed_shape) :]

    def _mapped(self, given: ArrayLike, move: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        points, count = np.array(given, dtype=np.float64), len(self._space)
        if not points.ndim or points.shape[-1] < count:
            order = "(z, row, column)" if count == 3 else "(row, column)"
            raise ValueError(
                f"points must end in {order}, with shape (N, {count}), not {points.shape}."
            )
        points[..., : -count - 1 : -1] = move(points[..., : -count - 1 : -1])
        return points

    def apply(self, data: Any, *, interpolation: str | None = None) -> Any:
        """Bring anything on the moving image's grid onto the fixed one's.

        Parameters
        ----------
        data : array, path, Stack or napari layer
            Pixels, with any channels, slices and time points. An array's last axes are those of
            `moving_shape`, or those and colour. Or a Points, Shapes or Tracks layer, in the moving
            image's pixels.
        interpolation : {"cubic", "linear", "nearest"}, optional
            By default "nearest" for labels and booleans, and else "cubic".

        Returns
        -------
        dask.array.Array
            Lazy, in the same axis order and dtype, and 0 where the moving image shows nothing.
            For a layer of points, shapes or tracks, its data as a new layer would take it.
        """
        if interpolation is not None:
            check_choice("interpolation", interpolation, INTERPOLATIONS)
        if is_layer(data) and not (hasattr(data, "rgb") or hasattr(data, "selected_label")):
            if hasattr(data, "length"):
                raise ValueError("A Vectors layer cannot be moved. Move its points with to_fixed.")
            is_list = isinstance(data.data, list)
            return [*map(self.to_fixed, data.data)] if is_list else self.to_fixed(data.data)
        array, picture_axes, is_labels = self._pixels(data)
        method = interpolation or ("nearest" if is_labels or array.dtype == bool else "cubic")
        if len(self._space) == 3:
            letters = dict(zip(picture_axes, "ZYXS", strict=False))
            axes = "".join(letters.get(k, "?") for k in range(array.ndim))
            return moved_volumes(Stack(array, axes), [self._transform], self.fixed_shape, method)
        last = -3, -2, -1
        if is_grey := len(picture_axes) == 2:
            array, picture_axes = array[..., None], [*picture_axes, array.ndim]
        moved = warped(
            da.moveaxis(array, picture_axes, last),
            self._transform,
            (self.fixed_shape[0], self.fixed_shape[1]),
            method,
        )
        moved = da.moveaxis(moved, last, picture_axes)
        return moved[..., 0] if is_grey else moved

    def _pixels(self, data: Any) -> tuple[da.Array, list[int], bool]:
        """A lazy array, the numbers of its moving axes and any colour, and if it is labels."""
        space = self._space
        is_labels = hasattr(data, "selected_label")
        if is_labels:
            data = data.data[0] if data.multiscale else data.data
        if hasattr(data, "dtype") and not is_layer(data):
            check_dtype(np.dtype(data.dtype), "the data")
            count = len(shape := tuple(data.shape))
            is_colour = (
                shape[-len(space) :] != self.moving_shape and count > len(space) and shape[-1] <= 4
            )
            axes, label = (
                "?" * (count - len(space) - is_colour) + space + "S" * is_colour,
                "the data",
            )
            chunks = [1 if a == "?" else -1 for a in axes[-count:]]
            array = (
                data
                if isinstance(data, da.Array)
                else da.from_array(data, getattr(data, "chunks", chunks), name=False)
            )
        else:
            stack = as_volume(data) if len(space) == 3 else as_labelled_image(data)
            array, axes, label, is_labels = (
                stack.data,
                stack.axes,
                stack_label(stack),
                look_of(stack).is_labels,
            )
        found = [axes.index(axis) for axis in space + "S" if axis in axes]
        if (
            array.ndim < len(space)
            or tuple(array.shape[k] for k in found[: len(space)]) != self.moving_shape
        ):
            raise ValueError(
                f"The alignment is for pictures of the shape {self.moving_shape}, and {label} has "
                f"{array.shape}. Align this image itself, or give one of the same set-up."
            )
        return array, found, is_labels

    def _applied(self, source: Any, interpolation: str | None = None) -> Stack:
        """With the source's axes, times and channels, and the fixed image's calibration."""
        stack = as_volume(source) if len(self._space) == 3 else as_stored(as_image(source))
        moved = with_channels(stack, self.apply(stack, interpolation=interpolation), stack.axes)
        depth = stack.z_step if stack.unit == self._unit else None
        depth = self._z_step if len(self._space) == 3 else depth
        moved = replace(moved, pixel_size=self._pixel_size, unit=self._unit, _origin=self._origin)
        return replace(moved, z_step=depth, fov=None, _places=None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned JSON file, which `load` reads back exactly.

        An older alignment file is replaced. Any other file is a FileExistsError.
        """
        check_replaceable(path, FORMAT)
        content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
        content |= {
            name: getattr(self, name, None) or getattr(self, f"_{name}", None) for name in _ENTRIES
        }
        content["uncertainty"] = self.uncertainty if np.isfinite(self.uncertainty) else None
        content["matrix"], bend = self.matrix.tolist(), self._transform.field
        content["field"] = bend and {name: x.tolist() for name, x in bend._asdict().items()}
        write_entries(path, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}. Check the alignment file's path.")
        try:
            content = json.loads(path.read_bytes()) if path.stat().st_size < _MOST_BYTES else None
        except (ValueError, RecursionError):
            content = None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise ValueError(
                f"{path} is not an alignment file, or is damaged. Choose a file written by "
                "Alignment.save, or align again."
            )
        if isinstance(version := content.get("version"), int | float) and version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. "
                "Upgrade napari-egomotion to a newer version."
            )
        try:
            return cls._from(content)
        except (ValueError, TypeError, KeyError) as error:
            reason = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(f"{path} is damaged ({reason}). Align the images again.") from None

    @classmethod
    def _from(cls, content: dict[str, Any]) -> Self:
        if unknown := content.keys() - {"format", "version", "matrix", "field", *_ENTRIES}:
            raise ValueError(f"it has the unknown entry {min(unknown)!r}")
        if content["version"] != VERSION or content["status"] not in statuses.STATUSES:
            raise ValueError("its version or its status is unknown")
        matrix, bend = np.array(content["matrix"], float), content["field"]
        if matrix.shape not in ((3, 3), (4, 4)) or not (
            np.isfinite(matrix).all() and np.linalg.det(matrix)
        ):
            raise ValueError("its matrix must be 3 × 3 or 4 × 4, with an inverse")
        count, depth = len(matrix) - 1, content.get("z_step")
        shapes = [tuple(content[name]) for name in ("fixed_shape", "moving_shape")]
        if not all(
            len(x) == count and all(is_number(n, 1, np.inf, whole=True) for n in x) for x in shapes
        ):
            raise ValueError(
                f"its fixed_shape and moving_shape must be {count} positive whole numbers"
            )
        if depth is not None and not is_positive(depth):
            raise ValueError("its z_step must be a positive number")
        if bend is not None:
            bend = Field(**{name: np.array(x, float) for name, x in dict(bend).items()})
            sizes = bend.moves.shape[:1], bend.start.shape, bend.spacing.shape
            is_whole = (
                bend.moves.ndim == count + 1
                and set(sizes) == {(count,)}
                and np.isfinite(bend.start).all()
            )
            if not (is_whole and all(map(is_positive, bend.spacing)) and bend.slopes().max() < 1):
                raise ValueError("its field is incomplete, or folds")
        error, size, origin = (content[name] for name in ("uncertainty", "pixel_size", "origin"))
        if error is not None and not float(error) >= 0:
            raise ValueError("its uncertainty must be 0 or more")
        return cls(
            Transform(matrix, bend),
            content["status"],
            np.inf if error is None else float(error),
            *shapes,
            _z_step=depth,
            _pixel_size=size and positive_pair("pixel_size", size, float),
            _unit=content["unit"] and str(content["unit"]),
            _origin=origin and (float(origin[0]), float(origin[1])),
        )

    def _summary(self) -> str:
        how = "Placed as given" if self.status == statuses.SET else "Aligned"
        return (
            f"{how}, to about {self.uncertainty:.2g} px."
            if self.uncertainty < np.inf
            else f"{how}."
        )

    def __repr__(self) -> str:
        sizes = (
            " × ".join(map(str, shape[::-1])) for shape in (self.moving_shape, self.fixed_shape)
        )
        return f"<Alignment, {' onto '.join(sizes)} px, {self.status}, ± {self.uncertainty:.2g} px>"
