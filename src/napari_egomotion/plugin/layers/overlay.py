"""How an annotation layer lies on a stack, and where its coordinates go under a correction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Tracks

from napari_egomotion.render.correction import Correction
from napari_egomotion.stacks.axes import UNKNOWN, letters_from_labels


@dataclass(frozen=True)
class Overlay:
    """An annotation without a time axis shows on every frame, so it gains the axes that it lacks.

    All of this describes the layer with those axes, which come first.
    """

    name: str
    #: A letter for each axis, or "?" where the stack has no such axis.
    axes: str
    #: The lengths of the axes that were gained.
    gained: tuple[int, ...]
    #: Homogeneous, from the layer's coordinates to the pixels of the original stack.
    to_pixels: np.ndarray
    to_world: np.ndarray
    scale: np.ndarray
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    def placement(self, offset: np.ndarray | None = None) -> dict[str, Any]:
        """Arguments for a layer whose coordinates start at `offset` in these."""
        world = self.to_world.copy()
        if offset is not None:
            world[:, -1] = world @ np.append(offset, 1)
        plain = np.diag(np.append(self.scale, 1))
        plain[:, -1] = world[:, -1]
        return {
            "scale": self.scale,
            "translate": world[:-1, -1],
            "affine": np.eye(len(world))
            if np.allclose(world, plain, atol=0)
            else world @ np.linalg.inv(plain),
            "units": self.units,
            "axis_labels": self.axis_labels,
        }

    def repeated(self, coordinates: np.ndarray) -> np.ndarray:
        """(copies, N, axes): the layer's (N, own axes) coordinates at each gained position."""
        places = np.array(list(np.ndindex(self.gained)), dtype=float)
        result = np.empty((len(places), len(coordinates), len(self.axes)))
        result[..., : len(self.gained)] = places[:, None]
        result[..., len(self.gained) :] = coordinates
        return result

    def moved(self, coordinates: np.ndarray, applied: Correction, back: bool) -> np.ndarray:
        """(N, axes) coordinates in the stabilized view or, going `back`, in the original."""
        linear = self.to_pixels[:-1, :-1]
        pixels = coordinates @ linear.T + self.to_pixels[:-1, -1]
        frames = self.frames(pixels[:, self.axes.index("T")], len(applied.matrices))
        space = [self.axes.index(letter) for letter in "ZYX" if letter in self.axes]
        origin = np.array((applied._z_origin, *applied.origin))[-len(space) :]
        if back:
            places = applied.to_source(pixels[:, space] - origin, frames)
        else:
            places = applied.to_stabilized(pixels[:, space], frames) + origin
        if len(lost := frames[np.isnan(places).any(axis=1) & np.isfinite(pixels).all(axis=1)]):
            raise ValueError(
                f"Part of {self.name} lies beyond the horizon in frame {lost[0]}, and has no place "
                "in the other view. Delete that part, or stabilize with smoothing."
            )
        steps = np.zeros_like(pixels)
        steps[:, space] = places - pixels[:, space]
        return coordinates + steps @ np.linalg.inv(linear).T

    def bending(self, applied: Correction) -> np.ndarray | None:
        """(axes, 2): from steps of the layer to rows and columns, if `applied` bends lines."""
        picture = [self.axes.index(letter) for letter in "YX"]
        return None if applied._bend is None else self.to_pixels[picture, :-1].T

    def frames(self, times: np.ndarray, count: int) -> np.ndarray:
        """The frames that show at these times, which count the stack's frames."""
        frames = np.round(times)
        if len(outside := frames[~((frames >= 0) & (frames < count))]):
            raise ValueError(
                f"{self.name} reaches frame {outside[0]:z.0f}, and the motion has frames 0 to "
                f"{count - 1}. Give it the time scale of the image, or delete that part."
            )
        return frames.astype(int)


def overlay(layer: Layer, stabilized: Image, axes: str, origin: dict[int, float]) -> Overlay:
    """`stabilized` has these `axes`, and its first pixel is the original's `origin`."""
    axes = axes[: stabilized.ndim]
    own = _letters(layer, axes)
    missing = "" if "T" in own else "".join(letter for letter in axes if letter not in own)
    letters, gained = missing + own, [axes.index(letter) for letter in missing]
    image = _to_world(stabilized)
    image[:, -1] -= image[:, list(origin)] @ list(origin.values())

    shared = [n for n, letter in enumerate(letters) if letter != UNKNOWN]
    theirs = [axes.index(letters[n]) for n in shared]
    under = np.eye(len(letters) + 1)
    under[np.ix_([*shared, -1], [*shared, -1])] = image[np.ix_([*theirs, -1], [*theirs, -1])]
    world = under.copy()
    world[len(missing) :, len(missing) :] = _to_world(layer)
    units = (*(stabilized.units[n] for n in gained), *layer.units)
    factors = np.ones(len(world))
    for n, other in zip(shared, theirs, strict=True):
        if units[n].is_compatible_with(stabilized.units[other]):
            factors[n] = (1.0 * units[n]).to(stabilized.units[other]).magnitude
    result = Overlay(
        layer.name,
        letters,
        tuple(stabilized.data.shape[n] for n in gained),
        np.linalg.solve(under, factors[:, None] * world),
        world,
        np.append(stabilized.scale[gained], layer.scale),
        units,
        (*(stabilized.axis_labels[n] for n in gained), *layer.axis_labels),
    )
    if missing and own[0] not in "YX":
        _check_timeless(layer, result, stabilized.data.shape[axes.index(own[0])], axes)
    return result


def _letters(layer: Layer, axes: str) -> str:
    """The layer's own axis labels if they are clear. Else napari lines up the last axes."""
    own = letters_from_labels(layer.axis_labels)
    if not (set("YX") <= set(own) <= set(axes) and len(set(own)) == len(own)):
        own = axes.rjust(layer.ndim, UNKNOWN)[-layer.ndim :]
    if isinstance(layer, Tracks) and "T" not in own:
        own = "T" + own[1:]
    if not set("YX") <= set(own):
        raise ValueError(
            f"{layer.name} lies along the axes {own} of {axes}. It needs both Y and X to be moved."
        )
    return own


def _check_timeless(layer: Layer, lying: Overlay, length: int, axes: str) -> None:
    """(t, y, x) beside a TCYX image would pass for (c, y, x), and be copied to every frame."""
    first = len(lying.gained)
    reach = layer.extent.data[1, 0] * lying.to_pixels[first, first] + lying.to_pixels[first, -1]
    if reach > length:
        raise ValueError(
            f"The first axis of {layer.name} lies along {lying.axes[first]} of the image, which is "
            f"{axes}, but is longer. If it is time, set that layer's axis labels to t, y, x."
        )


def _to_world(layer: Layer) -> np.ndarray:
    start, *ends = (layer.data_to_world(p) for p in np.eye(layer.ndim + 1, layer.ndim, -1))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1] = np.column_stack([*np.subtract(ends, start), start])
    return matrix
