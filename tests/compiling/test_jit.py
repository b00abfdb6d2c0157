"""The kernels' cache, in a small copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from napari_egomotion.compiling import jit, kernel_cache

KERNEL = """
from napari_egomotion.compiling.jit import compiler
from napari_egomotion.constants import STEP

@compiler()
def advance(x):
    return x + STEP
"""
NO_EVENT = """
from numba.core import event

def register(kind, listener, register=event.register):
    assert kind != "numba:compile"
    register(kind, listener)

event.register = register
"""
USE = """
from napari_egomotion.kernel import advance
print(advance(1), len(advance.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "napari_egomotion"
    (package / "compiling").mkdir(parents=True)
    for module in (jit, kernel_cache):
        shutil.copy(module.__file__, package / "compiling")
    (package / "__init__.py").touch()
    (package / "kernel.py").write_text(KERNEL)
    (package / "constants.py").write_text("STEP = 1")
    return package


def use(package, **variables):
    """The kernel's result in a new process, and whether it came from the cache."""
    environment = os.environ | {"NUMBA_CACHE_DIR": ""} | {k: str(v) for k, v in variables.items()}
    command = [sys.executable, "-B", "-c", USE]
    printed = subprocess.check_output(command, cwd=package.parent, env=environment)
    return tuple(map(int, printed.split()))


def test_a_change_in_another_file_compiles_again(package):
    assert use(package) == (2, 0)
    assert use(package) == (2, 1)
    (package / "constants.py").write_text("STEP = 5")
    assert use(package) == (6, 0)
    assert len(list(package.rglob("*.nbc"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="There is no temporary cache on Windows.")
def test_a_read_only_install_caches_only_in_private(package, tmp_path):
    # A file in a folder's place stops even the superuser.
    blocked = package / "__pycache__"
    blocked.touch()
    places = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "TMPDIR": tmp_path}
    private = tmp_path / f"napari-egomotion-{os.getuid()}"
    assert use(package, **places) == (2, 0)
    assert len(list(private.rglob("*.nbc"))) == 1
    assert private.stat().st_mode & 0o777 == 0o700
    private.chmod(0o777)
    assert use(package, **places) == (2, 0)


@pytest.mark.parametrize(
    "change",
    [
        "del caching.InTreeCacheLocator",
        "del caching.Cache.cache_path",
        "caching.Cache.load_overload = caching.Cache.save_overload = None",
    ],
)
def test_kernels_run_uncached_on_a_numba_with_other_internals(package, change, capfd):
    (package / "__init__.py").write_text(f"from numba.core import caching\n{change}")
    assert use(package) == (2, 0)
    assert not list(package.rglob("*.nbc"))
    assert capfd.readouterr().err.count("cannot cache") == 1


def test_kernels_run_on_a_numba_without_events(package):
    (package / "__init__.py").write_text(NO_EVENT)
    assert use(package) == (2, 0)
