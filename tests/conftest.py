"""Lets Qt start on any machine. pytest-xvfb has provided a display by now, if it could."""

import os
import subprocess
import sys

import pytest

# Qt aborts the process when it cannot use the display, so another process tries first.
_PROBE = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
print(QOpenGLContext().create())
"""


@pytest.fixture(scope="session")
def has_opengl():
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    if probe.returncode:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return os.environ.get("QT_QPA_PLATFORM") != "offscreen" and "True" in probe.stdout


@pytest.fixture(scope="session")
def qapp_args(has_opengl):
    """pytest-qt asks for this just before it starts Qt."""
    return ["napari-egomotion"]
