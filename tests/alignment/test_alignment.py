"""What an alignment moves, and its file."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.layers import Labels, Points, Shapes, Tracks
from scenes import as_bytes, picture

import napari_egomotion as ego
from napari_egomotion.cli import main

# Written by a release. Never regenerate it.
KEPT = Path(__file__).parent / "files" / "version-1.alignment.json"
FIXED = as_bytes(picture()[:160, :200])
# Its pixel (r, c) is the fixed image's (20 + c, 169 - r).
MOVING = np.rot90(FIXED[20:140, 30:170])


@pytest.fixture(scope="module")
def alignment():
    clicks = [(20, 169), (120, 169), (20, 69)], [(0, 0), (0, 100), (100, 0)]
    return ego.align(FIXED, MOVING, landmarks=clicks, refine=False)


@pytest.mark.parametrize("shape", [(), (3, 2)])
@pytest.mark.parametrize("colours", [(), (3,)])
def test_every_plane_moves_lazily(alignment, shape, colours):
    def spread(plane):
        return np.broadcast_to(
            plane.reshape(plane.shape + (1,) * len(colours)), shape + plane.shape + colours
        )

    expected = np.zeros_like(FIXED)
    expected[20:140, 30:170] = FIXED[20:140, 30:170]
    result = alignment.apply(spread(MOVING))
    assert isinstance(result, da.Array)
    assert result.dtype == np.uint8
    np.testing.assert_array_equal(result, spread(expected))


def test_labels_gain_no_values():
    labels = Labels((np.indices((60, 80)).sum(axis=0) // 9 % 2 * 1000 + 7).astype(np.int32))
    assert set(np.unique(np.asarray(ego.Alignment.load(KEPT).apply(labels)))) <= {0, 7, 1007}


def test_points_shapes_and_tracks_move(alignment):
    np.testing.assert_allclose(alignment.apply(Points([(4, 10, 30)])), [(4, 50, 159)])
    np.testing.assert_allclose(alignment.apply(Tracks([(1, 0, 10, 30)])), [(1, 0, 50, 159)])
    (line,) = alignment.apply(Shapes([[(0, 0), (10, 30)]], shape_type="line"))
    np.testing.assert_allclose(line, [(20, 169), (50, 159)])


def test_pixels_of_another_size_are_refused(alignment):
    with pytest.raises(ValueError, match="shape"):
        alignment.apply(FIXED)


def test_the_kept_file_opens_and_is_saved_exactly(tmp_path):
    kept = ego.Alignment.load(KEPT)
    assert (kept.status, kept.fixed_shape, kept.moving_shape) == ("set by user", (64, 72), (60, 80))
    np.testing.assert_allclose(kept.to_moving([(10, 10), (30, 35)]), [(12, 7), (34, 33)])
    kept.save(tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_bytes()) == json.loads(KEPT.read_bytes())


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "napari-egomotion motion"}, "not an alignment"),
        ({"matrix": [[0] * 3] * 3}, "inverse"),
        ({"field": {"moves": [], "start": [], "spacing": []}}, "field"),
        ({"fixed_shape": [0, 4]}, "fixed_shape"),
        ({"matrx": 1}, "matrx"),
    ],
)
def test_a_damaged_file_is_refused(change, said, tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps(json.loads(KEPT.read_bytes()) | change))
    with pytest.raises(ValueError, match=said):
        ego.Alignment.load(path)


def test_only_an_alignment_is_replaced(alignment, tmp_path):
    (path := tmp_path / "notes.json").write_text("{}")
    with pytest.raises(FileExistsError):
        alignment.save(path)
    assert path.read_text() == "{}"


def test_the_command_aligns_and_its_file_serves_a_batch(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, pixels in {"f": FIXED, "m": MOVING, "n": 255 - MOVING, "z": 0 * MOVING}.items():
        tifffile.imwrite(f"{name}.tif", pixels)
    assert main(["align", "f.tif", "z.tif", "m.tif", "--out", "out"]) == 1
    assert "blank" in capsys.readouterr().err
    assert main(["align", "--alignment", "out/m.alignment.json", "n.tif", "--out", "out"]) == 0
    assert not list(Path("out").glob("z*"))
    for name, expected in {"m": FIXED, "n": 255 - FIXED}.items():
        difference = tifffile.imread(f"out/{name}.aligned.ome.tif") - expected.astype(int)
        assert np.abs(difference[22:138, 32:168]).max() <= 2
    assert main(["align", "f.tif", "m.tif", "--out", "f.tif", "--overwrite"]) == 1
    np.testing.assert_array_equal(tifffile.imread("f.tif"), FIXED)
