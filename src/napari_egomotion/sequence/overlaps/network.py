"""From keyframes to a network of confirmed links, and the poses that fit it."""

from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.motion.settings import PANORAMA
from napari_egomotion.sequence.overlaps import candidates, survey
from napari_egomotion.sequence.overlaps.adjustment import Adjustment
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.cycles import Tree, consistent
from napari_egomotion.sequence.overlaps.linking import measure_links
from napari_egomotion.sequence.overlaps.looks import Look, pair_model
from napari_egomotion.sequence.overlaps.panorama import first_rotations
from napari_egomotion.sequence.overlaps.poses import Cameras, Matrices, Poses
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.solver.ties import Ties
from napari_egomotion.stacks.stack import whereabouts

#: Each round of adjusting shows overlaps that the one before placed too badly to see.
_ROUNDS = 2
#: A link is false if it stays this many times further off than the typical one.
_FALSE = 8.0
#: Chance gives so many votes to some pair of any two pictures.
_IDLE_VOTES = 2


class Piece(NamedTuple):
    """Keyframes that hang together. The poses and the links count among the `members`."""

    members: np.ndarray
    poses: Poses
    links: dict[Pair, Ties]


class Network:
    """Pictures are counted among the keyframes, whose frames are `keys`."""

    def __init__(self, state: State, looks: list[Look]) -> None:
        self.state, self.looks = state, looks
        self.keys = np.array([t for t, look in enumerate(looks) if look.keyframe == t])
        self._keypoints = [look.keypoints for look in looks if look.keypoints is not None]
        places = whereabouts(state.frames.stack).places
        self.places = np.full((len(self.keys), 2), np.nan) if places is None else places[self.keys]
        self.links: dict[Pair, Ties] = {}
        #: The pictures that matched some other in two ways.
        self.ambiguous: set[int] = set()

    def link_by_look(self, share: float) -> None:
        """Try the likely pairs, and then the likeliest between the pieces that these leave."""
        pairs, votes = candidates.votes_by_look(self._keypoints)
        pairs, votes = pairs[votes > _IDLE_VOTES], votes[votes > _IDLE_VOTES]
        likely = candidates.best_of_each(pairs, votes) | candidates.by_place(self.places)
        likely |= set(pairwise(range(len(self.keys))))
        self._measure(dict.fromkeys(likely), 0.9 * share)
        pieces = self._tree().pieces
        between = pieces[pairs[:, 0]] != pieces[pairs[:, 1]]
        between &= np.array([(i, j) not in likely for i, j in pairs.tolist()], bool)
        further = candidates.best_of_each(pairs[between], votes[between])
        self._measure(dict.fromkeys(further), 0.1 * share)

    def adjusted(self, share: float) -> Piece:
        """The main piece, with the further links that its poses lead to."""
        piece = self._solved(None)
        guessed: set[Pair] = set()
        for _ in range(_ROUNDS):
            starts = self._predicted(piece, guessed)
            guessed |= starts.keys()
            if not self._measure(starts, share / _ROUNDS):
                break
            piece = self._solved(piece)
        return piece

    def _solved(self, last: Piece | None) -> Piece:
        """Adjust the main piece, and again without any link that then stays far off."""
        tree, side = self._tree(), max(self.state.setup.shape)
        self.links, members = tree.links, self._main_piece(tree)
        index = {key: k for k, key in enumerate(members.tolist())}
        links = {(index[i], index[j]): ties for (i, j), ties in self.links.items() if i in index}
        if last and np.array_equal(last.members, members):
            poses, reach = last.poses, 0.0
        else:
            poses, reach = self._start(tree, members, links), side / 4
        if not links:
            return Piece(members, poses, links)
        adjustment = Adjustment(poses, links)
        poses = adjustment.solve(self.state.monitor.tick, reach=reach)
        misfits = adjustment.misfits()
        if isinstance(poses, Cameras) and whereabouts(self.state.frames.stack).epsg is not None:
            poses = survey.on_gps(poses, self.places[members])
        false = list(compress(links, misfits > max(_FALSE * np.median(misfits), side / 100)))
        for i, j in false:
            del self.links[members[i], members[j]]
        piece = Piece(members, poses, links)
        return self._solved(piece) if false else piece

    def _measure(self, starts: dict[Pair, np.ndarray | None], share: float) -> bool:
        """Whether any of the pairs became a link."""
        state, count = self.state, len(self.links)
        monitor = state.monitor.part(share, len(starts))
        measured = measure_links(
            starts, self.keys.tolist(), self._keypoints, state.frames, state.setup, monitor
        )
        for pair, link in measured.items():
            if isinstance(link, Ties):
                self.links[pair] = link
            elif link == status.AMBIGUOUS:
                self.ambiguous.update(pair)
        return len(self.links) > count

    def _tree(self) -> Tree:
        setup = self.state.setup
        upright = pair_model(setup) == "translation"
        return consistent(
            self.links,
            len(self.keys),
            max(setup.shape),
            upright=upright,
            is_flat=self.state.settings.model != PANORAMA,
        )

    def _main_piece(self, tree: Tree) -> np.ndarray:
        """That of the reference, or else the one with the most views."""
        of_frames = tree.pieces[np.searchsorted(self.keys, [look.keyframe for look in self.looks])]
        frames, reference = np.bincount(of_frames), self.state.settings.reference
        if reference is not None and frames[of_frames[reference]] > 1:
            return np.flatnonzero(tree.pieces == of_frames[reference])
        # Blank tiles all show one view: the sensor's dust.
        views = np.zeros(len(frames))
        for (i, _), ties in tree.links.items():
            views[tree.pieces[i]] += (
                maps.distance(ties.matrix, np.eye(3), self.state.setup.shape) > 1
            )
        return np.flatnonzero(tree.pieces == np.argmax(views + frames / (frames.max() + 1)))

    def _start(self, tree: Tree, members: np.ndarray, links: dict[Pair, Ties]) -> Poses:
        if self.state.settings.model == PANORAMA:
            return first_rotations(links, len(members), self.state)
        turns, shifts, setup = tree.turns[members], tree.shifts[members], self.state.setup
        if self.state.settings.model == "survey":
            return survey.first_cameras(turns, shifts, self.state)
        if setup.settings.model == "rigid":
            turns = turns / np.abs(turns)
        matrices = np.array(list(map(maps.similarity, turns, shifts)))
        return Matrices(matrices, setup.settings.model, setup.shape, setup.aspect)

    def _predicted(self, piece: Piece, guessed: set[Pair]) -> dict[Pair, np.ndarray | None]:
        """Starts for the overlaps that the poses show, and that no link holds yet."""
        placed, matrices = piece.members, np.empty((len(self.keys), 3, 3))
        matrices[placed], is_flat = piece.poses.matrices, self.state.settings.model != PANORAMA
        pairs, shares = candidates.predicted_overlaps(
            matrices[placed], self.state.setup.shape, is_flat=is_flat
        )
        pairs = placed[pairs]
        neighbours: list[set[int]] = [set() for _ in self.keys]
        for i, j in self.links:
            neighbours[i].add(j)
            neighbours[j].add(i)
        # Pictures with no neighbour in common close a loop, which is worth more than any overlap.
        scores = shares + [neighbours[i].isdisjoint(neighbours[j]) for i, j in pairs]
        new = np.array([(i, j) not in self.links for i, j in pairs.tolist()], bool)
        return {
            (i, j): maps.normalized(matrices[j] @ np.linalg.inv(matrices[i]))
            for i, j in sorted(candidates.best_of_each(pairs[new], scores[new]) - guessed)
        }
