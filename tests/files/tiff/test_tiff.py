import pickle
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_egomotion.files.opening import as_stack, open_stack
from napari_egomotion.files.saving import save
from napari_egomotion.files.tiff import tiff_writer

KINDS = {
    "plain": {"metadata": None},
    "shaped": {},
    "big-endian": {"byteorder": ">"},
    "bigtiff": {"bigtiff": True},
    "lzw": {"compression": "lzw", "predictor": True},
    "tiled": {"tile": (16, 16), "compression": "zlib"},
    "imagej": {"imagej": True},
    "imagej, one page described": {"imagej": True, "truncate": True},
    "ome": {"ome": True, "metadata": {"axes": "TYX"}},
    "ome, compressed": {"ome": True, "metadata": {"axes": "TYX"}, "compression": "zstd"},
}


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).integers(0, 200, shape).astype(dtype)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "célula.tif"


@pytest.mark.parametrize("kind", KINDS)
def test_kinds(path, kind):
    array = noise(6, 20, 30)
    tifffile.imwrite(path, array, **KINDS[kind])
    stack = open_stack(path)
    assert (stack.axes, stack.data.numblocks, stack.unit) == ("TYX", (6, 1, 1), None)
    np.testing.assert_array_equal(stack, array)
    stack._source.close()
    for source in (stack._source, pickle.loads(pickle.dumps(stack._source))):
        np.testing.assert_array_equal(source.read(4), array[4])


@pytest.mark.parametrize("kind", KINDS)
def test_cut_file_is_refused_or_whole(path, kind):
    array = noise(6, 20, 30)
    tifffile.imwrite(path, array, **KINDS[kind])
    content = path.read_bytes()
    for length in np.linspace(5, len(content) - 1, 40).astype(int):
        path.write_bytes(content[:length])
        try:
            outcome = open_stack(path)
        except OSError as error:
            outcome = str(error)
        assert path.name in outcome if isinstance(outcome, str) else np.array_equal(outcome, array)


def test_imagej_hyperstack(path):
    array = noise(4, 3, 2, 20, 30)
    metadata = {"axes": "TZCYX", "unit": "micron", "spacing": 1.5, "finterval": 2, "tunit": "min"}
    metadata["Labels"] = ["GFP", "DAPI"] * 12
    tifffile.imwrite(path, array, imagej=True, resolution=(4, 2), metadata=metadata)
    stack = open_stack(path)
    assert (stack.axes, stack.unit, stack.channel_names) == ("TZCYX", "um", ("GFP", "DAPI"))
    assert (*stack.pixel_size, stack.z_step) == pytest.approx((0.5, 0.25, 1.5))
    np.testing.assert_allclose(stack.times, [0, 120, 240, 360])
    np.testing.assert_array_equal(stack, array)
    swapped = open_stack(path, axes="ZTCYX")
    assert (swapped.times, swapped.z_step, len(swapped)) == (None, None, 3)
    np.testing.assert_array_equal(swapped, array)


def test_a_calibration_follows_the_axes_that_it_is_of(path):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 3}
    frames = np.zeros((5, 20, 30), np.uint8)
    tifffile.imwrite(path, frames, imagej=True, resolution=(4, 2), metadata=metadata)
    for source in (path, open_stack(path)):
        exchanged, across = open_stack(source, axes="TXY"), open_stack(source, axes="YTX")
        assert (exchanged.pixel_size, exchanged.times[1]) == ((0.25, 0.5), 3)
        assert (across.pixel_size, across.unit, across.times) == (None, None, None)


def test_planes_of_colour(path):
    array = noise(5, 3, 20, 30)
    tifffile.imwrite(path, array, photometric="rgb", planarconfig="separate")
    assert open_stack(path).axes == "TYXS"
    np.testing.assert_array_equal(open_stack(path), np.moveaxis(array, 1, -1))
    tifffile.imwrite(path, array[0], photometric="rgb", planarconfig="separate")
    assert open_stack(path).axes == "TYX"
    np.testing.assert_array_equal(open_stack(path), array[0])


def test_frames_appended_one_at_a_time(path):
    array = noise(5, 20, 30)
    for frame in array:
        tifffile.imwrite(path, frame, append=True)
    np.testing.assert_array_equal(open_stack(path), array)


def test_positions(path):
    array = noise(2, 5, 20, 30)
    with tifffile.TiffWriter(path, ome=True) as writer:
        for size, series in enumerate(array, 1):
            metadata = {"axes": "TYX", "PhysicalSizeX": size, "PhysicalSizeY": size}
            writer.write(series, metadata=metadata)
    with pytest.raises(ValueError, match="position=0 to position=1"):
        open_stack(path)
    with pytest.raises(ValueError, match="no position 2"):
        open_stack(path, position=2)
    stack = open_stack(path, position=1)
    assert stack.pixel_size == (2, 2)
    np.testing.assert_array_equal(stack, array[1])


@pytest.mark.parametrize("companion", [False, True])
def test_ome_set(tmp_path, companion):
    array = noise(3, 2, 20, 30)
    paths = {(t, c): tmp_path / f"c{c}_t{t}.ome.tif" for t, c in np.ndindex(3, 2)}
    head = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
        'SizeX="30" SizeY="20" SizeZ="1" SizeC="2" SizeT="3">'
    )
    for (t, c), path in paths.items():
        body += f'<TiffData FirstT="{t}" FirstC="{c}" IFD="0" PlaneCount="1">'
        body += f'<UUID FileName="{path.name}">urn:uuid:{t}{c}</UUID></TiffData>'
    body += "</Pixels></Image></OME>"
    if companion:
        (tmp_path / "set.companion.ome").write_text(f"{head}>{body}")
        body = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:x"/></OME>'
    for (t, c), path in paths.items():
        xml = f'{head} UUID="urn:uuid:{t}{c}">{body}'
        tifffile.imwrite(path, array[t, c], description=xml, metadata=None)
    for source in (tmp_path, paths[1, 1], list(paths.values())):
        stack = open_stack(source)
        assert stack.axes == "TCYX"
        np.testing.assert_array_equal(stack, array)
    np.testing.assert_array_equal(open_stack([paths[t, 1] for t in range(3)]), array[:, 1])
    paths[2, 0].unlink()
    with pytest.raises(OSError, match="missing"):
        open_stack(tmp_path)


def test_changed_file_is_noticed(path):
    tifffile.imwrite(path, noise(5, 20, 30))
    stack = open_stack(path)
    tifffile.imwrite(path, noise(6, 20, 30))
    with pytest.raises(OSError, match="changed"):
        np.asarray(stack)


@pytest.mark.parametrize("axes", ["TYX", "TYXS", "TZCYX", "CTYX", "YXZT", "TCYXS", "TSXY"])
@pytest.mark.parametrize("times", [[0, 2, 4, 6, 8], [0, 1, 3, 3.5, 9]])
def test_written_file_reads_back(path, axes, times, monkeypatch):
    monkeypatch.setattr("napari_egomotion.files.export._BATCH_BYTES", 3000)
    sizes = {"T": 5, "Z": 4, "C": 2, "Y": 20, "X": 30, "S": 3}
    array = noise(*(sizes[letter] for letter in axes), dtype=">u2")
    names = ("α <&> β", "red") if "C" in axes else None
    fields = {"pixel_size": (0.5, 0.25), "unit": "um", "channel_names": names}
    fields["z_step"] = 2.0 if "Z" in axes else None
    save(
        path, replace(as_stack(array, axes), times=np.array(times, float), **fields), overwrite=True
    )
    stack = open_stack(path)
    assert {name: getattr(stack, name) for name in fields} == fields
    np.testing.assert_allclose(stack.times, times)
    expected = array.transpose([axes.index(letter) for letter in stack.axes])
    np.testing.assert_array_equal(stack, expected)
    np.testing.assert_array_equal(tifffile.imread(path), expected)


@pytest.mark.parametrize("dtype", ["?", "i1", "f2", "f8", "i8"])
def test_written_values_and_pixel_aspect(path, dtype):
    array = noise(3, 20, 30, dtype=dtype)
    save(path, replace(as_stack(array), pixel_size=(1.0, 1.25)), overwrite=True)
    stack = open_stack(path)
    assert (stack.pixel_size, stack.unit) == (pytest.approx((1, 1.25)), None)
    np.testing.assert_array_equal(stack, array)


def test_bigtiff_when_needed(path, monkeypatch):
    monkeypatch.setattr(tiff_writer, "_CLASSIC_TIFF_BYTES", 5000)
    path = path.with_suffix(".ome.tif")
    save(path, as_stack(noise(5, 20, 30)), overwrite=True)
    with tifffile.TiffFile(path) as tiff:
        assert tiff.is_bigtiff


def test_failed_write_leaves_the_old_file(path):
    save(path, as_stack(noise(5, 20, 30)), overwrite=True)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="read from it"):
        save(path, open_stack(path), overwrite=True)
    with pytest.raises(ValueError, match="integers beyond"):
        save(path, as_stack(np.full((5, 20, 30), 2**60 + 1)), overwrite=True)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
