import os
import subprocess
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest
from scenes import as_bytes, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.compiling import ahead
from napari_egomotion.runs import warm_up
from napari_egomotion.solver.engines import compiled


def test_the_warm_up_compiles_what_an_estimate_needs_and_nothing_twice():
    warm_up.everything()
    ego.estimate(as_bytes(views(picture(), wander(6, (96, 96), 1), (96, 96))), against="template")
    for name in ("moments", "vote", "newton", "fit_level", "evidence"):
        assert len(getattr(compiled, name).signatures) == 1, name
    assert len(compiled.sample.signatures) <= 1 >= len(compiled.track_patches.signatures)
    assert not compiled.fit_level.is_uncached()


@pytest.mark.parametrize(("is_uncached", "count"), [(True, 1), (False, 0)])
def test_one_process_starts_if_the_cache_is_cold(monkeypatch, is_uncached, count):
    started = []
    monkeypatch.setattr(ahead, "STARTED", set())
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    monkeypatch.setattr(ahead.atexit, "register", lambda _, process: started.append(process))
    for _ in range(2):
        ahead.compile_ahead("later_steps", SimpleNamespace(is_uncached=lambda: is_uncached))
    assert list(map(subprocess.Popen.wait, started)) == [0] * count
    for process in started:
        process.stdin.close()


def test_the_process_ends_with_a_parent_that_is_killed(tmp_path):
    program = (
        "import types, time, psutil, dask.system; dask.system.CPU_COUNT = 2;"
        "from napari_egomotion.compiling.ahead import compile_ahead;"
        "compile_ahead('everything', types.SimpleNamespace(is_uncached=lambda: True));"
        "print(psutil.Process().children()[0].pid, flush=True); time.sleep(100)"
    )
    # With an empty cache it has most of a minute's work.
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, env=cold) as one:
        child = psutil.Process(int(one.stdout.readline()))
        one.kill()
    with suppress(psutil.NoSuchProcess):
        while child.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    assert not list(tmp_path.rglob("*fit_level*"))
