"""Layers > Register > Estimate motion."""

from dataclasses import asdict, replace

from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.motion.settings import SURVEY, Settings
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.fields.channel_fields import ChannelPicker
from napari_egomotion.plugin.fields.control_fields import ControlFields
from napari_egomotion.plugin.fields.form import check_box, combo_box, set_row_visible
from napari_egomotion.plugin.fields.mask_picker import DrawnMask, MaskPicker
from napari_egomotion.plugin.fields.options import LENS_OPTIONS, LensFields, SettingsFields
from napari_egomotion.plugin.fields.runner import Task
from napari_egomotion.plugin.fields.take_field import TakeField
from napari_egomotion.plugin.fields.tile_fields import TileFields
from napari_egomotion.plugin.first_look import FirstLook, prepare_first_look, show_first_look
from napari_egomotion.plugin.layers.layers import show_only
from napari_egomotion.plugin.message import tooltip
from napari_egomotion.plugin.presets import MODEL_OF_PRESET, guess_preset, rendering_of, settings_of
from napari_egomotion.plugin.results.origin import with_origin
from napari_egomotion.plugin.widgets.run_form import RunForm
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.sequence.stages import measure
from napari_egomotion.stacks.stack import Stack


class EstimateWidget(RunForm):
    """Measures the motion of a layer, and shows the result."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer, "Estimate motion")
        self.channel = ChannelPicker(self._viewer, self.picker)
        models = ", ".join(f"{name.lower()} {model}" for name, model in MODEL_OF_PRESET.items())
        self.preset = combo_box(
            label="Preset",
            choices=list(MODEL_OF_PRESET),
            tooltip=tooltip(
                f"The kind of footage. It sets the model: {models}. "
                "Hand-held video is smoothed and cropped. "
                "A drone survey is joined into a map, and a tile scan or a panorama into a "
                "mosaic. Their pictures may be in any order. Serial sections lose their jitter, "
                "and keep their slow trend."
            ),
        )
        self.settings = SettingsFields()
        self.picker.along = lambda _: self.settings.fields["along"].value
        self.lens = LensFields(self.settings, self.picker)
        self.tiles = TileFields(self._viewer, self.picker, self.runner.message.say)
        self.control = ControlFields(self._viewer, self.picker, self.runner.message.say)
        self.take = TakeField(self._viewer, self.picker, self.runner.message.say)
        self.masks = MaskPicker(self._viewer, self.settings.fields["mask_follows"])
        self.weights = check_box(
            label="Weight map",
            tooltip=tooltip("Add a layer that tints what moved on its own, over the original."),
        )
        #: Loaded settings, whose picture is made in place of the preset's.
        self._loaded: RunSettings | None = None
        apart = ("mask_follows", "nonrigid", *LENS_OPTIONS)
        options = [field for name, field in self.settings.fields.items() if name not in apart]
        nonrigid = self.settings.fields["nonrigid"]
        self.lay_out(
            [
                self.channel.field,
                self.preset,
                *self.tiles.fields,
                *self.control.fields,
                nonrigid,
                *self.lens.fields,
                *self.masks.fields,
            ],
            more=[*options, self.weights, self.take.button],
        )
        self.picker.layer.changed.connect(self._preselect)
        self.preset.changed.connect(self._set_model)
        self.masks.layer.changed.connect(self._show_under_mask)
        deciding = self.settings.fields["model"], self.settings.fields["against"]
        for field in (self.masks.layer, *self.picker.fields, *deciding):
            field.changed.connect(self._refresh)
        self._preselect()
        self.lens.connect(self.more)
        self.channel.connect()
        self.runner.message.remedies = "model", "against", "nonrigid", "fixed_pattern", "fov"
        self.runner.message.remedy_chosen.connect(self._apply_remedy)
        self._refresh()

    def _apply_remedy(self, option: str, value: str) -> None:
        if option == "fov":
            self.settings.fields["focal_length"].value = ""
        self.settings.fields[option].value = True if value == "True" else value
        self.runner.start_if_idle(self._task)

    def run_settings(self) -> RunSettings:
        layer, stack = self.picker.chosen()
        run, drawn = self._plan(layer, stack)[0], self.masks.chosen(layer, stack)
        return _with_mask(run, drawn, lambda *_: None)

    def _put(self, run: RunSettings) -> None:
        self.settings.put(asdict(run.estimate))
        self.control.file.line_edit.value = run.estimate.control_points or ""
        self.tiles.put(run.estimate.layout)
        self._loaded = run if run.render in ("stabilize", "mosaic") else None
        if self.picker.layer.value is not None:
            self.channel.put(run.estimate.channel)
            self.masks.put(run.mask, *self.picker.chosen())

    def _refresh(self) -> None:
        self.masks.refresh(unfolded=self.more.toggle.isChecked())
        self.channel.refresh()
        model, against = (self.settings.fields[name].value for name in ("model", "against"))
        self.control.refresh(is_shown=model == SURVEY)
        self.tiles.refresh(is_shown=(model, against) == ("translation", "all"))
        axial, nonrigid = self.settings.fields["axial"], self.settings.fields["nonrigid"]
        set_row_visible(axial, self.picker.may_have("Z"))
        set_row_visible(nonrigid, nonrigid.enabled)

    def _preselect(self) -> None:
        layer, model = self.picker.layer.value, self.settings.fields["model"]
        if layer is not None:
            self.preset.value = guess_preset(layer)
            self._set_model()
            # A sample knows the model that fits it.
            if layer.metadata.get("model") in model.choices:
                model.value = layer.metadata["model"]

    def _set_model(self) -> None:
        self._loaded = None
        settings, fields = settings_of(self.preset.value), self.settings.fields
        fields["model"].value, fields["along"].value = settings.model, settings.along
        if "all" in (settings.against, fields["against"].value):
            fields["against"].value = settings.against

    def _show_under_mask(self) -> None:
        # Over a stabilized layer, the mask would seem to lie where it does not.
        if self.masks.layer.value is not None and (layer := self.picker.layer.value) is not None:
            show_only(self._viewer, layer, layer)

    def _plan(
        self, layer: Image, stack: Stack
    ) -> tuple[RunSettings, Stack, Settings, dict[Image, Stack]]:
        """The run but for its mask, the stack to measure and how, and the layers to move."""
        self.lens.convert(stack)
        options = self.settings.values()
        options["layout"], options["control_points"] = self.tiles.layout(), self.control.path()
        if self.masks.layer.value is None:
            options.pop("mask_follows", None)
        measured, settings, stacks = self.channel.chosen(layer, stack, Settings(**options))
        if settings.along == "C" and len(stacks) > 1:
            raise ValueError(
                "These channels are layers of their own. Merge them into a stack, or bring one "
                "onto another with Layers > Register > Align."
            )
        # One of several layers is measured as a stack of its own, but is a channel of their file.
        split = [k for k, own in enumerate(stacks.values()) if own is measured and len(stacks) > 1]
        run = replace(
            self._loaded or rendering_of(self.preset.value),
            estimate=replace(settings, channel=split[0]) if split else settings,
            mask=None,
        )
        return with_origin(run, layer, stacks), measured, settings, stacks

    def _task(self) -> Task:
        layer, stack = self.picker.chosen()
        drawn = self.masks.chosen(layer, stack)
        planned, measured, settings, stacks = self._plan(layer, stack)
        weighed, doing = layer if self.weights.value else None, "Estimating the motion…"

        def work(progress: Progress) -> FirstLook:
            nonlocal doing
            run = _with_mask(planned, drawn, progress)
            own = replace(run.estimate, channel=settings.channel)
            motion, remarks = measure(measured, own, run.mask, progress)
            doing = "Joining the frames…" if run.render == "mosaic" else "Stabilizing…"
            progress(0, 0)
            return prepare_first_look(stacks, motion, run, remarks, weighed, progress)

        def finish(look: FirstLook) -> None:
            self.outcome.announce(show_first_look(self._viewer, layer, look))

        return Task(layer, work, finish, lambda: doing)


def _with_mask(run: RunSettings, drawn: DrawnMask | None, progress: Progress) -> RunSettings:
    if drawn is None:
        return run
    mask, settings = drawn.resolve(run.estimate, progress)
    return replace(run, estimate=settings, mask=mask)
