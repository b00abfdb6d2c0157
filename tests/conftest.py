"""Shares the tests between cores, and lets Qt start on any machine."""

import os
import subprocess
import sys

import pytest
from dask.system import CPU_COUNT

from napari_egomotion.compiling import ahead

# Each worker loads napari, and may have to compile kernels: more of them gain little.
_MOST_WORKERS = 4
# Two workers start at the top and near the middle. So one compiles the renderers while the other
# compiles the solver, and each later finds the other's kernels in the cache.
_ORDER = [
    "render",
    "files",
    "stacks",
    "motion",
    "compiling",
    "geometry",
    "solver",
    "sequence",
    "plugin",
]

# Qt aborts the process when it cannot use the display, so another process tries first.
_PROBE = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
print(QOpenGLContext().create())
"""


def pytest_xdist_auto_num_workers(config):
    """Tests that are picked by path or by name run in this process, unless `-n` says otherwise."""
    if config.option.file_or_dir or config.option.keyword or CPU_COUNT == 1:
        return 0
    return min(CPU_COUNT, _MOST_WORKERS)


def pytest_configure(config):
    if config.option.numprocesses:
        # The workers inherit these, and have a core each.
        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(_ORDER)}
    items.sort(key=lambda item: places.get(item.nodeid.split("/")[1], len(places)))


@pytest.fixture(scope="session", autouse=True)
def no_compiling_ahead():
    """The workers have a core each, and compile for each other."""
    ahead.STARTED.update(["later_steps", "everything"])


@pytest.fixture(scope="session")
def has_opengl():
    """pytest-xvfb has provided a display by now, if it could."""
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return os.environ.get("QT_QPA_PLATFORM") != "offscreen" and "True" in probe.stdout


@pytest.fixture(scope="session")
def qapp_args(has_opengl):
    """pytest-qt asks for this just before it starts Qt."""
    return ["napari-egomotion"]
