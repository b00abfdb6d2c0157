"""Find how the camera or the stage moved through an image stack, and undo it."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_egomotion.events import ON_OPENING

if TYPE_CHECKING:
    from napari_egomotion.alignment.align import align
    from napari_egomotion.alignment.alignment import Alignment
    from napari_egomotion.files.opening import open_stack
    from napari_egomotion.files.saving import save
    from napari_egomotion.geometry import validity
    from napari_egomotion.geometry.camera import CameraMotion
    from napari_egomotion.motion.grid import Grid
    from napari_egomotion.motion.motion import Motion
    from napari_egomotion.plugin.show import show
    from napari_egomotion.render.augment import augment
    from napari_egomotion.render.correction import Correction, correction
    from napari_egomotion.render.mosaic.mosaic import Mosaic, mosaic
    from napari_egomotion.render.project import project
    from napari_egomotion.render.report.report import report
    from napari_egomotion.render.stabilize import stabilize
    from napari_egomotion.sequence.estimate import estimate
    from napari_egomotion.solver.pair import Pair, estimate_pair
    from napari_egomotion.solver.status import MotionWarning
    from napari_egomotion.stacks.stack import Stack

__all__ = [
    "Alignment",
    "CameraMotion",
    "Correction",
    "Grid",
    "Mosaic",
    "Motion",
    "MotionWarning",
    "Pair",
    "Stack",
    "align",
    "augment",
    "correction",
    "estimate",
    "estimate_pair",
    "mosaic",
    "open_stack",
    "project",
    "report",
    "save",
    "show",
    "stabilize",
    "validity",
]
#: Each name is loaded when it is first used: the libraries take a second, and napari more.
_HOMES = {
    "align": "alignment.align",
    "Alignment": "alignment.alignment",
    "open_stack": "files.opening",
    "save": "files.saving",
    "CameraMotion": "geometry.camera",
    "Grid": "motion.grid",
    "Motion": "motion.motion",
    "augment": "render.augment",
    "Correction": "render.correction",
    "correction": "render.correction",
    "Mosaic": "render.mosaic.mosaic",
    "mosaic": "render.mosaic.mosaic",
    "project": "render.project",
    "report": "render.report.report",
    "stabilize": "render.stabilize",
    "estimate": "sequence.estimate",
    "Pair": "solver.pair",
    "estimate_pair": "solver.pair",
    "MotionWarning": "solver.status",
    "Stack": "stacks.stack",
    "show": "plugin.show",
}


def __getattr__(name: str) -> Any:
    if name == "validity":
        return import_module(f"{__name__}.geometry.validity")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def _guard_saves() -> None:
    """In napari's console a file's lazy pixels can become a layer without the plugin's knowing."""
    if "napari" in sys.modules:
        import_module(f"{__name__}.plugin.save_guard").guard_saves()


ON_OPENING.append(_guard_saves)


def __dir__() -> list[str]:
    # Completion offers none of the private subpackages.
    return __all__
