"""Measuring pairs of keyframes: a start from keypoints or a prediction, confirmed by ties."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import islice

import numpy as np
from dask import delayed

from napari_egomotion.sequence.frames import Frames, Reader
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.looks import is_one_view, pair_model
from napari_egomotion.sequence.solver_setup import Setup
from napari_egomotion.sequence.tasks.monitor import Monitor
from napari_egomotion.sequence.tasks.running import run
from napari_egomotion.solver import status
from napari_egomotion.solver.pictures.picture import Picture
from napari_egomotion.solver.search.keypoints import Keypoints, agreed_maps
from napari_egomotion.solver.ties import Ties, is_unique, tie_points

#: A task holds at most this many pictures, and this many pixels, while it reads their partners.
_HELD, _HELD_PIXELS = 12, 2**24
#: How far a start may be off, as a share of the longer side.
_FROM_KEYPOINTS, _FROM_PREDICTION = 0.01, 0.03
_GUESSES = 4
#: Two maps are one match, of the ground and of its trees, within this share of the longer side.
_RELIEF = {"translation": 0.01, "homography": 0.08}


class _Batch:
    """A task's pairs of frames. It is a plain class, since dask takes containers apart."""

    def __init__(
        self, starts: dict[Pair, np.ndarray | None], keypoints: dict[int, Keypoints]
    ) -> None:
        self.starts, self.keypoints = starts, keypoints


def measure_links(
    starts: Mapping[Pair, np.ndarray | None],
    keys: Sequence[int],
    keypoints: Sequence[Keypoints],
    frames: Frames,
    setup: Setup,
    monitor: Monitor,
) -> dict[Pair, Ties | str]:
    """The ties of each pair of keyframes, or the status that says why it has none.

    Pairs count the keyframes, whose frames are `keys`. Without a start, keypoints give one.
    """
    held = int(np.clip(_HELD_PIXELS // np.prod(setup.shape), 1, _HELD))
    groups: dict[int, list[Pair]] = defaultdict(list)
    for pair in sorted(starts, key=lambda pair: pair[::-1]):
        groups[pair[0] // held].append(pair)
    tasks = []
    for pairs in groups.values():
        needed = {keys[k]: keypoints[k] for pair in pairs for k in pair}
        batch = _Batch({(keys[i], keys[j]): starts[i, j] for i, j in pairs}, needed)
        tasks.append(delayed(_measure)(frames.reader(sorted(needed)), batch, setup, monitor))
    results = run(tasks, monitor, map(len, groups.values()))
    return {
        pair: link
        for pairs, links in zip(groups.values(), results, strict=True)
        for pair, link in zip(pairs, links, strict=True)
    }


def _measure(read: Reader, batch: _Batch, setup: Setup, monitor: Monitor) -> list[Ties | str]:
    # In the order of time, as a video is decoded.
    held = {t: setup.picture(read(t)) for t in sorted({i for i, _ in batch.starts})}
    partner = lru_cache(1)(lambda t: held.get(t) or setup.picture(read(t)))
    links: list[Ties | str] = []
    for (i, j), start in batch.starts.items():
        both = batch.keypoints[i], batch.keypoints[j]
        links.append(_link(held[i], partial(partner, j), both, start, setup))
        monitor.tick(1)
    return links


def _link(
    first: Picture,
    second: Callable[[], Picture],
    keypoints: tuple[Keypoints, Keypoints],
    start: np.ndarray | None,
    setup: Setup,
) -> Ties | str:
    """The second picture is read only if the keypoints agree on something."""
    model, side = pair_model(setup), max(setup.shape)

    def tied(start: np.ndarray, reach: float = _FROM_KEYPOINTS) -> Ties | None:
        return tie_points(first, second(), keypoints[0], start, model, reach * side)

    if start is not None:
        return tied(start, _FROM_PREDICTION) or status.NO_MATCH
    for still in (True, False):
        found: list[Ties] = []
        for guess in islice(agreed_maps(*keypoints, model, still=still), _GUESSES):
            is_new = all(x.gap(guess) > _RELIEF[model] * side for x in found)
            if is_new and (ties := tied(guess)):
                found.append(ties)
        # Dust and text match where they stand.
        if all(x.gap(np.eye(3)) > 1 or is_one_view(x, first, second()) for x in found):
            break
    else:
        return status.NO_MATCH
    if not found:
        return status.NO_MATCH
    best, *others = sorted(found, key=lambda x: x.dissimilarity / x.share)
    alternatives = (x for x in others if x.gap(best.matrix) > _RELIEF[model] * side)
    if all(map(best.beats, alternatives)) and is_unique(best, first, second(), keypoints[0], model):
        return best
    return status.AMBIGUOUS
