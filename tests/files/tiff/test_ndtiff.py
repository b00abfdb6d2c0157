"""Sets laid out as NDTiff's specification says. Each plane holds its place in the index."""

import json
import os
import struct
from itertools import product

import numpy as np
import pytest

import napari_egomotion as ego


def write(folder, planes, *, each=100, version=3):
    summary = json.dumps({"PixelSize_um": 0.5, "z-step_um": -2}).encode()
    start = struct.pack(
        "<2sH6I", b"II", 42, 28 + len(summary), 483729, version, 3, 2355492, len(summary)
    )
    index, paths = b"", []
    for first in range(0, len(planes), each):
        name = f"a_NDTiffStack{f'_{len(paths)}' if paths else ''}.tif"
        content, part = bytearray(start + summary), planes[first : first + each]
        for number, axes in enumerate(part, first):
            stage = {"XPositionUm": 10 * axes.get("position", 0), "YPositionUm": 0}
            notes = json.dumps({"ElapsedTime-ms": 100 * number} | stage).encode().ljust(80)
            at = len(content) + 6 + 7 * 12
            tags = {256: 9, 257: 8, 258: 16, 259: 1, 262: 1, 273: at, 279: 144}
            content += b"\7\0" + b"".join(struct.pack("<HHII", k, 4, 1, v) for k, v in tags.items())
            content += struct.pack("<I", 0 if axes is part[-1] else at + 224)
            content += np.full(72, number, "<u2").tobytes() + notes
            for text in json.dumps(axes).encode(), name.encode():
                index += struct.pack("<I", len(text)) + text
            index += struct.pack("<8I", at, 9, 8, 1, 0, at + 144, 80, 0)
        paths.append(folder / name)
        paths[-1].write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
    return paths


def grid(**values):
    return [dict(zip(values, at, strict=True)) for at in product(*values.values())]


def numbers(stack):
    return np.asarray(stack.data)[..., 0, 0].tolist()


def test_any_part_of_a_set_opens_all_of_it_once(tmp_path):
    planes = grid(time=range(4), channel=["GFP", "DAPI"], z=[-1, 0, 1])
    paths = write(tmp_path, planes[:-2], each=7)
    for source in tmp_path, paths, paths[0], paths[2]:
        stack = ego.open_stack(source)
        assert (stack.axes, stack.channel_names) == ("TZCYX", ("GFP", "DAPI"))
        assert (stack.pixel_size, stack.z_step, stack.unit) == ((0.5, 0.5), 2, "um")
        assert numbers(stack) == np.arange(18).reshape(3, 2, 3).swapaxes(1, 2).tolist()
        np.testing.assert_allclose(stack.times, [0, 0.6, 1.2])
    with pytest.raises(ValueError, match="Open its folder"):
        ego.open_stack(paths[:2])
    with pytest.raises(ValueError, match="read from it"):
        ego.save(paths[1], ego.open_stack(paths[0]), overwrite=True)


def test_positions_are_chosen(tmp_path):
    write(tmp_path, grid(time=range(3), position=range(2)))
    with pytest.raises(ValueError, match="2 positions"):
        ego.open_stack(tmp_path)
    assert numbers(ego.open_stack(tmp_path, position=1)) == [1, 3, 5]


def test_positions_without_time_are_tiles(tmp_path):
    write(tmp_path, grid(position=range(3)))
    stack = ego.open_stack(tmp_path)
    assert (numbers(stack), stack._places[:, 1].tolist()) == ([0, 1, 2], [0, 10, 20])


@pytest.mark.parametrize(
    ("name", "lost", "message"),
    [
        ("a_NDTiffStack_1.tif", None, "missing"),
        ("a_NDTiffStack_1.tif", 100, "ends before"),
        ("NDTiff.index", 5, "lists only 5|index is damaged"),
        ("NDTiff.index", 3 * 70, "lists only [23]"),
        ("NDTiff.index", None, "not beside it"),
    ],
)
def test_a_set_that_lacks_a_part_is_refused(tmp_path, name, lost, message):
    first, _ = write(tmp_path, grid(time=range(6)), each=3)
    if lost:
        os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - lost)
    else:
        (tmp_path / name).unlink()
    with pytest.raises(OSError, match=message):
        ego.open_stack(first)


def test_a_later_version_is_named(tmp_path):
    write(tmp_path, grid(time=range(3)), version=4)
    with pytest.raises(OSError, match="NDTiff version 4"):
        ego.open_stack(tmp_path)
