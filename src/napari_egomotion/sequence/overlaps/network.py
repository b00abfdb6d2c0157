"""From keyframes to a network of confirmed links, and the poses that fit it."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from napari_egomotion.geometry import maps
from napari_egomotion.sequence.overlaps import candidates, survey
from napari_egomotion.sequence.overlaps.adjustment import Adjustment
from napari_egomotion.sequence.overlaps.candidates import Pair
from napari_egomotion.sequence.overlaps.cycles import Tree, consistent
from napari_egomotion.sequence.overlaps.linking import measure_links
from napari_egomotion.sequence.overlaps.looks import Look, pair_model
from napari_egomotion.sequence.overlaps.poses import Matrices, Poses
from napari_egomotion.sequence.state import State
from napari_egomotion.solver import status
from napari_egomotion.solver.ties import Ties

#: Each round of adjusting shows overlaps that the one before placed too badly to see.
_ROUNDS = 2
#: A link is false if it stays this many times further off than the typical one.
_FALSE = 8.0
#: Chance gives so many votes to some pair of any two pictures.
_IDLE_VOTES = 2


@dataclass
class Network:
    """Pictures are counted among the keyframes, whose frames are `keys`."""

    state: State
    looks: list[Look]
    keys: np.ndarray
    #: (keyframes, 2), by GPS or the stage. NaN where the files do not say.
    places: np.ndarray
    links: dict[Pair, Ties] = field(default_factory=dict)
    #: The pairs that were tried, and the pictures that matched some other in two ways.
    tried: set[Pair] = field(default_factory=set)
    ambiguous: set[int] = field(default_factory=set)

    def link_by_look(self, share: float) -> None:
        """Try the likely pairs, and then the likeliest between the pieces that these leave."""
        pairs, votes = candidates.votes_by_look(self._keypoints)
        pairs, votes = pairs[votes > _IDLE_VOTES], votes[votes > _IDLE_VOTES]
        likely = candidates.best_of_each(pairs, votes) | candidates.by_place(self.places)
        self._measure(dict.fromkeys(likely | set(pairwise(range(len(self.keys))))), 0.9 * share)
        pieces = self._tree().pieces
        between = pieces[pairs[:, 0]] != pieces[pairs[:, 1]]
        between &= np.array([pair not in self.tried for pair in map(tuple, pairs.tolist())], bool)
        likely = candidates.best_of_each(pairs[between], votes[between])
        self._measure(dict.fromkeys(likely), 0.1 * share)

    def adjusted(self, share: float) -> tuple[np.ndarray, Poses, Adjustment | None]:
        """The keyframes of the main piece, their poses, and the adjustment if they have links."""
        members, poses, rounds = np.zeros(0, int), None, _ROUNDS
        guessed: set[Pair] = set()
        while True:
            tree = self._tree()
            self.links, before, members = tree.links, members, self._main_piece(tree)
            index = dict(zip(members.tolist(), range(len(members)), strict=True))
            own = {pair: ties for pair, ties in self.links.items() if pair[0] in index}
            is_new = poses is None or not np.array_equal(before, members)
            if poses is None or is_new:
                poses = self._start(tree, members)
            adjustment, is_final = None, True
            if own:
                adjustment = Adjustment(
                    poses, {(index[i], index[j]): x for (i, j), x in own.items()}
                )
                reach = is_new * max(self.state.recipe.shape) / 4
                poses = adjustment.solve(self.state.monitor.tick, reach=reach)
                if not isinstance(poses, Matrices):
                    poses = adjustment.poses = survey.on_gps(poses, self._fixes[members])
                misfits = adjustment.misfits()
                for pair, misfit in zip(own, misfits, strict=True):
                    if misfit > max(
                        _FALSE * np.median(misfits), max(self.state.recipe.shape) / 100
                    ):
                        del self.links[pair]
                        is_final = False
            if rounds:
                starts = self._predicted(members, poses, guessed)
                guessed |= starts.keys()
                is_final &= not self._measure(starts, share / _ROUNDS)
                rounds -= 1
            if is_final:
                return members, poses, adjustment

    def by_stage(self, members: np.ndarray, poses: Poses) -> np.ndarray:
        """Every keyframe's matrix: as placed, else where the stage puts a tile, else NaN.

        The placed tiles tell how the stage's axes lie in the picture.
        """
        matrices = np.full((len(self.keys), 3, 3), np.nan)
        known = np.isfinite(self.places[members]).all(axis=1)
        if pair_model(self.state.recipe) == "translation" and known.sum() > 1:
            places = self.places - self.places[members[known]].mean(axis=0)
            places = np.column_stack([places / (np.nanstd(places) or 1), np.ones(len(places))])
            axes, _, rank, _ = np.linalg.lstsq(
                places[members[known]], poses.matrices[known, :2, 2], rcond=0.02
            )
            if rank == np.linalg.matrix_rank(np.nan_to_num(places), rtol=0.02):
                matrices[:] = np.eye(3)
                matrices[:, :2, 2] = places @ axes
        matrices[members] = poses.matrices
        return matrices

    @property
    def _keypoints(self) -> list:
        return [self.looks[t].keypoints for t in self.keys]

    @property
    def _fixes(self) -> np.ndarray:
        has_gps = self.state.frames.stack._epsg is not None
        return self.places if has_gps else np.full_like(self.places, np.nan)

    def _measure(self, starts: dict[Pair, np.ndarray | None], share: float) -> bool:
        """Whether any of the pairs became a link."""
        state, count = self.state, len(self.links)
        monitor = state.monitor.part(share, len(starts))
        measured = measure_links(
            starts, self.keys.tolist(), self._keypoints, state.frames, state.recipe, monitor
        )
        self.tried |= starts.keys()
        for pair, link in measured.items():
            if isinstance(link, Ties):
                self.links[pair] = link
            elif link == status.AMBIGUOUS:
                self.ambiguous.update(pair)
        return len(self.links) > count

    def _tree(self) -> Tree:
        recipe = self.state.recipe
        upright = pair_model(recipe) == "translation"
        return consistent(self.links, len(self.keys), max(recipe.shape), upright=upright)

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
                maps.distance(ties.matrix, np.eye(3), self.state.recipe.shape) > 1
            )
        return np.flatnonzero(tree.pieces == np.argmax(views + frames / (frames.max() + 1)))

    def _start(self, tree: Tree, members: np.ndarray) -> Poses:
        turns, shifts, recipe = tree.turns[members], tree.shifts[members], self.state.recipe
        if self.state.settings.model == "survey":
            return survey.first_cameras(turns, shifts, self.state)
        if recipe.settings.model == "rigid":
            turns = turns / np.abs(turns)
        matrices = np.tile(np.eye(3), (len(members), 1, 1))
        matrices[:, 0], matrices[:, 1] = (
            np.column_stack([part(turns), part(1j * turns), part(shifts)])
            for part in (np.real, np.imag)
        )
        return Matrices(matrices, recipe.settings.model, recipe.shape, recipe.aspect)

    def _predicted(
        self, members: np.ndarray, poses: Poses, guessed: set[Pair]
    ) -> dict[Pair, np.ndarray | None]:
        """Starts for the overlaps that the poses show, and that no link holds yet."""
        matrices, shape = self.by_stage(members, poses), self.state.recipe.shape
        placed = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
        pairs, shares = candidates.predicted_overlaps(matrices[placed], shape)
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
