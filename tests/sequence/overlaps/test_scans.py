from dataclasses import replace

import numpy as np
import pytest
import tifffile
from flights import ground_of
from scipy import ndimage
from tissue import tissue

import napari_egomotion as ego
from napari_egomotion.cli import main
from napari_egomotion.motion.grid import cells_of, parsed_layout
from napari_egomotion.motion.verdict_text import verdict

TILES = {"model": "translation", "against": "all"}
GRID, SIDE = ego.Grid(3, 4, order="columns", snake=True), 120


@pytest.fixture(scope="module")
def scan():
    """Shaded and dusty tiles from a stage that is turned by 1.5°, and their (row, column)."""
    rng = np.random.default_rng(0)
    ground, pixels = ndimage.spline_filter(ground_of(520, rng)), np.indices((SIDE, SIDE))
    places = 20 + cells_of(GRID) @ [[110, 3], [-3, 106]] + rng.uniform(-1.5, 1.5, (12, 2))
    lamp = 1 - 0.15 * ((pixels / 60 - 1) ** 2).sum(axis=0)
    lamp *= 1 - 3 * ndimage.gaussian_filter((rng.random(lamp.shape) < 0.002) * 1.0, 1.5)
    views = [
        ndimage.map_coordinates(ground, pixels + x[:, None, None], prefilter=False) for x in places
    ]
    return rng.poisson(2000 * lamp * np.clip(views, 0, None)).astype(np.uint16), places - places[0]


def errors(motion, places):
    return np.hypot(*(motion.matrices[:, 1::-1, 2] + places - places[motion.reference]).T)


def write(folder, tiles):
    for k, tile in enumerate(tiles):
        tifffile.imwrite(folder / f"{k + 1}.tif", tile)


def test_a_rough_grid_is_enough(scan, tmp_path):
    motion = ego.estimate(scan[0], **TILES, layout=GRID)
    assert (errors(motion, scan[1]) <= np.minimum(0.15, 5 * motion.uncertainty + 1e-9)).all()
    motion.save(tmp_path / "a.json")
    assert ego.Motion.load(tmp_path / "a.json").settings.layout == GRID


@pytest.mark.parametrize("axes", [[[1, 0], [0, 1]], [[0, -1], [1, 0]], [[-1, 0], [0, 1]]])
@pytest.mark.parametrize("calibration", [{}, {"pixel_size": (0.5, 0.5), "unit": "um"}])
def test_the_stage_may_be_turned_mirrored_and_in_any_unit(scan, axes, calibration):
    stack = replace(
        ego.open_stack(scan[0]), _places=54.0 * cells_of(GRID) @ axes + 7000, **calibration
    )
    assert errors(ego.estimate(stack, **TILES), scan[1]).max() < 0.15


def test_an_empty_tile_lies_where_the_stage_puts_it_and_leaves_no_hole(scan):
    tiles = scan[0].copy()
    tiles[[0, 4]] = np.random.default_rng(0).poisson(500, tiles[:2].shape)
    motion = ego.estimate(tiles, **TILES, layout=GRID)
    assert np.flatnonzero(np.equal(motion.status, "placed by stage")).tolist() == [0, 4]
    assert (errors(motion, scan[1])[[0, 4]] < np.minimum(4, 3 * motion.uncertainty[[0, 4]])).all()
    assert len(ego.mosaic(tiles, motion).frames) == 12
    assert not verdict(motion).alert


def test_specks_and_a_wrong_order_are_not_matched(scan):
    specks = (np.random.default_rng(0).random(scan[0].shape) < 4e-4).astype(np.uint8)
    for tiles in specks, scan[0][np.r_[0:12:2, 1:12:2]]:
        with pytest.warns(ego.MotionWarning, match="lie where the grid puts them"):
            ego.estimate(tiles, **TILES, layout=GRID)


def test_fijis_list_is_read_beside_the_tiles_and_written(scan, tmp_path):
    write(tmp_path, scan[0])
    lines = [f"{k + 1}.tif; ; ({108 * x}, {108.0 * y})" for k, (y, x) in enumerate(cells_of(GRID))]
    (tmp_path / "TileConfiguration.txt").write_text(
        "\r\n".join(["# Tiles", "dim = 2", *lines[::-1]])
    )
    motion = ego.estimate(tmp_path, **TILES)
    assert errors(motion, scan[1]).max() < 0.15
    motion.export(registered := tmp_path / "TileConfiguration.registered.txt")
    assert registered.read_text().splitlines()[:3] == ["dim = 2", "", "1.tif; ; (0.000, 0.000)"]
    assert errors(ego.estimate(tmp_path, **TILES, layout=registered), scan[1]).max() < 0.15
    with pytest.raises(FileExistsError):
        motion.export(tmp_path / "TileConfiguration.txt")
    for text, message in (
        ("\n".join(lines[1:]), r"no line for 1\.tif"),
        ("1.tif; (3, 4", "Line 1"),
    ):
        registered.write_text(text)
        with pytest.raises(ValueError, match=message):
            ego.estimate(tmp_path, **TILES, layout=registered)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": GRID}, "Pass model='translation'"),
        (TILES | {"layout": ego.Grid(2, 2)}, "has 4 tiles"),
        (TILES | {"layout": [1, 2]}, "must be a Grid"),
    ],
)
def test_a_layout_that_cannot_hold_is_refused(scan, options, message):
    with pytest.raises(ValueError, match=message):
        ego.estimate(scan[0], **options)


def test_the_command_takes_a_grid_and_says_what_it_left_out(scan, tmp_path, capsys):
    (folder := tmp_path / "tiles").mkdir()
    write(folder, scan[0])
    assert parsed_layout("3x4, 10%, columns, snake") == GRID
    flags = ["--model", "translation", "--against", "all", "--layout", "3x4,0.1,columns,snake"]
    assert main(["mosaic", str(folder), *flags, "--out", str(tmp_path)]) == 0
    assert "has 12 pictures, and leaves out 0" in capsys.readouterr().out


@pytest.mark.parametrize("layout", [None, ego.Grid(2, 2, overlap=0.3)])
def test_z_stacks_are_placed_and_joined_in_three_dimensions(layout):
    places = np.array([(20, 2, 2), (23.4, 3, 38.5), (18.7, 39.2, 1), (26, 40, 39)])
    tiles = np.array([ndimage.shift(tissue(), -x)[:20, :52, :52] for x in places])
    tiles = np.random.default_rng(0).poisson(5 + 200 * tiles.clip(0)).astype(np.uint16)
    result = ego.mosaic(
        tiles, ego.estimate(tiles, axes="PZYX", **TILES, layout=layout), axes="PZYX"
    )
    found = np.array([result.locate([0, 0, 0], k) for k in range(4)])
    np.testing.assert_allclose(found - found[0], places - places[0], atol=0.15)
    image, inside = (
        np.asarray(result.image, float),
        np.random.default_rng(0).uniform(0.1, 0.9, (500, 3)) * (20, 52, 52),
    )
    shown = ndimage.map_coordinates(image, (found[3] + inside).T, order=1)
    assert (
        np.corrcoef(shown, ndimage.map_coordinates(tissue(), (places[3] + inside).T))[0, 1] > 0.97
    )
    assert not image[0, -5:, -5:].any()


def test_a_tiled_time_lapse_gives_a_mosaic_for_each_time(scan, tmp_path):
    stack = ego.open_stack(
        scan[0][:, None, None] * np.uint16([[1, 2], [3, 4], [5, 6]])[..., None, None], axes="PTCYX"
    )
    motion = ego.estimate(stack, **TILES, layout=GRID)
    assert motion.settings.along == "P"
    ego.save(tmp_path / "a.ome.tif", ego.mosaic(stack, motion), like=stack)
    saved = ego.open_stack(tmp_path / "a.ome.tif")
    assert (saved.axes, saved.data.shape[:2]) == ("TCYX", (3, 2))
    np.testing.assert_allclose(saved.data[2, 1], 6.0 * saved.data[0, 0], atol=4)
    with pytest.raises(ValueError, match="both positions and time"):
        ego.estimate(stack)


@pytest.mark.parametrize("times", [1, 2])
def test_all_positions_of_a_file_are_tiles_or_jobs(scan, tmp_path, times):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        for tile, (y, x) in zip(scan[0][:3], 108.0 * cells_of(GRID), strict=False):
            plane = {
                "PositionX": [x] * times,
                "PositionY": [y] * times,
                "PositionXUnit": ["µm"] * times,
                "PositionYUnit": ["µm"] * times,
            }
            writer.write(
                np.array([tile] * times),
                metadata={"axes": "TYX", "PhysicalSizeX": 1, "PhysicalSizeY": 1, "Plane": plane},
            )
    stack = ego.open_stack(path, position="all")
    assert stack.axes == ("PYX", "PTYX")[times - 1]
    assert errors(ego.estimate(stack, **TILES), scan[1][:3]).max() < 0.15
    if times > 1:
        assert (
            main(
                [
                    "estimate",
                    str(path),
                    "--position",
                    "all",
                    "--report",
                    "--out",
                    str(tmp_path / "o"),
                ]
            )
            == 0
        )
        assert len(list((tmp_path / "o").glob("a-position?.motion.json"))) == 3
        assert "position 2" in (tmp_path / "o/index.html").read_text(encoding="utf-8")
