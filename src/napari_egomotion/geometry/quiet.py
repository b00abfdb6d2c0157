"""Silence for library calls that warn of an outcome which the caller checks anyway."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The warning filters are shared by all threads, so only one may change them at a time.
_LOCK = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    with _LOCK, warnings.catch_warnings(action="ignore"):
        yield
