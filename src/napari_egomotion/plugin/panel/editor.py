"""Applies a user's edits of a motion in the background, one after the other, and undoes them."""

from collections import deque
from collections.abc import Callable
from functools import partial
from operator import is_not
from typing import NamedTuple
from weakref import WeakKeyDictionary

from napari.components import ViewerModel
from napari.layers import Layer
from qtpy.QtCore import QObject, Signal

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Background, Progress
from napari_egomotion.plugin.layers.following import (
    REMAKERS,
    Handover,
    is_out_of_date,
    mark_current,
    present_motion,
)
from napari_egomotion.solver.status import SET

Edit = Callable[[Motion], Motion]
#: What to say of an edit, given the motion before and after.
Describe = Callable[[Motion, Motion], str]

_MOST_UNDOS = 100
#: Changes as (before, after), the latest last.
_Trail = deque[tuple[Motion, Motion]]
#: What can be undone and redone. It is the viewer's, so it outlasts a closed dock.
_TRAILS: WeakKeyDictionary[ViewerModel, tuple[_Trail, _Trail]] = WeakKeyDictionary()


class _Order(NamedTuple):
    """An edit, or else a step back along a trail."""

    motion: Motion
    edit: Edit | None = None
    describe: Describe | None = None
    trail: _Trail | None = None


def _last_to(motion: Motion, trail: _Trail) -> int | None:
    return next((n for n in reversed(range(len(trail))) if trail[n][1] is motion), None)


def _differs(data: object, earlier: object) -> bool:
    if isinstance(data, list) and isinstance(earlier, list):
        return len(data) != len(earlier) or any(map(is_not, data, earlier))
    return data is not earlier


class Editor(QObject):
    """An edit that a stabilized layer cannot follow is refused, and then changes nothing."""

    #: With a remark on what else the edit did or left.
    edited = Signal(str)
    refused = Signal(str)

    def __init__(self, viewer: ViewerModel, parent: QObject) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._waiting: deque[_Order] = deque()
        self._done, self._undone = _TRAILS.setdefault(
            viewer, (deque(maxlen=_MOST_UNDOS), deque(maxlen=_MOST_UNDOS))
        )
        self._work = Background(self)
        self._work.failed.connect(self._refuse)
        self.remaking = Background(self)
        self.remaking.failed.connect(self._give_up)
        #: The layers that are yet to be made again. The first is under way.
        self._behind: list[Layer] = []

    @property
    def busy(self) -> bool:
        return self._work.busy

    def submit(self, motion: Motion, edit: Edit, describe: Describe | None = None) -> None:
        self._order(_Order(motion, edit, describe))

    def undo(self, motion: Motion) -> None:
        self._order(_Order(motion, trail=self._done))

    def redo(self, motion: Motion) -> None:
        self._order(_Order(motion, trail=self._undone))

    def can_undo(self, motion: Motion) -> bool:
        return self.busy or _last_to(motion, self._done) is not None

    def can_redo(self, motion: Motion) -> bool:
        return _last_to(motion, self._undone) is not None

    def _order(self, order: _Order) -> None:
        self._waiting.append(order)
        if not self.busy:
            self._advance()

    def _advance(self) -> None:
        while self._waiting:
            order = self._waiting.popleft()
            if order.edit is not None:
                return self._start(order, order.edit)
            if order.trail and (last := _last_to(order.motion, order.trail)) is not None:
                earlier = order.trail[last][0]
                return self._start(order, lambda _: earlier)  # noqa: B023
        self._behind = [x for x in self._viewer.layers if x in REMAKERS and is_out_of_date(x)]
        return self._remake()

    def _start(self, order: _Order, edit: Edit) -> None:
        handover = Handover.of(self._viewer, order.motion)

        def work(_: Progress) -> tuple[Motion, Callable[[], list[str]]]:
            new = edit(order.motion)
            new.table()  # It is kept, for the table and the plot.
            return new, handover.prepare(new)

        self.remaking.cancel()
        self._work.start(work, lambda done: self._finish(order, *done))

    def _finish(self, order: _Order, new: Motion, finish: Callable[[], list[str]]) -> None:
        old = order.motion
        remarks = [order.describe(old, new)] if order.describe else []
        if new is not old:
            remarks += finish()
            self._record(old, new, order.trail)
        self._waiting = deque(
            x._replace(motion=new) if x.motion is old else x for x in self._waiting
        )
        if new.reference != old.reference:
            remarks.append(f"Frame {new.reference} is now the reference.")
        elif new.status[new.reference] == SET != old.status[new.reference]:
            remarks.append("The reference stays in place, so the other frames moved instead.")
        self._advance()
        self.edited.emit(" ".join(remarks))

    def _record(self, old: Motion, new: Motion, trail: _Trail | None) -> None:
        if trail is None:
            self._undone.clear()
        elif (last := _last_to(old, trail)) is not None:
            del trail[last]
        (self._undone if trail is self._done else self._done).append((old, new))

    def _refuse(self, reason: str) -> None:
        self._advance()
        self.refused.emit(f"Nothing was changed. {reason}")

    def _remake(self) -> None:
        self._behind = [layer for layer in self._behind if layer in self._viewer.layers]
        if self._behind and (motion := present_motion(self._viewer, self._behind[0])):
            remake = REMAKERS[self._behind[0]]
            self.remaking.start(lambda _: remake(motion), partial(self._put_in, motion))

    def _put_in(self, motion: Motion, put_in: Callable[[], None]) -> None:
        if (layer := self._behind.pop(0)) in self._viewer.layers:
            # A mosaic brings its outlines along.
            lagging = [(x, x.data) for x in self._viewer.layers if is_out_of_date(x)]
            put_in()
            for other, data in lagging:
                if other is layer or _differs(other.data, data):
                    mark_current(other, motion)
        self._remake()

    def _give_up(self, reason: str) -> None:
        self.refused.emit(f"{self._behind.pop(0).name} could not be made again. {reason}")
        self._remake()
