import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from napari_egomotion.sequence.tasks.memory import BUDGET, reserved

IDLE = SimpleNamespace(tick=lambda: None)


def test_a_task_waits_until_another_leaves_it_room():
    has_waited, order = threading.Event(), []

    def second():
        with reserved(BUDGET // 2 + 1, SimpleNamespace(tick=has_waited.set)):
            order.append("second")

    with ThreadPoolExecutor(1) as pool, reserved(BUDGET // 2, IDLE):
        pool.submit(second)
        assert has_waited.wait(30)
        order.append("first")
    assert order == ["first", "second"]


def test_a_task_beyond_the_budget_runs_alone_and_one_that_waits_can_be_cancelled():
    def cancel():
        raise KeyboardInterrupt

    with reserved(2 * BUDGET, IDLE), pytest.raises(KeyboardInterrupt):
        reserved(1, SimpleNamespace(tick=cancel)).__enter__()
