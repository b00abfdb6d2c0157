"""numba's options, for every kernel. Importing this loads numba."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `numba.njit`, for cached kernels that release the GIL."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        try:
            from napari_egomotion.compiling.kernel_cache import attach

            attach(kernel, function, _report_no_cache)
        except Exception:
            # numba's internals have changed. No cache is slow, but its own can run stale code.
            _report_no_cache()
        return kernel

    return decorate


@cache
def _report_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "napari-egomotion cannot cache its compiled code with numba %s, so each start is slow. "
        "Results are the same. Update napari-egomotion, or install an earlier numba.",
        numba.__version__,
    )


class _Compilations:
    """Counts the compilations under way. Loading from the cache is none."""

    running = 0

    def on_start(self, _: object) -> None:
        self.running += 1

    def on_end(self, _: object) -> None:
        self.running = max(self.running - 1, 0)


compilations = _Compilations()
# Without numba's events the count stays 0, and the widgets do not say that they are compiling.
with suppress(Exception):
    from numba.core import event

    class _Listener(event.Listener):
        on_start, on_end = compilations.on_start, compilations.on_end

    event.register("numba:compile", _Listener())
