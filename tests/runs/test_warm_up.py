import subprocess
from types import SimpleNamespace

import pytest
from scenes import as_bytes, picture, views, wander

import napari_egomotion as ego
from napari_egomotion.compiling import ahead
from napari_egomotion.runs import warm_up
from napari_egomotion.solver.engines import compiled


def test_the_warm_up_compiles_what_an_estimate_needs_and_nothing_twice():
    warm_up.everything()
    ego.estimate(as_bytes(views(picture(), wander(6, (96, 96), 1), (96, 96))), against="template")
    for name in ("moments", "sample", "track_patches", "vote", "newton", "fit_level", "evidence"):
        assert len(getattr(compiled, name).signatures) == 1, name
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
