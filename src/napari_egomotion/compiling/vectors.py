"""The innermost steps of sampling: vector instructions, or loops if this numba cannot make them."""

import logging
from types import ModuleType

import numba


def _choose() -> ModuleType:
    try:
        from napari_egomotion.compiling import intrinsics

        intrinsics.check()
    except Exception:
        from napari_egomotion.compiling import scalars

        logging.getLogger(__name__).warning(
            "napari-egomotion cannot use vector instructions with numba %s, so it is slower. "
            "Results differ only by rounding. "
            "Update napari-egomotion, or install an earlier numba.",
            numba.__version__,
        )
        return scalars
    return intrinsics


_steps = _choose()
copy, mix, mix_rows = _steps.copy, _steps.mix, _steps.mix_rows
LANES, load, store, ramp = _steps.LANES, _steps.load, _steps.store, _steps.ramp
fold, if_at_most = _steps.fold, _steps.if_at_most
