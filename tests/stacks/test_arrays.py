from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import zarr
from napari.layers import Image, Points

from napari_egomotion.files.opening import as_stack, open_stack


@pytest.mark.parametrize(
    ("shape", "axes", "kept", "opened"),
    [
        ((5, 20, 30), None, "TYX", "TYX"),
        ((3, 20, 30), None, "TYX", "TYX"),
        ((5, 20, 30), "zyx", "TYX", "ZYX"),
        ((20, 30, 5), "YXT", "YXT", "YXT"),
        ((5, 20, 30, 3), None, "TYXS", "TYXS"),
        ((5, 20, 30, 4), None, "TYXS", "TYXS"),
        ((5, 20, 30, 1), None, "TYXS", "TYX"),
        ((5, 1, 20, 30), None, "TCYX", "TYX"),
        ((1, 5, 1, 20, 30), None, "ZTCYX", "TYX"),
        ((2, 5, 20, 30), "CTYX", "CTYX", "CTYX"),
    ],
)
def test_axes(shape, axes, kept, opened):
    array = np.random.default_rng(0).random(shape)
    assert as_stack(array, axes).axes == kept
    assert as_stack(array, axes).data.shape == shape
    stack = open_stack(array, axes=axes)
    assert stack.axes == opened
    assert stack.frame_shape == (20, 30)
    assert stack.data.numblocks[max(opened.find("T"), 0)] == (
        shape[0] if opened == "ZYX" else len(stack)
    )
    np.testing.assert_array_equal(stack.data.compute(), array.squeeze())


@pytest.mark.parametrize(
    ("source", "axes", "message"),
    [
        (np.zeros((20, 30)), None, "single picture"),
        (np.zeros((20, 30, 3)), None, "single picture"),
        (np.zeros((1, 20, 30)), None, "single picture"),
        (np.zeros((1, 2, 20, 30)), "TCYX", "single picture"),
        (np.zeros((0, 20, 30)), None, "no pictures"),
        (np.zeros((5, 2, 20, 30)), None, 'axes="TCYX" or axes="TZYX"'),
        (np.zeros((5, 2, 20, 30, 3)), None, 'axes="TCYXS"'),
        (np.zeros((5, 2, 20, 30)), "ZCYX", 'no time axis.*axes="TCYX"'),
        (np.zeros((5, 20, 30)), "TCYX", "names 4 axes"),
        (np.zeros((5, 20, 30)), "TTX", "not valid"),
        (np.zeros((5, 20, 30, 6)), "TYXS", "Call it C"),
        (np.zeros((5, 20, 30), complex), None, "real numbers"),
        (np.zeros((5, 20, 30), object), None, "real numbers"),
        ([np.zeros((20, 30)), np.zeros((20, 31))], None, "Frame 1"),
        ([], None, "list"),
        (None, None, "NoneType"),
    ],
)
def test_bad_input(source, axes, message):
    with pytest.raises(ValueError, match=message):
        as_stack(source, axes)


@pytest.mark.parametrize("dtype", ["?", "i1", ">u2", "f2", ">f8", "u8"])
def test_array_is_not_copied(dtype):
    array = np.ones((4, 20, 30), dtype)
    stack = open_stack(array)
    array[2] = 0
    assert np.asarray(stack) is array
    np.testing.assert_array_equal(stack.data.compute(), array)


@pytest.mark.parametrize("wrap", [da.from_array, zarr.array, list])
def test_other_arrays(wrap):
    array = np.random.default_rng(0).random((4, 20, 30))
    np.testing.assert_array_equal(open_stack(wrap(array)), array)


def test_layer_calibration():
    layer = Image(
        np.zeros((5, 4, 20, 30)),
        scale=(2, 30, 0.5, 250),
        units=("um", "min", "um", "nm"),
        axis_labels=("z", "Time", "y", "x"),
    )
    stack = open_stack(layer)
    assert (stack.axes, stack.unit) == ("ZTYX", "nm")
    assert (*stack.pixel_size, stack.z_step) == pytest.approx((500, 250, 2000))
    np.testing.assert_allclose(stack.times, [0, 1800, 3600, 5400])


def test_multiscale_colour_layer():
    array = np.zeros((4, 64, 48, 3), np.uint8)
    stack = open_stack(Image([array, array[:, ::2, ::2]], rgb=True, multiscale=True))
    assert (stack.axes, stack.frame_shape) == ("TYXS", (64, 48))
    assert (stack.pixel_size, stack.unit, stack.times) == (None, None, None)


def test_layer_keeps_its_stack_until_its_data_change():
    stack = open_stack(np.zeros((4, 2, 20, 30)), axes="TCYX")
    layer = Image(stack.data, metadata={"stack": stack}, name="cells")
    assert open_stack(layer) is stack
    layer.data = np.zeros((4, 2, 20, 30))
    with pytest.raises(ValueError, match=r"layer 'cells'.*ambiguous"):
        open_stack(layer)


def test_other_layers_are_refused():
    with pytest.raises(ValueError, match="Image layer"):
        open_stack(Points([[1, 2, 3]]))


def test_replaced_data_hide_the_old_pixels():
    stack = open_stack(np.zeros((4, 1, 20, 30)))
    assert replace(stack, fov=60)._array is not None
    np.testing.assert_array_equal(replace(stack, data=stack.data + 1), np.ones((4, 20, 30)))
