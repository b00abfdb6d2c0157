import json
import pickle
import shutil

import numpy as np
import pytest
import zarr

import napari_egomotion as ego

PIXELS = np.random.default_rng(0).integers(1, 999, (5, 2, 1, 20, 30), "u2")
AXES = [
    {"name": "t", "type": "time", "unit": "minute"},
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
]


def write(path, version="0.4", pixels=PIXELS):
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for step in (1, 2):
        level = pixels[..., ::step, ::step]
        layout = {"shape": level.shape, "dtype": level.dtype, "chunks": (2, 1, 1, 16, 16)}
        group.create_array(f"s{step}", **layout)[:] = level
        scale = {"type": "scale", "scale": [2, 1, 1, 0.5 * step, 0.25 * step]}
        datasets.append({"path": f"s{step}", "coordinateTransformations": [scale]})
    found = {
        "multiscales": [{"axes": AXES, "datasets": datasets}],
        "omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]},
    }
    group.attrs.update(found if version == "0.4" else {"ome": {"version": version, **found}})
    return path


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_an_image_opens_calibrated_and_travels_to_a_worker(tmp_path, version):
    stack = ego.open_stack(write(tmp_path / "a.zarr", version))
    assert (stack.axes, stack.pixel_size, stack.unit) == ("TCYX", (0.5, 0.25), "um")
    assert (stack.channel_names, stack.times[-1]) == (("DAPI", "GFP"), 480)
    np.testing.assert_array_equal(stack, PIXELS[:, :, 0])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(stack._source)).read(3), PIXELS[3, :, 0]
    )


def test_several_images_need_a_position(tmp_path):
    zarr.open_group(tmp_path, mode="w", zarr_format=2)
    for number in (2, 10):
        write(tmp_path / str(number), pixels=PIXELS + number)
    with pytest.raises(ValueError, match="2 positions"):
        ego.open_stack(tmp_path)
    np.testing.assert_array_equal(ego.open_stack(tmp_path, position=1), PIXELS[:, :, 0] + 10)


@pytest.mark.parametrize("damage", ["metadata", "chunk", "last frame", "level"])
def test_a_store_cut_short_is_named(tmp_path, damage):
    path = write(tmp_path / "cut.zarr")
    if damage == "level":
        shutil.rmtree(path / "s1")
    elif damage == "last frame":
        for chunk in (path / "s1").glob("2.*"):
            chunk.unlink()
    else:
        file = path / (".zattrs" if damage == "metadata" else "s1/2.1.0.1.1")
        file.write_bytes(file.read_bytes()[:12])
    with pytest.raises(OSError, match=r"cut\.zarr is damaged"):
        ego.open_stack(path)


@pytest.mark.parametrize(
    "change", [{"filters": [{"id": "pickle"}]}, {"compressor": {"id": "pickle"}}]
)
def test_nothing_is_unpickled(tmp_path, change):
    path = write(tmp_path / "a.zarr")
    file = path / "s1" / ".zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    for source in path, path / "s1":
        with pytest.raises(ValueError, match="codec 'pickle'"):
            ego.open_stack(source)


def test_plain_arrays_open_from_their_path_or_as_they_are(tmp_path):
    for version in (2, 3):
        path = tmp_path / f"{version}.zarr"
        array = zarr.create_array(path, data=PIXELS[:, 0, 0], zarr_format=version)
        for source in path, array:
            np.testing.assert_array_equal(ego.open_stack(source), PIXELS[:, 0, 0])


@pytest.mark.parametrize("shape", [(10**8, 8, 8), (2, 10**8, 8, 8), (10**5, 10**5, 8, 8)])
def test_an_absurd_count_is_refused(tmp_path, shape):
    chunks = (1,) * (len(shape) - 2) + (8, 8)
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=chunks, dtype="u1")
    with pytest.raises(OSError, match=r"a\.zarr declares .* past the limit"):
        ego.open_stack(tmp_path / "a.zarr")
