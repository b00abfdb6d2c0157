"""The stage for tile scans: overlaps are sought where the plan has them, and the plan is a prior.

The good links tell how the microscope's stage is turned, scaled and mirrored against the camera,
and how well it repeats. In the pose graph, every tile hangs from the place that this model gives.
"""

from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_egomotion.geometry.volume_models import VolumeModel, flat, shift
from napari_egomotion.sequence.frames import Frames
from napari_egomotion.sequence.graph.pose_graph import Edge, Node, PoseGraph
from napari_egomotion.sequence.overlaps.candidates import Pair, best_of_each, by_place
from napari_egomotion.sequence.overlaps.placing import place_all
from napari_egomotion.sequence.state import State
from napari_egomotion.sequence.tiles.plan import Plan, plan_of
from napari_egomotion.sequence.tiles.strips import Strips
from napari_egomotion.solver import status
from napari_egomotion.solver.tile_pair import Link
from napari_egomotion.solver.volumes.volume import MIN_SLICES
from napari_egomotion.stacks.stack import axis_sizes

#: Shares of a tile's side: how far a plan may be off, and how far two links of one stage differ.
_OFF, _ALIKE = 0.2, 0.04
#: So many pairs are searched widely, to learn from.
_SAMPLE = 40
#: Pairs that share less than this are corners. Tiles this far apart may still overlap.
_LEAST_OVERLAP, _GAP = 0.025, 0.02
#: So are those that share less than this part of what both tiles share with others.
_SLIVER = 0.2
#: In the stage's standard errors: how far the other pairs are searched, and a link may lie off.
_REACH = 5.0
#: A link that correlates this well is believed even so, as when the stage has slipped.
_SURE = 0.8
#: In pixels: no stage is taken to repeat better, however alike a few links are.
_BEST_STAGE = 0.7
#: Without a plan, all pairs of up to so many z-stacks are searched.
_FEW = 16


class _Stage(NamedTuple):
    #: (2, 2): a row of the plan's lateral places, times this, is in pixels.
    linear: np.ndarray
    #: (3,): the standard error of one step, along z, rows and columns.
    scatter: np.ndarray

    def places(self, plan: Plan) -> np.ndarray:
        return np.column_stack([plan.places[:, 0], plan.places[:, 1:] @ self.linear])


class _Scan:
    def __init__(self, state: State) -> None:
        stack, settings = state.frames.stack, state.settings
        has_slices = settings.axial and axis_sizes(stack).get("Z", 1) >= MIN_SLICES
        self.frames, self._monitor = (
            Frames(stack, settings.channel, has_slices=has_slices),
            state.monitor,
        )
        self.sides = np.array([self.frames.slices, *self.frames.shape], float)
        self.wide = self.sides * (0.5 * has_slices, _OFF, _OFF)
        self._strips = Strips(self.frames, state.mask, state.monitor)

    def links(
        self, pairs: list[Pair], places: np.ndarray, radius: np.ndarray, share: float
    ) -> dict[Pair, Link]:
        shifts = {(i, j): places[j] - places[i] for i, j in pairs}
        return self._strips.measure(
            self.frames, shifts, radius, self._monitor.part(share, len(pairs))
        )

    def anywhere(self, pairs: list[Pair]) -> dict[Pair, Link]:
        """What matches in place is the sensor's."""
        radius = np.array([self.wide[0], *self.sides[1:]])
        links = self.links(pairs, np.zeros((len(self.frames), 3)), radius, 0.1)
        return {pair: x for pair, x in links.items() if np.abs(x.shift[1:]).max() > 2}

    def pairs(self, places: np.ndarray) -> list[Pair]:
        """Those that overlap, in bands of a few tiles, so that a task reads few."""
        units = places[:, 1:] / self.sides[1:]
        near = KDTree(units).query_pairs(1 + _GAP, p=np.inf, output_type="ndarray")
        shares = (1 + 2 * _GAP - np.abs(units[near[:, 0]] - units[near[:, 1]])).prod(axis=1)
        best = np.zeros(len(units))
        np.maximum.at(best, near, shares[:, None])
        # A sliver adds little to tiles that overlap widely, and may not be there at all.
        is_worth = shares > np.maximum(_LEAST_OVERLAP, _SLIVER * best[near].min(axis=1))
        chosen = best_of_each(near[is_worth], shares[is_worth])
        return sorted(chosen, key=lambda x: (units[x[0], 0] // 4, units[x[0], 1], x))


def place_tiles(state: State) -> State:
    """Without a plan, tiles are found as photographs are, and only Z is left to measure."""
    stack, settings = state.frames.stack, state.settings
    plan = plan_of(stack, settings.layout) if settings.model == "translation" else None
    has_slices = settings.axial and axis_sizes(stack).get("Z", 1) >= MIN_SLICES
    if plan is None and not (has_slices and settings.model == "translation"):
        return place_all(state)
    scan = _Scan(state)
    if plan is None:
        return _without_plan(state, scan)
    stage, links = _learnt(scan, plan)
    if not links and not plan.is_upright:
        found = place_all(state)
        if found.motion.usable.any() or not plan.is_scaled:
            return found
    places = stage.places(plan)
    pairs, radius = scan.pairs(places), np.minimum(_REACH * stage.scatter + 1, scan.wide)
    radius[0] = scan.wide[0]
    links |= scan.links([x for x in pairs if x not in links], places, radius, 0.7)
    stage, links = _fitted(plan, links, scan.sides, stage.linear)
    state = _solved(state, scan, stage.places(plan), stage.scatter, links)
    if (alone := state.motion.status.count(status.BY_STAGE)) > len(stack) / 2:
        cause = (
            "Its axes may be mirrored against the camera's"
            if not (links or plan.is_upright)
            else "Check it, the overlap and the channel"
        )
        return state.remark(
            f"No overlap could be matched for {alone} of {len(stack)} tiles, which lie where "
            f"{plan.source} puts them. {cause}."
        )
    return state


def _learnt(scan: _Scan, plan: Plan) -> tuple[_Stage, dict[Pair, Link]]:
    """From a sample of the pairs, under whichever first guess leads to the most links."""
    found = []
    for linear in [np.eye(2)] if plan.is_upright else _guesses(scan, plan):
        places = _Stage(linear, scan.wide).places(plan)
        pairs = _spread(scan.pairs(places))
        found.append(_fitted(plan, scan.links(pairs, places, scan.wide, 0.05), scan.sides, linear))
        if len(found[-1][1]) > 0.75 * len(pairs):
            break
    return max(found, key=lambda x: len(x[1]))


def _guesses(scan: _Scan, plan: Plan) -> list[np.ndarray]:
    """The similarity that most links between neighbours agree on, and its mirror image."""
    places = plan.places[:, 1:] @ [1, 1j]
    near = np.array(
        [x for x in by_place(plan.places[:, 1:]) if places[x[0]] != places[x[1]]]
    ).reshape(-1, 2)
    lengths = np.abs(np.diff(places[near], axis=1))[:, 0]
    # Not the diagonals.
    pairs = sorted(map(tuple, near[lengths < 1.4 * np.quantile(lengths, 0.25)].tolist()))
    links = scan.anywhere(_spread(pairs))
    steps, seen = (
        np.array(x, complex)
        for x in (
            [places[j] - places[i] for i, j in links],
            [x.shift[1:] @ [1, 1j] for x in links.values()],
        )
    )
    votes = []
    for mirror, own in ((1, steps), (-1, steps.conj())) if links else ():
        turns = seen / own
        agree = np.abs(turns[:, None] * own - seen) < _ALIKE * scan.sides.max()
        support = agree.sum(axis=1) + plan.is_scaled * (np.abs(np.log(np.abs(turns))) < _OFF)
        turn = turns[agree[support.argmax()]].mean()
        votes.append(
            (
                support.max(),
                np.array([[turn.real, turn.imag], [-mirror * turn.imag, mirror * turn.real]]),
            )
        )
    if guesses := [linear for support, linear in sorted(votes, key=lambda x: -x[0]) if support > 1]:
        return guesses
    flips = [np.diag(x) for x in product((1.0, -1.0), repeat=2)]
    return [*flips, *(x[::-1] for x in flips)] if plan.is_scaled else flips[:1]


def _spread(pairs: list[Pair]) -> list[Pair]:
    chosen = np.random.default_rng(0).permutation(len(pairs))[:_SAMPLE]
    return [pairs[k] for k in np.sort(chosen)]


def _fitted(
    plan: Plan, links: dict[Pair, Link], sides: np.ndarray, linear: np.ndarray
) -> tuple[_Stage, dict[Pair, Link]]:
    """The stage's model by robust regression, and the links that it does not contradict."""
    unknown = sides * _ALIKE
    if not links:
        return _Stage(linear, unknown), links
    steps = np.array([plan.places[j] - plan.places[i] for i, j in links])
    seen = np.array([x.shift for x in links.values()])
    design, weights = steps[:, 1:] @ linear, np.ones(len(links))
    # What the links leave open, as in a single row, stays as it was guessed.
    ridge, change = np.eye(2) * 1e-3 * sides.max() ** 2, np.zeros((2, 2))
    for _ in range(10):
        weighted = design.T * weights
        change = np.linalg.solve(weighted @ design + ridge, weighted @ (seen[:, 1:] - design))
        gaps = seen - np.column_stack([steps[:, 0], design + design @ change])
        # Few links fit any model, so the scatter starts from what a poor stage has.
        trust = max(len(links) - 3, 0) / len(links)
        scatter = (
            np.hypot(1.48 * np.median(np.abs(gaps), axis=0), _BEST_STAGE) if trust else unknown
        )
        scatter = scatter * (1 + 3 / len(links))
        lengths = np.hypot(*(gaps / scatter).T[1:])
        weights = 1 / (1 + (lengths / 2) ** 2) ** 2
    kept = {
        pair: x
        for (pair, x), length in zip(links.items(), lengths, strict=True)
        if length < _REACH or x.ncc > _SURE
    }
    return _Stage(linear + linear @ change, scatter), kept


def _without_plan(state: State, scan: _Scan) -> State:
    count = len(scan.frames)
    if count <= _FEW:
        links, places = scan.anywhere(list(combinations(range(count), 2))), np.zeros((count, 3))
    else:
        state = place_all(state)
        places = (
            np.pad(-state.motion.matrices[:, 1::-1, 2], [(0, 0), (1, 0)]) * 2**state.frames.halvings
        )
        pairs = [x for x in scan.pairs(places) if state.motion.usable[list(x)].all()]
        links = scan.links(pairs, places, np.array([scan.wide[0], 3, 3]), 0.1)
    return _solved(state, scan, places, None, links)


def _solved(
    state: State,
    scan: _Scan,
    places: np.ndarray,
    scatter: np.ndarray | None,
    links: dict[Pair, Link],
) -> State:
    """Node 0 is the stage. With no `scatter` it says nothing, and one piece is placed."""
    count, stack = len(places), state.frames.stack
    prior = np.diag((10 * scan.sides if scatter is None else scatter)[::-1] ** 2 / 2)
    model = VolumeModel("translation", (1, 1, 1), np.ones(3))
    to_model = model.log(shift(np.eye(3)))

    def edge(i: int, j: int, step: np.ndarray, covariance: np.ndarray) -> Edge:
        return Edge.drawn(i + 1, j + 1, shift(-step[::-1]), to_model.T @ covariance @ to_model)

    graph = PoseGraph(
        [Node(status.OK), *(Node(status.OK, edge(-1, t, x, prior)) for t, x in enumerate(places))],
        model,
    )
    held = graph.solve(
        [edge(*pair, x.shift, x.covariance[::-1, ::-1]) for pair, x in links.items()]
    )
    ends = np.array([x[:2] for x in held], int).reshape(-1, 2) - 1
    pieces = connected_components(
        sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (count, count)), directed=False
    )[1]
    is_linked, main = np.isin(range(count), ends), np.bincount(pieces).argmax()
    is_placed = is_linked & (pieces == main) if scatter is None else np.ones(count, bool)
    reference = state.settings.reference
    reference = int((pieces == main).argmax()) if reference is None else reference
    steps, samples = graph.between(np.full(count, reference + 1), np.arange(count) + 1)
    variances = np.einsum("nsk,akl,nsl->an", samples, model.axial_metrics, samples)
    ncc = np.array([links[i, j].ncc for i, j in ends.tolist()]).repeat(2)
    ncc = np.bincount(ends.ravel(), ncc, count) / np.where(
        is_linked, np.bincount(ends.ravel(), minlength=count), np.nan
    )
    matrices, z_shifts = flat(steps)
    matrices[reference] = np.eye(3)
    motion = replace(
        state.motion,
        matrices=matrices,
        frame_shape=stack.frame_shape,
        status=tuple(
            np.where(is_placed, np.where(is_linked, status.OK, status.BY_STAGE), status.NO_MATCH)
        ),
        reference=reference,
        uncertainty=np.where(is_placed, np.sqrt(variances[:2].sum(axis=0)), np.nan),
        residual=np.sqrt(1 - ncc.clip(0, 1) ** 2),
    )
    if scan.frames.slices > 1:
        errors = np.where(is_placed, np.sqrt(variances[2]), np.inf)
        motion = replace(motion, z_shifts=z_shifts, z_uncertainty=errors, z_step=stack.z_step)
    return replace(state, frames=scan.frames, motion=motion, advice="")
