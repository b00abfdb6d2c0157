"""One stack from a file for each channel."""

import dask.array as da
import numpy as np

from napari_egomotion.stacks.look import PER_CHANNEL, look_fields
from napari_egomotion.stacks.source import FrameSource
from napari_egomotion.stacks.stack import Stack, stack_label


def join_channels(stacks: list[Stack], names: list[str], label: str) -> Stack:
    """Put C in front of the axes. The calibration is that of the first."""
    first = stacks[0]
    kinds = [f"axes {s.axes}, shape {s.data.shape} and type {s.data.dtype}" for s in stacks]
    for stack, kind in zip(stacks, kinds, strict=True):
        if "C" in stack.axes:
            raise ValueError(f"{stack_label(stack)} has channels of its own. Open it alone.")
        if kind != kinds[0]:
            raise ValueError(
                f"{stack_label(stack)} has {kind}, but {stack_label(first)} has {kinds[0]}. "
                "Channels must be alike in these: open the files one by one."
            )
    sources = [stack._source for stack in stacks if stack._source is not None]
    if source := ChannelSource(sources) if sources else None:
        data = source.to_dask(first.axes.index("T") + 1)
    else:
        data = da.stack([stack.data for stack in stacks])
    shared = ("pixel_size", "z_step", "unit", "times", "fov", "_origin", "_places", "_epsg")
    known = {name: getattr(first, name) for name in shared}
    known["_inverted"] = all(stack._inverted for stack in stacks)
    known |= look_fields(
        **{name: [(getattr(s, name) or [None])[0] for s in stacks] for name in PER_CHANNEL}
    )
    return Stack(
        data, "C" + first.axes, channel_names=tuple(names), _name=label, _source=source, **known
    )


class ChannelSource(FrameSource):
    def __init__(self, sources: list[FrameSource]) -> None:
        self._sources = sources
        frames, *rest = sources[0].shape
        self.shape, self.dtype = (frames, len(sources), *rest), sources[0].dtype

    def read(self, t: int) -> np.ndarray:
        return np.stack([source.read(t) for source in self._sources])

    @property
    def entry_points(self) -> list[int] | None:
        lists = [set(s.entry_points) for s in self._sources if s.entry_points is not None]
        return sorted(set.intersection(*lists)) if lists else None

    def close(self) -> None:
        for source in self._sources:
            source.close()
