"""All that it takes to repeat a run, on the same film or on others."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from napari_egomotion.motion.settings import ANY_ORDER, Settings
from napari_egomotion.render.augment import augment
from napari_egomotion.render.mosaic.mosaic import mosaic
from napari_egomotion.render.project import project
from napari_egomotion.render.stabilize import stabilize

RENDERERS: dict[str, Callable[..., Any]] = {
    "stabilize": stabilize,
    "mosaic": mosaic,
    "augment": augment,
    "project": project,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class RunSettings:
    """The options of `estimate`, and those of the function that then makes the picture."""

    estimate: Settings = field(default_factory=Settings)
    #: True where to look, in a frame's size.
    mask: np.ndarray | None = None
    #: A key of `RENDERERS`, or None for a run that only measures.
    render: str | None = None
    #: The keyword arguments of that function. A poster is given by its path.
    options: Mapping[str, Any] = field(default_factory=dict)
    axes: str | None = None

    # The rest belongs to one film, so neither a settings file nor a batch takes it.
    #: The film's file or folder, or the files of its frames. None unless the layer holds just that.
    path: Path | tuple[Path, ...] | None = None
    position: int | str | None = None
    #: The name of the layer, for a film that has no path.
    layer: str | None = None
    #: Where the motion was loaded from, if it was not estimated.
    motion_file: Path | None = None
    #: A sentence on what these settings cannot repeat, such as edits of the motion.
    caveat: str = ""

    def changed_estimate(self) -> dict[str, Any]:
        """The options of `estimate` that differ from its defaults."""
        values = ((option, getattr(self.estimate, option.name)) for option in fields(Settings))
        changed = {option.name: value for option, value in values if value != option.default}
        if self.estimate.model in ANY_ORDER:
            del changed["against"]  # It is implied.
        return changed

    def changed_options(self) -> dict[str, Any]:
        """The render function's options that differ from its defaults, as plain values."""
        defaults = render_defaults(self.render) if self.render else {}
        given = {name: _plain(name, value) for name, value in self.options.items()}
        return {name: x for name, x in given.items() if name not in defaults or x != defaults[name]}

    def geometry(self) -> dict[str, Any]:
        """Those of the changed options that `correction` and `report` take too."""
        options = self.changed_options() if self.render == "stabilize" else {}
        return {name: options[name] for name in ("smooth", "border", "max_crop") if name in options}

    def describe(self) -> str:
        """Such as "model rigid; stabilize, border crop"."""
        measuring = {"model": self.estimate.model, **self.changed_estimate()}
        parts = [[*_phrases(measuring), *["with a mask"] * (self.mask is not None)]]
        if self.render:
            parts.append([self.render, *_phrases(self.changed_options())])
        return "; ".join(", ".join(part) for part in parts)


def render_defaults(render: str) -> dict[str, Any]:
    """Each option of a render function, with its default or `inspect.Parameter.empty`."""
    parameters = inspect.signature(RENDERERS[render]).parameters
    others = ("stack", "motion", "axes", "progress")
    return {name: x.default for name, x in parameters.items() if name not in others}


def _plain(name: str, value: Any) -> Any:
    if name == "poster" and not isinstance(value, str | Path):
        raise ValueError("This poster has no file to refer to. Save it, and open that file.")
    if name == "channels" and not isinstance(value, str | Path | None):
        raise ValueError("This calibration has no file to refer to. Save it, and give that file.")
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray | np.generic | tuple | list | range):
        return np.asarray(value).tolist()
    return value


def _phrases(options: Mapping[str, Any]) -> list[str]:
    return [
        f"{name.replace('_', ' ')} {'as chosen' if isinstance(value, list) else value}"
        for name, value in options.items()
    ]
