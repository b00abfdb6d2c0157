"""The ground's heights: patches are followed from each photograph into others, and triangulated."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from dask import delayed
from scipy import ndimage
from scipy.spatial import KDTree

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.maps import project_ahead
from napari_egomotion.geometry.terrain import Terrain, TerrainBend
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.overlaps.bundle import Observations, reprojected, triangulated
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.poses import Cameras
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tasks.shared import Shared
from napari_egomotion.solver.search.patch_motion import track
from napari_egomotion.solver.ties import Ties

#: So many patches are followed in all, but within these bounds for each photograph.
_PATCHES, _EACH = 60_000, (400, 3000)
#: Each goes into so many other photographs, and a task has so many photographs of its own.
_PARTNERS, _BATCH = 3, 8
#: A patch is found if it correlates this well, and is known to a third of a pixel both ways.
_ALIKE, _INFORMATION = 0.7, 9.0
#: A height counts if one pixel's error would change it by under this share of the flight's height.
_VAGUE = 0.03
#: A height is compared with so many around it. The grid has at most so many nodes.
_AROUND, _MOST_NODES = 9, 2**19


def from_ties(links: Mapping[Pair, Ties]) -> Observations:
    counts = [len(x.first) for x in links.values()]
    pictures = np.repeat(np.array(list(links)), counts, axis=0).T.ravel()
    places = np.vstack([getattr(x, end) for end in ("first", "second") for x in links.values()])
    return Observations(np.tile(np.arange(sum(counts)), 2), pictures, places)


class _Job(Shared):
    def __init__(
        self, cameras: Cameras, terrain: Terrain, frames: np.ndarray, setup: Setup
    ) -> None:
        self.bend, self.frames, self.setup = (
            TerrainBend(terrain, cameras.matrices, cameras.lens),
            frames,
            setup,
        )
        step = np.sqrt(np.prod(setup.shape) / np.clip(_PATCHES / len(frames), *_EACH))
        self.centres = (
            np.dstack(np.meshgrid(*(np.arange(step / 2, n, step) for n in setup.shape[::-1])))
            .reshape(-1, 2)
            .round()
        )


def followed(
    state: State,
    cameras: Cameras,
    terrain: Terrain,
    frames: np.ndarray,
    pairs: Sequence[Pair],
    monitor: Monitor,
) -> Observations:
    """Each patch starts where a rough `terrain` puts it. The cameras are those of the `frames`."""
    job, partners = _Job(cameras, terrain, frames, state.setup), [list[int]() for _ in frames]
    for i, j in pairs:
        partners[i].append(j)
        partners[j].append(i)
    groups = [
        dict(list(enumerate(partners))[k : k + _BATCH]) for k in range(0, len(frames), _BATCH)
    ]
    tasks = [
        delayed(_follow)(
            job,
            state.frames.reader(
                np.unique(frames[[*x, *(j for own in x.values() for j in own)]]).tolist()
            ),
            delayed(x, traverse=False),
            monitor,
        )
        for x in groups
    ]
    found = [part for parts in run(tasks, monitor, map(len, groups)) for part in parts]
    return Observations(*map(np.concatenate, zip(*found, strict=True))).taken(slice(None))


def _follow(
    job: _Job, read: Reader, partners: dict[int, list[int]], monitor: Monitor
) -> list[Observations]:
    picture = lru_cache(2 * _BATCH)(lambda k: job.setup.picture(read(int(job.frames[k]))))
    bend, centres, found = job.bend, job.centres, []
    half = maps.centre(job.setup.shape)
    for i, others in partners.items():
        ground = project_ahead(np.linalg.inv(bend.matrices[i]), bend.from_frame(centres, i))
        places = np.array(
            [bend.to_frame(project_ahead(bend.matrices[j], ground), j) for j in others]
        )
        # A wide baseline gives the better height, up to where patches no longer look alike.
        bases = np.linalg.norm(bend.terrain.cameras[others] - bend.terrain.cameras[i], axis=1)
        merits = (np.abs(places - half) < half - 4).all(axis=2) * np.exp(
            -(np.log(bases / bend.terrain.cameras[i, 2] / 0.3 + 1e-3) ** 2) / 4
        )[:, None]
        is_chosen = (merits > 0) & (merits >= np.sort(merits, axis=0)[-min(_PARTNERS, len(others))])
        rows = []
        for j, expected, chosen in zip(others, places, is_chosen, strict=True):
            if (points := np.flatnonzero(chosen)).size < _AROUND:
                continue
            matrix = maps.normalized(bend.matrices[j] @ np.linalg.inv(bend.matrices[i]))
            starts = maps.project(np.linalg.inv(matrix), expected[points]) - centres[points]
            levels = range(min(len(picture(i).levels), 3))[::-1]
            shifts, information, ncc = track(
                picture(i), picture(j), matrix, centres[points], levels, starts
            )
            is_found = (ncc > _ALIKE) & (np.linalg.eigvalsh(information)[:, 0] > _INFORMATION)
            seen = maps.project(matrix, centres[points] + shifts)[is_found]
            rows.append(Observations(points[is_found], np.full(len(seen), j), seen))
        own = np.unique(np.concatenate([np.zeros(0, int), *(x.points for x in rows)]))
        rows.append(Observations(own, np.full(len(own), i), centres[own]))
        found += [x._replace(points=x.points + i * len(centres)) for x in rows]
        monitor.tick(1)
    return found


def sound(cameras: Cameras, seen: Observations, slack: float) -> Observations:
    """Without observations that miss by `slack` times the usual, nor points then seen once."""
    misses = np.hypot(*reprojected(cameras, triangulated(cameras, seen)[0], seen)[0].T)
    seen = seen.taken(misses <= slack * np.median(misses) + 0.2)
    return seen.taken(np.bincount(seen.points)[seen.points] > 1)


def surface(cameras: Cameras, seen: Observations) -> Terrain | None:
    """In the cameras' own unit of length. None if too few points are seen from apart."""
    points, errors = triangulated(cameras, seen)
    altitude = float(np.median(-cameras.centres[:, 2]))
    is_sure = (errors < _VAGUE * altitude) & (np.abs(points[:, 2]) < 0.8 * altitude)
    points = points[is_sure] * (1, 1, -1)
    if len(points) < 10 * _AROUND:
        return None
    distances, near = KDTree(points[:, :2]).query(points[:, :2], _AROUND)
    gaps = points[near, 2] - np.median(points[near, 2], axis=1, keepdims=True)
    # Beside a wall, the points around disagree among themselves too.
    pixel, apart = altitude / cameras.focal, float(np.median(distances[:, -1])) / 2
    is_kept = (np.abs(gaps[:, 0]) < 4 * np.quantile(np.abs(gaps), 0.6, axis=1) + pixel) & (
        distances[:, -1] < 12 * apart
    )
    points = points[is_kept]
    low, high = points[:, :2].min(axis=0) - 8 * apart, points[:, :2].max(axis=0) + 8 * apart
    spacing = max(0.7 * apart, float(np.sqrt(np.prod(high - low) / _MOST_NODES)))
    nodes = np.dstack(np.meshgrid(*map(np.arange, low, high, (spacing, spacing))))
    heights, distance = _interpolated(points, nodes, apart)
    return Terrain(heights, distance < 6 * apart, tuple(low), spacing, cameras.centres * (1, 1, -1))


def _interpolated(
    points: np.ndarray, nodes: np.ndarray, apart: float
) -> tuple[np.ndarray, np.ndarray]:
    """By a plane through the points around each node, which gives way to their mean in a gap."""
    tree, heights, distance = (
        KDTree(points[:, :2]),
        np.empty(nodes.shape[:2]),
        np.empty(nodes.shape[:2]),
    )
    for row, places in enumerate(nodes):
        lengths, near = tree.query(places, _AROUND)
        weights = np.exp(-2 * (lengths / lengths[:, -1:]) ** 2)
        design = np.dstack([np.ones(near.shape), (points[near, :2] - places[:, None]) / apart])
        weighted = design.mT * weights[:, None]
        ridge = np.diag([0, 1, 1]) * (0.1 + (lengths[:, :1, None] / apart) ** 4)
        heights[row] = np.linalg.solve(weighted @ design + ridge, weighted @ points[near, 2:])[
            :, 0, 0
        ]
        distance[row] = lengths[:, 0]
    far = (distance / (4 * apart) - 0.5).clip(0, 1)
    return heights + far * (ndimage.gaussian_filter(heights, 6, mode="nearest") - heights), distance
