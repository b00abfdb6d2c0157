import pickle
import struct

import numpy as np
import pytest

import napari_egomotion as ego

FILM = np.random.default_rng(0).integers(1, 4000, (3, 4, 2, 12, 16), dtype=np.uint16)
#: The id of each dimension, its step and its unit.
DIMENSIONS = {
    "X": (1, 2e-7, "m"), "Y": (2, 3e-7, "m"), "Z": (3, -1e-6, "m"), "T": (4, 2.5, "s"),
    "λ": (5, 1e-8, "m"), "M": (10, 1, ""),
}  # fmt: skip


def element(number, axes, array, more=""):
    sizes = dict(zip(axes, zip(array.shape, array.strides, strict=True), strict=True))
    count, stride = sizes.pop("C", (1, 0))
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" Min="0" Max="4095" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="{lut}" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{c * stride}"><ChannelProperty><Key>DyeName</Key><Value>Leica/dye {c}</Value>'
        "</ChannelProperty></ChannelDescription>"
        for c, lut in enumerate(["Green", "Glow"][:count])
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{sizes[a][0]}" Origin="5e-7" '
        f'Length="{step * (sizes[a][0] - 1)}" Unit="{unit}" BitInc="0" BytesInc="{sizes[a][1]}"/>'
        for a, (code, step, unit) in DIMENSIONS.items()
        if a in sizes
    )
    return (
        f'<Element Name="Series{number}"><Data><Image><ImageDescription><Channels>{channels}'
        f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>{more}</Image></Data>"
        f'<Memory Size="{array.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
    )


def write(path, *series, edit=str):
    """liffile cannot write. Each series is (axes, array), and perhaps more XML."""
    series = [(axes, np.ascontiguousarray(array), *more) for axes, array, *more in series]
    xml = edit(
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        + "".join(element(number, *one) for number, one in enumerate(series))
        + "</Children></Element></LMSDataContainerHeader>"
    )
    content = struct.pack("<IIBI", 112, 2 * len(xml) + 5, 42, len(xml)) + xml.encode("utf-16-le")
    for number, (_, array, *_) in enumerate(series):
        name = f"MemBlock_{number}"
        content += struct.pack("<IIBQBI", 112, 2 * len(name) + 14, 42, array.nbytes, 42, len(name))
        content += name.encode("utf-16-le") + array.tobytes()
    path.write_bytes(content)
    return path


def test_pixels_and_metadata(tmp_path):
    stack = ego.open_stack(write(tmp_path / "a.lif", ("TZCYX", FILM)))
    assert (stack.axes, stack.unit, stack.channel_names) == ("TZCYX", "um", ("dye 0", "dye 1"))
    assert (*stack.pixel_size, stack.z_step) == pytest.approx((0.3, 0.2, 1))
    assert stack._colours == ((0, 1, 0), None)
    np.testing.assert_allclose(stack.times, [0, 2.5, 5])
    np.testing.assert_array_equal(stack.data, FILM)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), FILM)


def test_each_series_and_each_tile_is_a_position_with_its_own_times(tmp_path):
    stamps = " ".join(f"{132 * 10**15 + plane**2 * 10**7:x}" for plane in range(12))
    tiles = "".join(f'<Tile PosX="{m}e-3" PosY="1e-3"/>' for m in range(4))
    more = f'<TimeStampList>{stamps}</TimeStampList><Attachment Name="TileScanInfo">{tiles}'
    series = ("TYX", FILM[:, 0, 1]), ("TMYX", FILM[:, :, 0], more + "</Attachment>")
    path = write(tmp_path / "a.lif", *series)
    with pytest.raises(ValueError, match=r"5 positions.*Series1"):
        ego.open_stack(path)
    np.testing.assert_array_equal(ego.open_stack(path, position=0).data, FILM[:, 0, 1])
    stack = ego.open_stack(path, position=3)
    np.testing.assert_array_equal(stack.data, FILM[:, 2, 0])
    np.testing.assert_allclose(stack.times, [0, 32, 96])
    assert stack._origin == pytest.approx((1000 - 5.5 * 0.3, 2000 - 7.5 * 0.2))


def test_wavelengths_are_channels_and_a_vertical_section_is_a_picture(tmp_path):
    stack = ego.open_stack(write(tmp_path / "a.lif", ("TλZX", FILM[:, 0])))
    assert (stack.axes, stack.channel_names) == ("TCYX", ("500 nm", "510 nm"))
    assert stack.pixel_size == pytest.approx((1, 0.2))
    np.testing.assert_array_equal(stack.data, FILM[:, 0])


def test_a_file_that_lacks_frames_is_refused(tmp_path):
    path = write(tmp_path / "a.lif", ("TZCYX", FILM))
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack(path)
    write(path, ("TZCYX", FILM), edit=lambda xml: xml.replace('ts="3"', f'ts="{10**8}"'))
    with pytest.raises(OSError, match="lacks part of the series 'Series0'"):
        ego.open_stack(path)


def test_tiles_without_time_are_the_frames_of_a_scan(tmp_path):
    tiles = "".join(f'<Tile PosX="{m}e-3" PosY="1e-3"/>' for m in range(4))
    scan = "MCYX", FILM[0], f'<Attachment Name="TileScanInfo">{tiles}</Attachment>'
    stack = ego.open_stack(write(tmp_path / "a.lif", ("YX", FILM[0, 0, 0]), scan))
    assert (stack.axes, stack.times) == ("TCYX", None)
    np.testing.assert_array_equal(stack.data, FILM[0])
    np.testing.assert_allclose(stack._places, [(1000, 1000 * m) for m in range(4)])
    path = write(tmp_path / "b.lif", ("TYX", FILM[:, 0, 0]), scan, ("ZMYX", FILM[:, :, 0]))
    with pytest.raises(ValueError, match="9 positions"):
        ego.open_stack(path)
    np.testing.assert_array_equal(ego.open_stack(path, position=1, axes="TCYX").data, FILM[0])
    volumes = ego.open_stack(path, position=5, axes="TZYX")
    np.testing.assert_array_equal(volumes.data, FILM[:, :, 0].swapaxes(0, 1))
