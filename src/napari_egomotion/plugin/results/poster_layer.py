"""A film with a poster as a layer, which follows edits of the motion."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from weakref import ref

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_egomotion.motion.motion import Motion
from napari_egomotion.plugin.background import Progress
from napari_egomotion.plugin.layers.following import REMAKERS
from napari_egomotion.plugin.layers.layers import add_output, show_only
from napari_egomotion.plugin.panel.dock import open_panel
from napari_egomotion.plugin.results.run_names import run_name
from napari_egomotion.render.augment import with_poster
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.stacks.computing import computed
from napari_egomotion.stacks.stack import Stack


class Augmented(NamedTuple):
    stack: Stack
    motion: Motion
    data: da.Array
    #: The warning of `augment`.
    remark: str


def prepare_poster(
    stack: Stack, options: Mapping[str, Any], motion: Motion, progress: Progress | None
) -> Augmented:
    """The slow half of showing, for any thread."""
    data, remark = with_poster(stack, motion, axes=None, progress=progress, **options)
    # The first frame loads or compiles the painter, which would freeze the viewer.
    computed(data.blocks[(0,) * stack.axes.index("T") + (options["frame"],)])
    # So would the first table, which imports pandas.
    motion.table()
    return Augmented(stack, motion, data, remark)


def show_poster(viewer: ViewerModel, source: Image, result: Augmented, run: RunSettings) -> Image:
    stack, name = result.stack, run_name(viewer, source, "augmented", run)
    held = {"motion": result.motion, "axes": stack.axes}
    source.metadata.update(held)
    layer = add_output(viewer, source, result.data, name=name, metadata={**held, "run": run})
    weakly = ref(layer)

    def remake(motion: Motion) -> Callable[[], None]:
        data = prepare_poster(stack, run.options, motion, None).data

        def put() -> None:
            if (shown := weakly()) is not None:
                shown.metadata["motion"], shown.data = motion, data

        return put

    REMAKERS[layer] = remake
    show_only(viewer, source, layer)
    open_panel(viewer, layer)
    return layer


def describe_poster(layer: Image) -> str:
    motion, frame = layer.metadata["motion"], layer.metadata["run"].options["frame"]
    own = motion.segments == motion.segments[frame]
    first, last = np.flatnonzero(own)[[0, -1]]
    cut = f"Only frames {first} to {last} get the poster: the rest lie beyond a cut."
    count = np.count_nonzero(own & ~motion.usable)
    guessed = f"The poster's place is a guess in flagged frames: {count} of {own.sum()}."
    return f"{cut * (not own.all())} {guessed * bool(count)}".strip()
