"""What the widgets that make a layer have in common."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import Widget
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.plugin.fields.channel_fields import channel_stacks
from napari_egomotion.plugin.fields.form import Fold, Form
from napari_egomotion.plugin.fields.picker import StackPicker
from napari_egomotion.plugin.fields.runner import Runner, Task
from napari_egomotion.plugin.fields.settings_menu import SettingsMenu
from napari_egomotion.plugin.head_start import get_ready
from napari_egomotion.plugin.layers.layers import unproxied
from napari_egomotion.plugin.results.outcome import Outcome
from napari_egomotion.plugin.saving.save_row import SaveRow
from napari_egomotion.runs.run_settings import RunSettings, render_defaults
from napari_egomotion.stacks.stack import Stack


class RunForm(Form):
    """A layer to choose, options, the main button, Save… and the verdict."""

    def __init__(self, viewer: ViewerModel, action: str) -> None:
        self._viewer = unproxied(viewer)
        self.picker = StackPicker(self._viewer)
        self.runner = Runner(self._viewer, action, self._task)
        super().__init__([], self.runner)
        self.outcome = Outcome(self._viewer, self.picker, self.runner)
        self.saving = SaveRow(self._viewer, self.outcome, self.runner)
        self.runner.add_row(self.saving)
        self.settings_menu = SettingsMenu(self.run_settings, self._put, self.runner.message.say)

    def lay_out(self, fields: Sequence[Widget], *, more: Sequence[Widget]) -> None:
        """Show these fields under the layer, and fold `more` away."""
        self.more = Fold(more)
        self.more.add_beside_toggle(self.settings_menu)
        self.set_fields([*self.picker.fields, *fields, self.more])
        self.picker.connect(self.more)
        self.more.toggle.toggled.connect(lambda: self._refresh())
        self._refresh()
        get_ready()

    def reset_choices(self, *_: object) -> None:
        super().reset_choices()
        # A list whose choice was deleted falls back to another without a signal.
        self._refresh()

    def run_settings(self) -> RunSettings:
        """What the main button would do now."""
        raise NotImplementedError

    def _put(self, run: RunSettings) -> None:
        """Fill the form."""
        raise NotImplementedError

    def _task(self) -> Task:
        raise NotImplementedError

    def _refresh(self) -> None:
        """Show the fields that there is a use for."""

    def _chosen(self) -> tuple[Image, dict[Image, Stack]]:
        """The layer, and the stacks of all the channels that it was opened with."""
        layer, stack = self.picker.chosen()
        return layer, channel_stacks(self._viewer, layer, stack)

    def _options_for(self, render: str, run: RunSettings) -> dict[str, Any]:
        if run.render != render:
            raise ValueError(f"Only the estimate was taken: these are no settings for {render}.")
        return {**render_defaults(render), **run.options}
