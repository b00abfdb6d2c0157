"""A camera's rotation and direction of travel, from matched points that each have their own depth.

Points are in focal units. With the rotation taken out, a point x at inverse depth ρ moves by
ρ / (1 − ρ t_z) · (t_z x − t_xy): along a line through the direction of travel t, and one way only.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from napari_egomotion.geometry import maps

_DIRECTIONS, _IN_VIEW, _SCOUTS, _STARTS = 120, 40, 250, 3
_ITERATIONS = 15
#: Where a point's say ends, in units of the typical error.
_TUKEY = 4.0


class Matches(NamedTuple):
    #: (N, 2) each.
    first: np.ndarray
    second: np.ndarray
    #: (N, 2, 2): of each point's move.
    covariance: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Matches":
        return Matches(*(values[chosen] for values in self))


class Travel(NamedTuple):
    rotation: np.ndarray
    #: Of length 1, in the first camera's axes.
    direction: np.ndarray
    #: (N,): how many standard deviations each point lies from where any depth in front puts it.
    errors: np.ndarray
    #: (N,) each, for a step of length 1: the inverse depths, and their standard deviations.
    inverse_depth: np.ndarray
    standard_error: np.ndarray


def solve(matches: Matches, rotation: np.ndarray) -> Travel:
    """The motion that most points follow. `rotation` may be wrong by a few degrees."""
    few = matches.take(slice(None, None, -(-len(matches.first) // _SCOUTS)))
    found = [_refined(matches, *start) for start in _starts(few, rotation)]
    scale = min(typical(travel.errors) for travel in found)
    return min(found, key=lambda travel: float(_loss(travel.errors / scale)))


def typical(errors: np.ndarray) -> float:
    """The robust standard deviation of errors along one axis."""
    middle = len(errors) // 2
    return max(1.48 * float(np.partition(np.abs(errors), middle)[middle]), 0.05)


def _loss(errors: np.ndarray) -> np.ndarray:
    return (1 - np.maximum(1 - (errors / _TUKEY) ** 2, 0) ** 3).sum(axis=-1)


def _lines(matches: Matches, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x and y of the line that each point moves along, and the deviation of a cross with it."""
    x, y = (directions[..., 2:] * matches.first[:, k] - directions[..., k, None] for k in (0, 1))
    (xx, xy), (_, yy) = matches.covariance.transpose(1, 2, 0)
    return x, y, np.sqrt(xx * y * y - 2 * xy * x * y + yy * x * x + 1e-24)


def _moves(matches: Matches, rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(2, N): the moves without the rotation, and (2, N, 3) how a further turn changes them."""
    x, y = maps.project(rotation, matches.second).T
    turning = np.array([[-x * y, 1 + x * x, -y], [-1 - y * y, x * y, x]])
    return np.array([x, y]) - matches.first.T, turning.swapaxes(1, 2)


def _starts(matches: Matches, rotation: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The best few of many directions, each with its own rotation, which is then linear."""
    order = np.arange(_DIRECTIONS) + 0.5
    z, around = order / _DIRECTIONS, order * np.pi * (3 - np.sqrt(5))
    directions = np.column_stack([*np.sqrt(1 - z * z) * [np.cos(around), np.sin(around)], z])
    # Errors change fast with a direction that lies in the view, so more are tried there.
    seen = matches.first[:: -(-len(matches.first) // _IN_VIEW)] + 1e-3
    seen = maps.rays(seen)
    directions = np.vstack([directions, seen / np.linalg.norm(seen, axis=1, keepdims=True)])
    x, y, deviation = _lines(matches, directions)
    x, y = x / deviation, y / deviation
    moves, turning = _moves(matches, rotation)
    errors = offsets = x * moves[1] - y * moves[0]
    design = x[..., None] * turning[1] - y[..., None] * turning[0]
    for _ in range(6):
        scales = np.median(np.abs(errors), axis=1, keepdims=True) + 0.05
        weighted = (design / (1 + (errors / (2 * scales)) ** 2)[..., None]).swapaxes(1, 2)
        turns = -np.linalg.solve(
            weighted @ design + 1e-6 * np.eye(3), weighted @ offsets[..., None]
        )
        errors = offsets + (design @ turns)[..., 0]
    costs = np.log1p((errors / (2 * scales.min())) ** 2).sum(axis=1)
    starts = []
    for _ in range(_STARTS):
        best = costs.argmin()
        turned = Rotation.from_rotvec(turns[best, :, 0]).as_matrix() @ rotation
        starts.append((turned, directions[best]))
        costs[np.abs(directions @ directions[best]) > np.cos(np.radians(25))] = np.inf
    return starts


def _refined(matches: Matches, rotation: np.ndarray, direction: np.ndarray) -> Travel:
    (xx, xy), (_, yy) = matches.covariance.transpose(1, 2, 0)
    for iteration in range(_ITERATIONS):
        x, y, deviation = _lines(matches, direction)
        moves, turning = _moves(matches, rotation)
        errors = (x * moves[1] - y * moves[0]) / deviation
        # The deviation changes with the direction too: leaving that out biases it forwards.
        by_x = moves[1] - errors * (yy * x - xy * y) / deviation
        by_y = -moves[0] - errors * (xx * y - xy * x) / deviation
        by_z = by_x * matches.first[:, 0] + by_y * matches.first[:, 1]
        sideways = np.linalg.svd(direction[None])[2][1:].T
        steering = np.column_stack([-by_x, -by_y, by_z]) @ sideways
        design = np.hstack([x[:, None] * turning[1] - y[:, None] * turning[0], steering])
        design /= deviation[:, None]
        sizes = (errors / (_TUKEY * typical(errors))) ** 2
        weights = 1 / (1 + 4 * sizes) if iteration < 4 else np.maximum(1 - sizes, 0) ** 2
        weighted = design.T * weights
        step = -np.linalg.solve(weighted @ design + 1e-6 * np.eye(5), weighted @ errors)
        step /= max(1, np.hypot(*step[3:]) / 0.3)
        rotation = Rotation.from_rotvec(step[:3]).as_matrix() @ rotation
        direction = direction + sideways @ step[3:]
        direction /= np.linalg.norm(direction)
        if iteration >= 4 and weights @ (design @ step) ** 2 < 0.1 * typical(errors) ** 2:
            break
    ways = [_with_depths(matches, rotation, sign * direction) for sign in (1, -1)]
    return min(ways, key=lambda travel: float(_loss(travel.errors / typical(errors))))


def _with_depths(matches: Matches, rotation: np.ndarray, direction: np.ndarray) -> Travel:
    lines, moves = np.array(_lines(matches, direction)[:2]).T, _moves(matches, rotation)[0].T
    information = np.linalg.inv(matches.covariance)
    strength = np.einsum("ni,nij,nj->n", lines, information, lines) + 1e-12
    along = np.maximum(np.einsum("ni,nij,nj->n", lines, information, moves) / strength, 0)
    left = moves - along[:, None] * lines
    errors = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", left, information, left)))
    inverse_depth = along / np.maximum(1 + along * direction[2], 0.1)
    return Travel(rotation, direction, errors, inverse_depth, strength**-0.5)
