"""Fields for any number of frames: windows of them, tied together by every eighth frame."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask import delayed

from napari_egomotion.geometry import maps
from napari_egomotion.geometry.bend import interleaved
from napari_egomotion.geometry.deformation import regridded, trend
from napari_egomotion.geometry.maps import Shape
from napari_egomotion.sequence.deformation import lattice
from napari_egomotion.sequence.deformation.field_fit import (
    FINEST_PIXELS,
    Fields,
    fit_fields,
    levels_for,
)
from napari_egomotion.sequence.film import sensor
from napari_egomotion.sequence.film.aligned import Aligned, Memory, extent, views_covered
from napari_egomotion.sequence.frames import Reader
from napari_egomotion.sequence.region import Region
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver.dense.bands import Band, level_of
from napari_egomotion.solver.dense.blocks import mixed
from napari_egomotion.solver.engines.selection import Engine

_STRIDE = 8
#: A scene lasts if frames far apart have this share of the correlation of neighbours.
_LASTS = 0.7
#: A window has about this many pixels on its finest level, but from 24 to 128 frames.
_WINDOW_PIXELS, _WINDOW_FRAMES = 2**22, (24, 128)
#: Neighbouring windows share so many frames, and each covers at most so many views.
_OVERLAP, _VIEWS = 6, 4
#: In frames: where the scene does not last, templates and the resting shape reach about so far.
NEAR = 3.0
#: So many frames are looked at.
_SOME = 8
#: A part is taken out if less than this share of the frames' disagreement remains without it.
_CLEARLY_LESS = 0.8
_ROUNDS = 3
#: In pixels: the scatter of the frames' places.
_DRIFTS = 3.0


class Excerpt(NamedTuple):
    """Frames of one scene, in order."""

    frames: np.ndarray
    matrices: np.ndarray
    #: Whether all frames share one template and one resting shape, or each has its neighbours'.
    lasts: bool = True
    line_offset: float = 0.0
    #: The mask on the reference frame, if it follows the sample.
    region: np.ndarray | None = None

    def part(self, chosen: slice | np.ndarray) -> "Excerpt":
        return self._replace(frames=self.frames[chosen], matrices=self.matrices[chosen])

    def travels(self, shape: Shape) -> bool:
        return not views_covered(self.from_middle, shape) < _VIEWS

    @property
    def from_middle(self) -> np.ndarray:
        return self.matrices @ np.linalg.inv(self.matrices[len(self.frames) // 2])


def fields_of(state: State, excerpt: Excerpt) -> tuple[Fields, bool]:
    """The fields, and whether the scene lasts."""
    if not excerpt.travels(state.setup.shape) and (
        fields := _if_lasting(state, excerpt, counts=True)
    ):
        return fields, True
    excerpt = excerpt._replace(lasts=False)
    return _in_windows(state, excerpt, None, counts=True), False


def _if_lasting(state: State, excerpt: Excerpt, *, counts: bool) -> Fields | None:
    if len(list(_spans(excerpt, state.setup.shape))) == 1:
        fields = _in_windows(state, excerpt, None, counts=counts)
        return fields if fields.constancy > _LASTS else None
    sparse = _if_lasting(state, excerpt.part(np.s_[::_STRIDE]), counts=False)
    return sparse and _in_windows(state, excerpt, sparse.controls, counts=counts)


def _spans(excerpt: Excerpt, shape: Shape) -> Iterator[range]:
    """A window holds a limited number of frames, and of views."""
    pixels, count = np.prod(shape) / 4 ** level_of(shape, FINEST_PIXELS), len(excerpt.frames)
    number = max(round(count / np.clip(_WINDOW_PIXELS / pixels, *_WINDOW_FRAMES) + 0.2), 1)
    edges = np.linspace(0, count, number + 1).round().astype(int).tolist()
    waiting = [range(start, stop) for start, stop in pairwise(edges)]
    while waiting:
        span = waiting.pop(0)
        if not excerpt.lasts and len(span) > 3 and excerpt.part(np.array(span)).travels(shape):
            waiting[:0] = span[: len(span) // 2], span[len(span) // 2 :]
        else:
            yield span


def _in_windows(
    state: State, excerpt: Excerpt, sparse: np.ndarray | None, *, counts: bool
) -> Fields:
    """`sparse` has the controls of every eighth frame. Windows overlap, and fade into the next."""
    count, spans = len(excerpt.frames), list(_spans(excerpt, state.setup.shape))
    margins = [min(_OVERLAP // 2, len(span) // 2) for span in spans]
    windows = [
        np.arange(max(span.start - margin, 0), min(span.stop + margin, count))
        for span, margin in zip(spans, margins, strict=True)
    ]
    tasks = []
    for window in windows:
        own = np.flatnonzero(window % _STRIDE == 0)
        anchors = None if sparse is None else (own, sparse[window[own] // _STRIDE])
        job = delayed((excerpt.part(window), anchors), traverse=False)
        read = state.frames.reader(excerpt.frames[window].tolist())
        tasks.append(delayed(_fit_window)(read, job, state.setup, state.monitor))
    found: list[Fields] = run(tasks, state.monitor, [counts * len(span) for span in spans])
    if len(found) == 1:
        return found[0]

    rows, columns = np.max([fields.controls.shape[2:] for fields in found], axis=0).tolist()
    controls, figures = np.zeros((count, 2, rows, columns), np.float32), np.zeros((3, count))
    for window, fields in zip(windows, found, strict=True):
        inside = np.minimum(window - window[0], window[-1] - window) + 0.5
        weights = inside.clip(max=_OVERLAP).astype(np.float32)
        controls[window] += (
            regridded(fields.controls, (rows, columns)) * weights[:, None, None, None]
        )
        figures[:, window] += weights * [np.ones(len(window)), fields.errors, fields.ncc]
    controls /= figures[0, :, None, None, None].astype(np.float32)
    errors, ncc = figures[1:] / figures[0]
    return found[0]._replace(controls=controls, errors=errors, ncc=ncc)


def _fit_window(
    read: Reader,
    job: tuple[Excerpt, tuple[np.ndarray, np.ndarray] | None],
    setup: Setup,
    monitor: Monitor,
) -> Fields:
    """`job` also names some frames of the excerpt whose controls are known, and gives these."""
    excerpt, anchors = job
    fields = fit_excerpt(read, excerpt, setup, monitor, levels_for(setup.shape))
    controls, count = fields.controls, len(excerpt.frames)
    where = excerpt.from_middle, setup.shape, setup.engine
    if anchors is not None:
        own, given = anchors
        wanted, shares = controls.copy(), np.zeros((count, count), np.float32)
        wanted[own], shares[:, own] = regridded(given, controls.shape[2:]), 1 / len(own)
        controls = rested(controls, wanted, shares, *where)
    elif not excerpt.lasts:
        window = np.arange(count)
        controls = rested(controls, 0.0, trend(window[:, None] - window, NEAR), *where)
    return fields._replace(controls=lattice.coarsest(controls, fields.errors / 2))


def fit_excerpt(
    read: Reader,
    excerpt: Excerpt,
    setup: Setup,
    monitor: Monitor,
    levels: range,
    useless: float = np.inf,
) -> Fields:
    engine = setup.engine
    pyramids, region = [], None if excerpt.region is None else Region(excerpt.region)
    for frame, matrix in zip(excerpt.frames.tolist(), excerpt.matrices, strict=True):
        monitor.tick()
        plane = interleaved(read(frame), excerpt.line_offset)
        picture = setup.picture(plane, None if region is None else region.mask(matrix))
        pyramids.append({level: picture.levels[level] for level in levels})
    memory = Memory(np.inf if excerpt.lasts else 0.8 * NEAR, 0.0)
    matrices, dust = excerpt.from_middle, _may_show_dust(excerpt.from_middle, setup)
    bands = (
        (level, _scene_band([x[level] for x in pyramids], level, engine, matrices, dust=dust))
        for level in levels
    )
    return fit_fields(bands, setup.shape, matrices, memory, monitor.tick, useless)


def rested(
    controls: np.ndarray,
    wanted: np.ndarray | float,
    shares: np.ndarray,
    matrices: np.ndarray,
    shape: Shape,
    engine: Engine,
) -> np.ndarray:
    """The fields from another resting shape, so that mixed by `shares` they are as `wanted`.

    `shares` has a row for each frame. `matrices` map the scene to the frames.
    """
    grid = controls.shape[2:]
    step, sides = lattice.spacing(grid, shape), np.array(shape[::-1])
    low, high = extent(matrices, shape).clip(-2 * sides, 3 * sides)
    columns, rows = (np.ceil((high - low) / step).astype(int) + 2).tolist()
    to_grid = np.diag([*1 / step, 1]) @ matrices @ maps.shift(*low) @ np.diag([*step, 1])
    there, back = (
        maps.project(matrix, np.indices(size).reshape(2, -1)[::-1].T).swapaxes(1, 2)
        for matrix, size in ((to_grid, (rows, columns)), (np.linalg.inv(to_grid), grid))
    )
    turns = maps.jacobian(matrices, maps.centre(shape)).astype(np.float32)
    # Reading a field blurs it, and a move changes where it is read. A second round mends both.
    for _ in range(2):
        gaps = np.linalg.inv(turns) @ lattice.values_at(wanted - controls, there, engine)
        change = mixed(shares, gaps).reshape(-1, 2, rows, columns)
        moves = turns @ lattice.values_at(change, back, engine)
        controls = lattice.composed(controls, moves.reshape(controls.shape), shape)
    return controls


def _may_show_dust(matrices: np.ndarray, setup: Setup) -> bool:
    """In a film that hardly drifts, parts of a deforming scene stand still too."""
    places = maps.project(matrices, maps.centre(setup.shape)[None])
    return setup.settings.fixed_pattern or bool(np.hypot(*places.std(axis=0)[0]) > _DRIFTS)


def _scene_band(
    images: list[np.ndarray], level: int, engine: Engine, matrices: np.ndarray, *, dust: bool
) -> Band:
    chosen = np.unique(np.linspace(0, len(images) - 1, _SOME).astype(int))

    def aligned(band: Band, layer: np.ndarray | float = 0.0) -> Aligned:
        return Aligned(band, band.values - layer, matrices[chosen], Memory(len(chosen)))

    detail = Band.of([images[t] for t in chosen], level, engine)
    notched = detail.notched()
    plain = best = aligned(detail.normalize())
    if notched is not detail and _agrees_better(other := aligned(notched.normalize()), best):
        best = other
    band = best.band
    if len(chosen) < len(images):
        band = Band.of(images, level, engine)
        band = (band if best is plain else band.notched()).normalize()
    if not dust or len(chosen) < _SOME:
        return band
    cleaned = best
    for _ in range(_ROUNDS):
        layer = sensor.sensor_layer(best.band, cleaned.predictions())
        if not _agrees_better(cleaned := aligned(best.band, layer), best):
            return band
    moving = sensor.moving_places(best.band, cleaned.predictions())
    is_moving = band.modulated(np.ones_like(layer[None]), moving[None]) > 0.5
    return band.holding(band.values - np.where(is_moving, layer, np.nan))


def _agrees_better(first: Aligned, second: Aligned) -> bool:
    def left(frames: Aligned) -> float:
        return 1 - float(frames.explained.mean())

    return left(first) < _CLEARLY_LESS * left(second)
