"""Find how the camera or the stage moved through an image stack, and undo it."""

import sys
from typing import TYPE_CHECKING, Any

from napari_egomotion.files.opening import open_stack
from napari_egomotion.files.saving import save
from napari_egomotion.geometry import validity
from napari_egomotion.geometry.camera import CameraMotion
from napari_egomotion.motion.motion import Motion
from napari_egomotion.render.augment import augment
from napari_egomotion.render.correction import Correction, correction
from napari_egomotion.render.mosaic.mosaic import Mosaic, mosaic
from napari_egomotion.render.report.report import report
from napari_egomotion.render.stabilize import stabilize
from napari_egomotion.sequence.estimate import estimate
from napari_egomotion.solver.pair import Pair, estimate_pair
from napari_egomotion.solver.status import MotionWarning
from napari_egomotion.stacks.stack import Stack

if TYPE_CHECKING:
    from napari_egomotion.plugin.show import show

if "napari" in sys.modules:
    # In napari's console a lazy result can become a layer without passing through the plugin.
    from napari_egomotion.plugin import save_guard

    save_guard.guard_saves()

__all__ = [
    "CameraMotion",
    "Correction",
    "Mosaic",
    "Motion",
    "MotionWarning",
    "Pair",
    "Stack",
    "augment",
    "correction",
    "estimate",
    "estimate_pair",
    "mosaic",
    "open_stack",
    "report",
    "save",
    "show",
    "stabilize",
    "validity",
]


def __getattr__(name: str) -> Any:
    # napari and Qt are loaded only for those who ask for them.
    if name == "show":
        from napari_egomotion.plugin.show import show

        return show
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    # Completion offers `show`, and none of the private subpackages.
    return __all__
