import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from tissue import tissue

import napari_egomotion as ego
from napari_egomotion.geometry.transform import Transform
from napari_egomotion.geometry.volume_models import VolumeModel
from napari_egomotion.render.resampling.volumes import moved_volumes

VOLUME = 100 * tissue()[:20, :30, :40]
MATRIX = VolumeModel("rigid3d", VOLUME.shape, np.ones(3)).exp(
    np.array([0, 0.1, 0.05, 0.2, 0.1, 0.3])
)


def moved(volume, interpolation, axes="ZYX"):
    stack = ego.Stack(da.from_array(volume), axes)
    return np.asarray(moved_volumes(stack, [Transform(MATRIX)], VOLUME.shape, interpolation))


@pytest.mark.parametrize("dtype", ["f8", "f2", "u1", ">i2", "i8"])
@pytest.mark.parametrize(
    ("interpolation", "order", "within"), [("nearest", 0, 0), ("linear", 1, 0.51), ("cubic", 3, 6)]
)
def test_an_oblique_map_is_scipys(dtype, interpolation, order, within):
    volume, backwards = VOLUME.astype(dtype), MATRIX[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
    expected = ndimage.affine_transform(volume.astype(float), backwards, order=order, cval=np.nan)
    found, inner = moved(volume, interpolation), ndimage.minimum_filter(expected == expected, 3)
    assert found.dtype == volume.dtype
    assert np.abs(found - expected)[inner].max() <= within


def test_missing_values_do_not_spread_and_colours_move_alike():
    volume = np.stack([VOLUME, 2 * VOLUME, VOLUME], axis=-1)
    volume[10, 15, 20] = np.nan
    found = moved(volume, "cubic", "ZYXS")
    np.testing.assert_array_equal(np.isnan(found), np.isnan(moved(volume, "nearest", "ZYXS")))
    np.testing.assert_allclose(found[..., 1], 2 * found[..., 0])


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_one_slice_reads_only_its_neighbours(name, tmp_path, monkeypatch):
    volumes = np.random.default_rng(0).integers(0, 255, (2, 30, 512, 512), np.uint8)
    ego.save(tmp_path / name, volumes, axes="TZYX")
    stack = ego.open_stack(tmp_path / name)
    motion = ego.Motion(np.tile(np.eye(3), (2, 1, 1)), (512, 512), z_shifts=[0, 2.5])
    kind, parts = type(stack._source), []
    read = kind.read_slices
    monkeypatch.setattr(kind, "read", None)
    monkeypatch.setattr(kind, "read_slices", lambda *x: parts.append(x[-1]) or read(*x))
    found = ego.stabilize(stack, motion, interpolation="linear")[1, 10].compute()
    assert np.abs(found - volumes[1, 12:14].mean(axis=0)).max() <= 0.5
    assert len(parts) <= 4
