"""Other processes that fill the kernels' cache, so that this one finds them compiled.

numba compiles one function at a time and holds the interpreter's lock, so a thread would not help.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

STARTED: set[str] = set()


def compile_ahead(job: str, *kernels: Any) -> None:
    """Start a job of `runs/warm_up.py`, once, if a cache could hold these kernels and does not."""
    from dask.system import CPU_COUNT

    # In an application that embeds Python, `sys.executable` is that application.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if job in STARTED or CPU_COUNT < 2 or not is_python:
        return
    if not any(getattr(kernel, "is_uncached", bool)() for kernel in kernels):
        return
    STARTED.add(job)
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "napari_egomotion.runs.warm_up", job],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # The system closes this pipe however this process ends, and the other then ends too.
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        atexit.register(_end, process)


def _end(process: subprocess.Popen[bytes]) -> None:
    """Each kernel is saved as soon as it is done, so little is lost."""
    process.kill()
    process.communicate()
