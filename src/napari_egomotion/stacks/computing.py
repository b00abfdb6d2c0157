"""Computing a lazy array on any thread."""

import threading
from typing import Any

import dask.array as da
import numpy as np


def thread_options() -> dict[str, Any]:
    """For `dask.compute`. dask's callbacks are the process's, and napari registers its cache there
    while it slices. Another thread that took it would corrupt it, so only the main one gets them.
    """
    return {} if threading.current_thread() is threading.main_thread() else {"callbacks": []}


def computed(array: Any, **options: Any) -> np.ndarray:
    if isinstance(array, da.Array):
        array = array.compute(**thread_options(), **options)
    return np.asarray(array)
