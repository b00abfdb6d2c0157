import pickle
import sys

import mrcfile
import numpy as np
import pytest

import napari_egomotion as ego

FILM = np.random.default_rng(0).integers(0, 4000, (5, 2, 12, 16), dtype=np.uint16)


def write_mrc(path, data, voxel=(20.0, 30.0, 50.0), **header):
    with mrcfile.new(path, data) as file:
        file.voxel_size = voxel
        for name, value in header.items():
            file.header[name] = value
    return path


@pytest.mark.parametrize(
    ("array", "axes", "letters", "expected"),
    [
        (FILM[:, 0], None, "TYX", FILM[:, 0]),
        (np.asfortranarray(FILM[:, 0]), None, "TYX", FILM[:, 0]),
        (FILM[:, :1, :, :, None].astype(">u2"), None, "TYX", FILM[:, 0]),
        (FILM[..., :3], None, "TYXS", FILM[..., :3]),
        (FILM, "CTYX", "CTYX", FILM),
        (FILM, "TSYX", "TYXS", np.moveaxis(FILM, 1, -1)),
    ],
)
def test_npy_gives_its_pixels_also_after_pickling(tmp_path, array, axes, letters, expected):
    np.save(tmp_path / "a.npy", array)
    stack = ego.open_stack((tmp_path / "a.npy").rename(tmp_path / "renamed"), axes=axes)
    assert (stack.axes, stack.data.dtype) == (letters, np.uint16)
    assert stack.data.chunksize[letters.index("T")] == 1
    np.testing.assert_array_equal(stack.data, expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), expected)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (FILM, "ambiguous"),
        (np.zeros(()), "no pictures"),
        (np.full((3, 8, 8), None), "type object"),
    ],
)
def test_npy_that_is_no_stack_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        ego.open_stack(tmp_path / "a.npy")


@pytest.mark.parametrize(("size", "message"), [(999, "cut short"), (10**8 + 128, "limit")])
def test_a_hundred_million_frames_are_refused(tmp_path, size, message):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "u1", "fortran_order": False, "shape": (10**8, 1, 1)}
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(size)
    with pytest.raises(OSError, match=message):
        ego.open_stack(tmp_path / "a.npy", axes="TYX")


def test_several_files_can_be_channels_but_not_frames(tmp_path):
    paths = [write_mrc(tmp_path / f"{name}.mrc", FILM[:, c]) for c, name in enumerate("ab")]
    np.testing.assert_array_equal(ego.open_stack(paths, axes="CTYX").data, FILM.swapaxes(0, 1))
    with pytest.raises(ValueError, match="Open one at a time"):
        ego.open_stack(paths)


def test_an_open_file_is_not_saved_over_and_a_change_is_noticed(tmp_path):
    path = write_mrc(tmp_path / "misnamed.tif", FILM[:, 0])
    stack = ego.open_stack(path)
    with pytest.raises(ValueError, match="is read from it"):
        ego.save(path, stack.data + 1, overwrite=True)
    path.write_bytes(b"")
    with pytest.raises(OSError, match="has changed"):
        stack.data[0].compute()


@pytest.mark.parametrize("dtype", ["u2", ">i2", "f4", "i1"])
def test_mrc_gives_pixels_and_their_size(tmp_path, dtype):
    data = FILM[:, 0].astype(dtype)
    stack = ego.open_stack(write_mrc(tmp_path / "a.mrc", data))
    assert (stack.axes, stack.unit, stack.z_step) == ("TYX", "nm", None)
    assert stack.pixel_size == pytest.approx((3, 2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stack.data)), data)


def test_mrc_volumes_keep_their_depth_and_the_order_of_their_axes(tmp_path):
    stack = ego.open_stack(write_mrc(tmp_path / "a.mrc", FILM, mapc=2, mapr=1))
    assert stack.axes == "TZYX"
    assert (*stack.pixel_size, stack.z_step) == pytest.approx((2, 3, 5))
    np.testing.assert_array_equal(stack.data, FILM)


def test_an_old_mrc_without_signature_or_calibration_opens(tmp_path):
    with mrcfile.new(tmp_path / "a.st", FILM[:, 0]) as file:
        file.set_extended_header(np.ones(96, "u1"))
        file.header.map, file.header.machst = b"", 0
    stack = ego.open_stack(tmp_path / "a.st")
    assert stack.pixel_size is None
    np.testing.assert_array_equal(stack.data, FILM[:, 0])


@pytest.mark.parametrize(("flags", "dtype"), [(0, np.uint8), (1, np.int8)])
def test_imods_bytes_are_signed_only_if_it_says_so(tmp_path, flags, dtype):
    data = FILM[:, 0].astype(np.int8)
    with write_mrc(tmp_path / "a.mrc", data).open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + bytes([flags, 0, 0, 0]))
    np.testing.assert_array_equal(ego.open_stack(tmp_path / "a.mrc").data, data.view(dtype))


def test_a_bad_mrc_is_refused(tmp_path):
    with pytest.raises(OSError, match="cut short"):
        ego.open_stack(write_mrc(tmp_path / "a.mrc", FILM[:, 0], nz=10**8))
    with pytest.raises(ValueError, match="mode 101"):
        ego.open_stack(write_mrc(tmp_path / "b.mrc", FILM[:, 0], mode=101))


@pytest.mark.parametrize(
    ("module", "start"),
    [
        ("nd2", b"\xda\xce\xbe\x0a"),
        ("pylibCZIrw.czi", b"ZISRAWFILE"),
        ("liffile", b"p\0\0\0\0\0\0\0*\0\0\0\0<\0"),
        ("mrcfile.utils", b"\2\0\0\0" * 52 + b"MAP "),
    ],
)
def test_a_missing_library_gives_the_pip_command(tmp_path, monkeypatch, module, start):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "a").write_bytes(start.ljust(1024, b"\0"))
    with pytest.raises(OSError, match=r'pip install ("napari-egomotion\[formats\]"|pylibCZIrw)'):
        ego.open_stack(tmp_path / "a")
