"""Maps, as GDAL reads them."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import rasterio
from skimage import data

import napari_egomotion as ego
from napari_egomotion.plugin.io.reader import get_reader

COLOUR = np.tile(data.astronaut(), (2, 2, 1))[:700, :901]
SHOWN = np.add(*np.indices(COLOUR.shape[:2])) > 300
PICTURES = {
    "YXS": COLOUR,
    "YX": COLOUR[..., 0] / np.float32(255),
    "CYX": np.moveaxis(COLOUR, -1, 0) * np.uint16(200),
}


def a_map(picture, axes):
    halved = picture[tuple(slice(None, None, 2 if a in "YX" else 1) for a in axes)]
    return SimpleNamespace(
        levels=[da.from_array(picture), da.from_array(halved)],
        origin=(-30, -40),
        coverage=da.from_array(SHOWN.astype(np.uint16)),
        _georeference=(32719, 0.25, (400_000.0, 6_100_000.0)),
    )


@pytest.mark.parametrize("axes", PICTURES)
def test_a_map_has_its_place_its_mask_and_overviews(tmp_path, axes):
    picture, path = PICTURES[axes], tmp_path / "map.tif"
    ego.save(path, a_map(picture, axes), axes="T" + axes)
    bands = np.moveaxis(picture, -1, 0) if "S" in axes else picture.reshape(-1, *SHOWN.shape)
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 32719
        assert file.xy(8, 4) == (400_001, 6_099_998)
        assert (file.block_shapes[0][0] < 700, file.overviews(1)) == (True, [2])
        np.testing.assert_array_equal(file.read(), bands)
        np.testing.assert_array_equal(file.dataset_mask() > 0, SHOWN)
    with rasterio.open(path, overview_level=0) as file:
        np.testing.assert_array_equal(file.read(), bands[:, ::2, ::2])
        assert np.mean((file.dataset_mask() > 0) != SHOWN[::2, ::2]) < 0.003

    ((levels, options, _),) = get_reader(str(path))(str(path))
    np.testing.assert_array_equal(levels[0], picture)
    assert len(levels) == 2
    assert tuple(options["scale"][-2:]) == (0.25, 0.25)


def test_other_formats_keep_the_scale(tmp_path):
    ego.save(tmp_path / "map.ome.tif", a_map(COLOUR, "YXS"))
    ((_, options, _),) = get_reader("")(str(tmp_path / "map.ome.tif"))
    picture = options["metadata"]["picture"]
    assert (picture.pixel_size, picture.unit) == ((0.25, 0.25), "m")


def test_a_refusal_and_a_cancel_leave_nothing(tmp_path):
    with pytest.raises(ValueError, match=r"GeoTIFF holds one picture.*\.ome\.tif"):
        ego.save(tmp_path / "map.tif", a_map(PICTURES["CYX"], "ZYX"), axes="TZYX")

    def cancel(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ego.save(tmp_path / "map.tif", a_map(COLOUR, "YXS"), progress=cancel)
    assert not list(tmp_path.iterdir())
