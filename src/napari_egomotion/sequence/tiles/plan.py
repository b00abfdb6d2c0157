"""Where a scan's tiles should lie, from `layout`, a TileConfiguration.txt or the stage."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_egomotion.motion.formats.tile_configuration import NAME, read_tile_configuration
from napari_egomotion.motion.grid import Grid, Layout, cells_of
from napari_egomotion.motion.verdict_text import file_names
from napari_egomotion.stacks.stack import Stack, stack_label, whereabouts


class Plan(NamedTuple):
    #: (N, 3): each tile's first voxel as (z, row, column), or the stage's position.
    places: np.ndarray
    #: What messages call it.
    source: str
    #: Whether its axes are the picture's, and whether its unit is a pixel.
    is_upright: bool = True
    is_scaled: bool = True


def plan_of(stack: Stack, layout: Layout | None) -> Plan | None:
    count, (_, stage, epsg, _) = len(stack), whereabouts(stack)
    if layout is None and stack.path and (stack.path / NAME).is_file():
        layout = str(stack.path / NAME)
    if isinstance(layout, Grid):
        places, source = (
            cells_of(layout) * np.multiply(stack.frame_shape, 1 - layout.overlap),
            "the grid",
        )
    elif isinstance(layout, str):
        path = Path(layout).expanduser()
        places, source = read_tile_configuration(path, file_names(stack), count), path.name
    elif layout is not None:
        places, source = np.array(layout), "the layout"
    elif stage is None or epsg is not None or not np.isfinite(stage).all():
        return None
    else:
        places = (stage - stage[0]) / (stack.pixel_size or 1)
        return Plan(np.pad(places, [(0, 0), (1, 0)]), "the stage", False, stack.unit is not None)
    if len(places) != count:
        raise ValueError(
            f"{source.capitalize()} has {len(places)} tiles, and {stack_label(stack)} has "
            f"{count}. Correct it, or give each tile's place as layout."
        )
    return Plan(np.pad(places - places[0], [(0, 0), (3 - places.shape[1], 0)]), source)
