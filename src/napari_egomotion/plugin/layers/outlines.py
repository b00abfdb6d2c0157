"""Moving napari's shapes, whose rectangles and ellipses must keep their right angles."""

from collections.abc import Callable, Sequence

import numpy as np

Outline = tuple[np.ndarray, str]
Move = Callable[[np.ndarray], np.ndarray]

#: As a share of the shape's size. napari keeps vertices in single precision.
_TOLERANCE = 1e-4
#: In pixels: how far a bent side may stray from the vertices that stand for it.
_MOST_BOW = 0.2
_PROBES = np.linspace(0, 1, 9)
_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def moved_outlines(
    outlines: Sequence[Outline], move: Move, bending: np.ndarray | None = None
) -> list[Outline]:
    """A sheared rectangle becomes a polygon, and so does an ellipse in perspective.

    Where `move` bends lines, `bending` maps steps to pixels, and sides gain the vertices they need.
    """
    if not outlines:
        return []
    if bending is not None:
        # A side that is more than one arc needs several rounds.
        while (finer := _divided(outlines, move, bending)) is not None:
            outlines = finer
    ends = np.cumsum([len(vertices) for vertices, _ in outlines])
    moved = np.split(move(np.concatenate([v for v, _ in outlines], dtype=float)), ends[:-1])
    return [
        _boxed(before, after, kind, move) if kind in ("rectangle", "ellipse") else (after, kind)
        for (before, kind), after in zip(outlines, moved, strict=True)
    ]


def _divided(
    outlines: Sequence[Outline], move: Move, to_pixels: np.ndarray
) -> list[Outline] | None:
    """With more vertices on the sides that `move` bends. None if it bends none."""
    starts = np.concatenate([vertices for vertices, _ in outlines], dtype=float)
    # An open outline's last side has no length.
    following = [
        np.vstack([v[1:], v[-1 if kind in ("line", "path") else 0]]) for v, kind in outlines
    ]
    sides = np.concatenate(following, dtype=float) - starts
    probes = starts + _PROBES[:, None, None] * sides
    moved = move(probes.reshape(-1, starts.shape[1])).reshape(probes.shape) @ to_pixels
    ways = (moved[1:] - moved[0]) @ [1, 1j]
    bows = np.abs((ways * np.exp(-1j * np.angle(ways[-1]))).imag).max(axis=0)
    # A path through time or slices has no picture between its vertices.
    bows[sides[:, ~to_pixels.any(axis=1)].any(axis=1)] = 0
    # An arc's distance from its chord falls with the square of its length.
    wanted = np.ceil(np.sqrt(np.nan_to_num(bows) / _MOST_BOW))
    pieces = np.fmin(wanted, np.linalg.norm(sides @ to_pixels, axis=1)).clip(1).astype(int)
    if pieces.max() == 1:
        return None
    result, first = [], 0
    for vertices, kind in outlines:
        own = range(first, first := first + len(vertices))
        if pieces[own].max() == 1:
            result.append((vertices, kind))
        elif kind == "ellipse":
            result.append((ellipse_outline(vertices), "polygon"))
        else:
            parts = [starts[k] + np.outer(range(pieces[k]), sides[k] / pieces[k]) for k in own]
            result.append((np.vstack(parts), "path" if kind in ("line", "path") else "polygon"))
    return result


def _boxed(before: np.ndarray, after: np.ndarray, kind: str, move: Move) -> Outline:
    centre, radii = _frame(after)
    slack = _TOLERANCE * np.linalg.norm(radii)
    is_parallelogram = np.abs(centre + _SQUARE @ radii - after).max() <= slack
    if is_parallelogram and abs(radii[0] @ radii[1]) <= slack * np.linalg.norm(radii, axis=1).min():
        return after, kind
    if kind == "rectangle":
        return after, "polygon"
    if is_parallelogram:
        # A sheared ellipse is an ellipse with other axes.
        return centre + _SQUARE @ np.linalg.svd(radii)[0].T @ radii, kind
    return move(ellipse_outline(before)), "polygon"


def ellipse_outline(box: np.ndarray) -> np.ndarray:
    """napari keeps an ellipse as the four corners of the box around it."""
    centre, radii = _frame(box.astype(float))
    return centre + _CIRCLE @ radii


def _frame(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of four corners, and the two vectors from it to the middles of the sides."""
    centre = corners.mean(axis=0)
    return centre, _SQUARE.T @ (corners - centre) / 4
