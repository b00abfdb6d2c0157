import pickle
import struct

import numpy as np
import pytest

import napari_egomotion as ego

czi = pytest.importorskip("pylibCZIrw.czi", reason="It has no wheel for some platforms.")
FILM = np.random.default_rng(0).integers(1, 4000, (3, 4, 2, 12, 16), dtype=np.uint16)
METADATA = """<ImageDocument><Metadata><Information><Image><Dimensions>
<Channels><Channel Name="GFP"/><Channel Name="DAPI"/></Channels><T><Positions>{}</Positions></T>
</Dimensions></Image></Information><Scaling><Items>
<Distance Id="X"><Value>2e-7</Value></Distance><Distance Id="Y"><Value>3e-7</Value></Distance>
<Distance Id="Z"><Value>1e-6</Value></Distance></Items></Scaling><DisplaySetting><Channels>
<Channel><Color>#FF00FF33</Color><Low>0.2</Low><High>0.4</High></Channel><Channel/>
</Channels></DisplaySetting></Metadata></ImageDocument>"""


def write(path, places, **options):
    with czi.create_czi(str(path), **options) as file:
        for t, z, c in places:
            file.write(FILM[t % 3, z, c], location=(10, 20), plane={"T": t, "Z": z, "C": c})
    return path


@pytest.mark.parametrize(
    ("clock", "times"),
    [
        ("<List><Offsets>1 3 7</Offsets></List>", [0, 2, 6]),
        ("<Interval><Increment>1.5</Increment></Interval>", [0, 1.5, 3]),
    ],
)
def test_pixels_and_metadata(tmp_path, clock, times):
    path = write(tmp_path / "a.czi", np.ndindex(3, 4, 2), compression_options="zstd1:")
    with czi.edit_czi(str(path)) as editor, editor.edit_session() as metadata:
        metadata.set_xml(METADATA.format(clock))
    stack = ego.open_stack(path)
    assert (stack.axes, stack.unit, stack.channel_names) == ("TZCYX", "um", ("GFP", "DAPI"))
    assert (*stack.pixel_size, stack.z_step, *stack._origin) == pytest.approx((0.3, 0.2, 1, 6, 2))
    assert stack._colours == ((0, 1, 0.2), None)
    assert stack._ranges == ((13107, 26214), None)
    np.testing.assert_allclose(stack.times, times)
    np.testing.assert_array_equal(stack.data, FILM)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), FILM)
    swapped = ego.open_stack(path, axes="ZTCYX")
    assert (swapped.times, swapped.z_step) == (None, None)
    np.testing.assert_array_equal(swapped.data, FILM)


def test_scenes_that_overlap_are_kept_apart_and_tiles_are_joined(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for t, scene, tile in np.ndindex(3, 2, 2):
            file.write(FILM[t, scene, tile], (scene + 16 * tile, 0), {"T": t}, scene=scene)
    with pytest.raises(ValueError, match="2 positions"):
        ego.open_stack(tmp_path / "a.czi")
    for scene in range(2):
        joined = np.concatenate([FILM[:, scene, 0], FILM[:, scene, 1]], axis=-1)
        stack = ego.open_stack(tmp_path / "a.czi", position=scene)
        np.testing.assert_array_equal(stack.data, joined)


def test_colour_comes_red_first_and_time_may_begin_late(tmp_path):
    rgb = np.moveaxis(FILM[:, :3, 0], 1, -1).astype(np.uint8)
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for t, frame in enumerate(rgb, 5):
            file.write(frame[..., ::-1].copy(), plane={"T": t})
    stack = ego.open_stack(tmp_path / "a.czi")
    assert (stack.axes, stack.pixel_size) == ("TYXS", None)
    np.testing.assert_array_equal(stack.data, rgb)


def test_a_stopped_run_keeps_its_whole_time_points(tmp_path):
    path = write(tmp_path / "a.czi", list(np.ndindex(3, 4, 2))[:-3])
    np.testing.assert_array_equal(ego.open_stack(path).data, FILM[:2])


def test_missing_planes_are_never_black(tmp_path):
    with pytest.raises(ValueError, match="only 23 of the 24 planes"):
        ego.open_stack(write(tmp_path / "a.czi", list(np.ndindex(3, 4, 2))[1:]))
    with pytest.raises(OSError, match="limit"):
        ego.open_stack(write(tmp_path / "b.czi", [(0, 0, 0), (10**8, 0, 0)]))
    path = write(tmp_path / "c.czi", np.ndindex(3, 4, 2))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack(path).data.compute()


def test_scenes_without_time_are_the_tiles_of_a_scan(tmp_path):
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, c in np.ndindex(4, 2):
            file.write(FILM[0, scene, c], (14 * scene, 5), {"C": c}, scene=scene)
    stack = ego.open_stack(tmp_path / "a.czi")
    assert stack.axes == "TCYX"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), FILM[0])
    np.testing.assert_array_equal(stack._places, [(5, 14 * scene) for scene in range(4)])


def test_attached_time_stamps_outrank_the_interval(tmp_path):
    path = write(tmp_path / "a.czi", np.ndindex(3, 1, 1))
    with czi.edit_czi(str(path)) as editor, editor.edit_session() as metadata:
        metadata.set_xml(METADATA.format("<Interval><Increment>1.5</Increment></Interval>"))
    content = bytearray(path.read_bytes())

    def segment(name, start, rest):
        return struct.pack("<16sqq256s", name, *[256 + len(rest)] * 2, start) + rest

    entry = struct.pack("<12sq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
    stamps = struct.pack("<ii3d", 32, 3, 100.0, 101.5, 104.0)
    content += segment(b"ZISRAWATTACH", struct.pack("<i12x", 32) + entry, stamps)
    struct.pack_into("<q", content, 104, len(content))
    path.write_bytes(content + segment(b"ZISRAWATTDIR", struct.pack("<i", 1), entry))
    np.testing.assert_allclose(ego.open_stack(path).times, [0, 1.5, 4])


@pytest.mark.parametrize("packing", ["uncompressed:", "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"])
def test_tiles_that_overlap_are_read_as_they_were_taken(tmp_path, packing):
    with czi.create_czi(str(tmp_path / "a.czi"), compression_options=packing) as file:
        for t, tile in np.ndindex(3, 4):
            file.write(FILM[t, tile, 0], (12 * tile, 5), {"T": t})
    stack = ego.open_stack(tmp_path / "a.czi", position="all")
    assert stack.axes == "PTYX"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack)), FILM[:, :, 0].swapaxes(0, 1))
    np.testing.assert_array_equal(stack._places[:, 1], [0, 12, 24, 36])
