"""Writing a run's layers, with its motion and its report beside them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari.components import ViewerModel

from napari_egomotion.files.saving import check_destination
from napari_egomotion.plugin.fields.channel_fields import joined
from napari_egomotion.plugin.io.as_shown import layer_from, shown_stack
from napari_egomotion.plugin.io.writer import write_as_shown
from napari_egomotion.plugin.job import Cancelled, Progress, explain
from napari_egomotion.plugin.results.made import Made
from napari_egomotion.plugin.results.map_scale import metres_of
from napari_egomotion.plugin.saving.destination import (
    MOTION_ENDING,
    REPORT_ENDING,
    FileType,
    beside,
    file_types,
    proposed_path,
)
from napari_egomotion.render.report.report import report


@dataclass(frozen=True)
class Target:
    """`replaced` are the files that the user has agreed to lose."""

    path: Path
    type: FileType
    extras: list[str]
    replaced: list[Path]


class ResultFiles:
    """The layers as they are now. It is made on the main thread, and writes on any."""

    def __init__(self, viewer: ViewerModel, made: Made) -> None:
        states = (layer.as_layer_data_tuple() for layer in made.layers)
        self._layers = [layer_from(data, meta, viewer) for data, meta, _ in states]
        self._source, self._motion = joined(made.stacks), made.motion
        self._geometry = made.layers[0].metadata["run"].geometry()
        mosaic, shown = made.layers[0].metadata.get("mosaic"), shown_stack(self._layers[0])
        is_map = mosaic is not None and metres_of(mosaic) is not None
        self.types: list[FileType] = file_types(shown, len(self._layers), is_map=is_map)
        source = next(iter(made.stacks))
        opened = source.metadata.get("stack")
        path = self._source.path or getattr(opened, "path", None) or source.source.path
        name = _shared_name([layer.name for layer in made.layers])
        self.proposed = proposed_path(path and Path(path), name, self.types[0].ending)
        self.doing, self.done = "Saving…", ""

    def write(self, target: Target, progress: Progress) -> tuple[str, bool]:
        """What to tell the user, and whether it is a warning."""
        path = target.path
        extras = {ending: beside(path, ending) for ending in target.extras}
        for each in (path, *extras.values()):
            check_destination(
                each,
                (self._source, [x.data for x in self._layers]),
                overwrite=each in target.replaced,
            )
        self.doing = f"Writing {path.name}…"
        replace = path in target.replaced
        options = {name: getattr(target.type, name) for name in ("quality", "ome_version")}
        write_as_shown(path, self._layers, progress, overwrite=replace, **options)

        def write_report(page: Path) -> None:
            options = self._geometry | {"overwrite": page in target.replaced}
            report(page, self._source, self._motion, progress=progress, **options)

        writers: dict[str, Any] = {MOTION_ENDING: self._motion.save, REPORT_ENDING: write_report}
        said = self.done = f"Wrote {path.name} in {path.parent}."
        for ending, extra in extras.items():
            self.doing = f"{said} Writing {extra.name}…"
            try:
                progress(0, 0)
                writers[ending](extra)
            except Cancelled:
                raise
            except Exception as error:
                return f"{said} {extra.name} was not written. {explain(error)}", True
        names = " and ".join(extra.name for extra in extras.values())
        return f"{said} Beside it: {names}." if extras else said, False


def _shared_name(names: list[str]) -> str:
    """The words that all names have: "cells stabilized", of "cells GFP stabilized" and others."""
    first, *others = (name.split() for name in names)
    words = [word for word in first if all(word in other for other in others)]
    if others and "channel" in words:
        words.remove("channel")
    return " ".join(words) or names[0]
