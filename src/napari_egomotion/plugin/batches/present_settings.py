"""Choosing whose settings to take: a finished run's, an open widget's, or a file's."""

from collections.abc import Callable
from typing import Any

from napari.components import ViewerModel

from napari_egomotion.plugin.batches.settings_menu import SettingsMenu
from napari_egomotion.plugin.fields.form import combo_box
from napari_egomotion.plugin.job import explain
from napari_egomotion.plugin.message import Message, tooltip
from napari_egomotion.runs.run_settings import RunSettings

_LOADED, _DEFAULTS = "the loaded file", "the defaults"


class PresentSettings:
    """A list of the sources, and a `summary` of the chosen one. The newest is chosen by itself."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._loaded: RunSettings | None = None
        self._newest = ""
        self.field = combo_box(
            label="Settings of",
            choices=lambda _: list(self._sources()),
            tooltip=tooltip("Try one film first. The settings of its result then appear here."),
        )
        self.summary = Message()
        self.field.changed.connect(self._describe)
        self.refresh()

    def chosen(self) -> RunSettings:
        self.refresh()
        return self._sources()[self.field.value]()

    def put(self, run: RunSettings) -> None:
        self._loaded, self._newest = run, ""
        self.refresh()

    def refresh(self) -> None:
        self.field.reset_choices()
        if (newest := next(iter(self._sources()))) != self._newest:
            self._newest = self.field.value = newest
        self._describe()

    def _sources(self) -> dict[str, Callable[[], RunSettings]]:
        runs = {_LOADED: self._loaded} | {
            f"layer {layer.name}": layer.metadata.get("run")
            for layer in reversed(self._viewer.layers)
        }
        found = {name: _constant(x) for name, x in runs.items() if isinstance(x, RunSettings)}
        window: Any = getattr(self._viewer, "window", None)
        for name, widget in ({} if window is None else window.dock_widgets).items():
            for menu in getattr(widget, "native", widget).findChildren(SettingsMenu):
                if menu.get != self.chosen:
                    found[f"widget {name.partition(' (')[0]}"] = menu.get
        return found | {_DEFAULTS: _constant(RunSettings(render="stabilize"))}

    def _describe(self) -> None:
        try:
            self.summary.say(self._sources()[self.field.value]().describe())
        except (ValueError, OSError) as error:
            self.summary.say(explain(error), alert=True)
        except KeyError:  # The list is being rebuilt.
            self.summary.say("")


def _constant(run: RunSettings) -> Callable[[], RunSettings]:
    return lambda: run
