from dataclasses import replace

import numpy as np
import pytest

from napari_egomotion.files.opening import as_stack
from napari_egomotion.plugin.layers.layers import image_options


def test_an_opened_stack_follows_edits_to_its_layer(viewer, frames):
    opened = replace(as_stack(frames), pixel_size=(0.5, 0.5), unit="um", times=np.arange(5) * 2.0)
    layer = viewer.add_image(opened.data, **image_options(opened))
    stack = as_stack(layer)
    assert (stack.pixel_size, stack.unit, stack.times[-1]) == ((0.5, 0.5), "um", 8)

    layer.scale, layer.units = (1, 2, 3), ("pixel", "mm", "mm")
    stack = as_stack(layer)
    assert (stack.pixel_size, stack.unit, stack.times[-1]) == ((2, 3), "mm", 8)

    layer.scale, layer.units = (5, 1, 1), ("min", "pixel", "pixel")
    stack = as_stack(layer)
    assert (stack.pixel_size, stack.unit) == (None, None)
    assert stack.times[-1] == pytest.approx(1200)
