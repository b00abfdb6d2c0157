"""Joining the blocks: each frame hangs from one other, in as few trees as the links allow."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.tracking.readings import Link, Reading
from napari_egomotion.solver import status

#: Two ways to a frame agree if they are this many standard errors, or pixels, apart at most.
_AGREE, _AGREE_PIXELS = 4.0, 0.02


class LinkGraph:
    """One reading for each frame, and where the links put it in its tree."""

    def __init__(self, count: int) -> None:
        self.readings: list[Reading] = []
        #: The further links, with which the readings' own have been made to agree.
        self.loops: list[Link] = []
        self.root = np.arange(count)
        #: From the tree's root to each frame.
        self.matrices = np.tile(np.eye(3), (count, 1, 1))
        #: The squared uncertainties, summed from the root.
        self.variance = np.zeros(count)

    def __copy__(self) -> "LinkGraph":
        other = LinkGraph(0)
        vars(other).update({name: value.copy() for name, value in vars(self).items()})
        return other

    def add_block(self, readings: Sequence[Reading], shape: maps.Shape, *, verify: bool) -> None:
        """Append a block. With `verify`, a link to the anchor must agree with the block before."""
        first, *rest = readings
        if not self.readings:
            self._append(first)
        elif first.link and first.link.status == status.OK:
            earlier = self.readings[-1].link
            if not (verify and earlier and earlier.status == status.OK) or self._agrees(
                first.link, shape
            ):
                self.readings.pop()
                self._append(first)
            else:
                rest = [_through(first.link, reading) for reading in rest]
        elif (link := self.readings[-1].link) and link.status != status.OK:
            # The block's frames were measured from a frame whose own place is only a guess.
            keys = {r.link.key for r in rest if r.link and r.link.status == status.OK}
            if first.frame in keys:
                self.readings.pop()
                self._append(first)
        for reading in rest:
            self._append(reading)

    def _agrees(self, link: Link, shape: maps.Shape) -> bool:
        if self.root[link.key] != self.root[link.frame]:
            return False
        gap = maps.distance(link.matrix @ self.matrices[link.key], self.matrices[link.frame], shape)
        doubt = np.sqrt(self.variance[link.frame] + link.uncertainty**2)
        return bool(gap < max(_AGREE * doubt, _AGREE_PIXELS))

    def _append(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._place(reading)

    def _place(self, reading: Reading) -> None:
        frame, link = reading.frame, reading.link
        if link:
            self.root[frame] = self.root[link.key]
            matrix = link.matrix @ self.matrices[link.key]
            # Over thousands of frames of forward travel, the products would overflow.
            self.matrices[frame] = matrix if abs(matrix[2, 2]) < 1e50 else maps.normalized(matrix)
            self.variance[frame] = self.variance[link.key] + link.uncertainty**2
        else:
            self.root[frame], self.matrices[frame], self.variance[frame] = frame, np.eye(3), 0

    def graft(self, links: Sequence[Link]) -> None:
        """Hang roots from earlier frames."""
        for link in links:
            self.readings[link.frame] = self.readings[link.frame]._replace(link=link)
        self.place(min((link.frame for link in links), default=len(self.root)))

    def place(self, start: int, stop: int | None = None) -> None:
        """Work out again where the links put these frames."""
        for reading in self.readings[start:stop]:
            self._place(reading)

    def is_sound(self, frame: int) -> bool:
        """Whether a frame has a reliable link, or is a root with some."""
        if link := self.readings[frame].link:
            return link.status == status.OK
        followers = (self.readings[t].link for t in np.flatnonzero(self.root == frame))
        return any(link and link.status == status.OK for link in followers)

    def trees(self) -> dict[int, np.ndarray]:
        """For each root, in order, the frames that are reliably tied to it, itself included."""
        sound = [r.frame for r in self.readings if not r.link or r.link.status == status.OK]
        frames = np.array(sound)[np.argsort(self.root[sound], kind="stable")]
        roots, starts = np.unique(self.root[frames], return_index=True)
        return dict(zip(roots.tolist(), np.split(frames, starts[1:]), strict=True))

    def uncertainty_from(self, origins: Sequence[int]) -> np.ndarray:
        """Each frame's uncertainty, along the surest way from one of the `origins`."""
        links = [r.link for r in self.readings if r.link] + self.loops
        if not links:
            return np.zeros(len(self.root))
        keys, ends = np.array([(link.key, link.frame) for link in links]).T
        variances = [link.uncertainty**2 for link in links]
        graph = sparse.csr_array((variances, (keys, ends)), shape=(len(self.root),) * 2)
        return np.sqrt(csgraph.dijkstra(graph, False, origins, min_only=True))


def _through(first: Link, reading: Reading) -> Reading:
    """A reading against the anchor, restated as one against the block's first frame."""
    link = reading.link
    if not link or link.key != first.key:
        return reading
    matrix = link.matrix @ np.linalg.inv(first.matrix)
    uncertainty = float(np.hypot(link.uncertainty, first.uncertainty))
    covariance = link.covariance + first.covariance
    link = link._replace(
        key=first.frame, matrix=matrix, uncertainty=uncertainty, covariance=covariance
    )
    return reading._replace(link=link)
