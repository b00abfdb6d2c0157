"""A band without ripple and without what stays with the sensor, which a field would follow."""

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.film import sensor
from napari_egomotion.sequence.film.aligned import Aligned, Memory
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.solver.dense.bands import Band
from napari_egomotion.solver.engines.selection import Engine

#: So many frames are looked at.
_SOME = 8
#: A part is taken out if less than this share of the frames' disagreement remains without it.
_CLEARLY_LESS = 0.8
_ROUNDS = 3
#: In pixels: the scatter of the frames' places.
_DRIFTS = 3.0


def may_show_dust(matrices: np.ndarray, setup: Setup) -> bool:
    """In a film that hardly drifts, parts of a deforming scene stand still too."""
    places = maps.project(matrices, maps.centre(setup.shape)[None])
    return setup.settings.fixed_pattern or bool(np.hypot(*places.std(axis=0)[0]) > _DRIFTS)


def scene_band(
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
