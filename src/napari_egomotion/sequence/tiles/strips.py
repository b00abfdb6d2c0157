"""Measuring pairs of tiles in their overlaps, once what all tiles share has been taken out."""

from collections.abc import Mapping

import numpy as np
from dask import delayed
from scipy import ndimage

from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.tasks.memory import reserved
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.sequence.tasks.shared import Shared
from napari_egomotion.solver.tile_pair import Link, Strip, register_strips

#: The sensor's layer is the median of at least and at most so many tiles, of this many pixels.
_FEWEST, _MOST, _LAYER_PIXELS = 7, 21, 2**19
#: A task has at most so many pairs, whose tiles have about so many bytes.
_PAIRS, _BYTES = 48, 2**29


class Strips(Shared):
    """Shifts are (z, row, column), also for tiles without slices."""

    def __init__(self, frames: Frames, mask: np.ndarray | None, monitor: Monitor) -> None:
        self._mask, self._bytes = mask, 4 * frames.slices * frames.shape[0] * frames.shape[1]
        self._step = int(np.ceil(np.sqrt(frames.shape[0] * frames.shape[1] / _LAYER_PIXELS)))
        self._layer = None
        if len(frames) >= _FEWEST:
            chosen = np.unique(np.linspace(0, len(frames) - 1, _MOST).round()).astype(int).tolist()
            tasks = [
                delayed(_relative)(frames.reader([t]), t, self._step, self._bytes, monitor)
                for t in chosen
            ]
            self._layer = _shared_by(np.array(run(tasks, monitor)))

    def measure(
        self,
        frames: Frames,
        shifts: Mapping[Pair, np.ndarray],
        radius: np.ndarray,
        monitor: Monitor,
    ) -> dict[Pair, Link]:
        """The pairs that match within `radius` of their expected shift. Near ones share a task."""
        pairs, size = list(shifts), int(np.clip(_BYTES // self._bytes, 2, _PAIRS))
        size = min(size, -(-len(pairs) // 2)) or 1
        groups = [{x: shifts[x] for x in pairs[k : k + size]} for k in range(0, len(pairs), size)]
        tasks = [
            delayed(_measure)(
                self,
                frames.reader(np.unique(list(x)).tolist()),
                delayed(x, traverse=False),
                radius,
                monitor,
            )
            for x in groups
        ]
        return {
            pair: link
            for links in run(tasks, monitor, map(len, groups))
            for pair, link in links.items()
        }

    def _cut(self, tile: np.ndarray, level: float, other: np.ndarray, radius: np.ndarray) -> Strip:
        values, start = Strip.of(tile, other[-tile.ndim :], radius[-tile.ndim :])
        rows, columns = (
            np.arange(n) + k for n, k in zip(values.shape[-2:], start[-2:], strict=True)
        )
        # Single precision holds a faint signal only without its offset.
        values = np.asarray(
            values - np.float64(level) if values.itemsize > 4 else values, np.float32
        )
        values = np.where(np.isinf(values), np.float32("nan"), values)
        if self._layer is not None:
            values -= np.float32(level) * self._layer.take(rows // self._step, 0, mode="clip").take(
                columns // self._step, 1, mode="clip"
            )
        if self._mask is not None:
            values[..., ~self._mask[np.ix_(rows, columns)]] = np.nan
        return Strip(values, start)


def _measure(
    strips: Strips,
    read: Reader,
    shifts: dict[Pair, np.ndarray],
    radius: np.ndarray,
    monitor: Monitor,
) -> dict[Pair, Link]:
    """Each tile is read once, and only its strips are kept until the partner's are there."""
    waiting: dict[Pair, Strip] = {}
    links = {}
    with reserved(strips._bytes * (2 + len(shifts) // 8), monitor):
        for t in np.unique(list(shifts)).tolist():
            tile = read(t)
            level, count = _level(tile), tile.ndim
            for pair in (x for x in shifts if t in x):
                if t == pair[0]:
                    waiting[pair] = strips._cut(tile, level, shifts[pair], radius)
                    continue
                second = strips._cut(tile, level, -shifts[pair], radius)
                if link := register_strips(
                    waiting.pop(pair), second, shifts[pair][-count:], radius[-count:]
                ):
                    covariance = np.eye(3) * 1e-4
                    covariance[-count:, -count:] = link.covariance
                    links[pair] = Link(np.pad(link.shift, (3 - count, 0)), covariance, link.ncc)
                monitor.tick(1)
    return links


def _level(tile: np.ndarray) -> float:
    some = tile[..., ::7, ::7]
    some = some[np.isfinite(some)]
    return float(np.median(some)) if some.size else 0.0


def _relative(read: Reader, t: int, step: int, size: int, monitor: Monitor) -> np.ndarray:
    """A tile's fine detail as a share of its usual brightness, reduced."""
    with reserved(size, monitor):
        tile = read(t)
        level, (rows, columns) = _level(tile), (n // step * step for n in tile.shape[-2:])
        boxes = tile[..., :rows, :columns].reshape(-1, rows // step, step, columns // step, step)
        plane = np.nan_to_num(
            boxes.mean(axis=(0, 2), dtype=np.float32).mean(axis=-1) / (level or np.inf),
            posinf=0,
            neginf=0,
        )
        return np.asarray(plane - ndimage.uniform_filter(plane, 25))


def _shared_by(planes: np.ndarray) -> np.ndarray:
    """Their median, where it stands out of their scatter: dust, hot pixels and a lamp's edge."""
    median = np.median(planes, axis=0)
    variance = (1.86 * np.median(np.abs(planes - median), axis=0)) ** 2 / len(planes)
    noise, energy = (ndimage.uniform_filter(x, 5) for x in (variance, median**2))
    return np.asarray(median * (1 - 2 * noise / (energy + 1e-30)).clip(0, 1), np.float32)
