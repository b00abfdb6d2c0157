"""Moving napari's shapes, whose rectangles and ellipses must keep their right angles."""

from collections.abc import Callable, Sequence

import numpy as np

Outline = tuple[np.ndarray, str]
Move = Callable[[np.ndarray], np.ndarray]

#: As a share of the shape's size. napari keeps vertices in single precision.
_TOLERANCE = 1e-4
_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def moved_outlines(outlines: Sequence[Outline], move: Move) -> list[Outline]:
    """A sheared rectangle becomes a polygon, and so does an ellipse in perspective."""
    if not outlines:
        return []
    ends = np.cumsum([len(vertices) for vertices, _ in outlines])
    moved = np.split(move(np.concatenate([v for v, _ in outlines], dtype=float)), ends[:-1])
    return [
        _boxed(before, after, kind, move) if kind in ("rectangle", "ellipse") else (after, kind)
        for (before, kind), after in zip(outlines, moved, strict=True)
    ]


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
