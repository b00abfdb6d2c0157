"""The layers of one run, and the sentences about them."""

from collections.abc import Callable
from dataclasses import dataclass

from napari.layers import Image

from napari_egomotion.motion.motion import Motion
from napari_egomotion.motion.verdict_text import verdict
from napari_egomotion.stacks.stack import Stack


@dataclass(frozen=True)
class Made:
    """`layers` holds one result for each channel, and `stacks` what they were made from."""

    layers: list[Image]
    stacks: dict[Image, Stack]
    #: The warnings of the run. They hold until the motion is edited.
    remarks: str = ""
    #: A sentence on a layer as it is now.
    describe: Callable[[Image], str] = lambda _: ""

    @property
    def motion(self) -> Motion:
        """That which the layers show."""
        metadata = self.layers[0].metadata
        motion: Motion = metadata.get("applied_motion", metadata["motion"])
        return motion

    def message(self, *, edited: bool) -> tuple[str, bool]:
        """The text, and whether it is a warning."""
        layer, stack, motion = self.layers[0], next(iter(self.stacks.values())), self.motion
        kept = None
        if "applied_motion" in layer.metadata:
            rows, columns = (layer.data.shape[stack.axes.index(axis)] for axis in "YX")
            kept = rows, columns
        judged = verdict(motion, stack=stack, kept_shape=kept)
        # The verdict has taken the place of the summary.
        remarks = "" if edited else self.remarks.replace(motion.summary(), "").strip()
        channels = f"It is applied to {len(self.layers)} channels." * (len(self.layers) > 1)
        sentences = [judged.text, channels, self.describe(layer), remarks]
        return " ".join(filter(None, sentences)), judged.alert or bool(remarks)
