"""Where pictures were taken, and photographs that are unlike the rest of their folder."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from PIL import Image
from PIL.TiffImagePlugin import IFDRational
from skimage import data

from napari_egomotion import open_stack
from napari_egomotion.plugin.fields.channel_fields import channel_stacks, joined
from napari_egomotion.plugin.io.composite import image_layers

SCENE = Image.fromarray(data.astronaut()[:384])


def gps(latitude, longitude):
    def parts(angle):
        minutes, seconds = divmod(abs(angle) * 3600, 60)
        return float(minutes // 60), float(minutes % 60), float(seconds)

    return {1: "NS"[latitude < 0], 2: parts(latitude), 3: "EW"[longitude < 0], 4: parts(longitude)}


def photograph(path, fix=None, size=(80, 60), model="one", orientation=1):
    exif = Image.Exif()
    exif[0x0110], exif[0x8769] = model, {0xA405: 24}
    exif[0x0112] = orientation
    if fix:
        exif[0x8825] = fix
    SCENE.resize(size, Image.Resampling.LANCZOS).save(path, exif=exif.tobytes())


def flight(folder, fixes, ending="jpg"):
    for t, fix in enumerate(fixes):
        photograph(folder / f"{t}.{ending}", fix)
    return open_stack(folder)


@pytest.mark.parametrize("ending", ["jpg", "tif"])
@pytest.mark.parametrize(
    ("latitude", "longitude", "epsg", "northing"),
    # On a zone's central meridian, 45° is 4,984,944.4 m of arc, times UTM's scale of 0.9996.
    [(45, 9, 32632, 4_982_950.4), (-45, -69, 32719, 5_017_049.6)],
)
def test_fixes_are_projected(tmp_path, ending, latitude, longitude, epsg, northing):
    stack = flight(tmp_path, [gps(latitude, longitude), None], ending)
    assert stack._epsg == epsg
    np.testing.assert_allclose(stack._places, [[500_000, northing], [np.nan] * 2], 0, 0.1)


@pytest.mark.parametrize("border", [12, 180])
def test_a_flight_over_the_equator_and_a_zone_border_keeps_its_shape(tmp_path, border):
    steps = np.array([-1.5, -0.5, 0.5, 1.5]) / 1000
    stack = flight(tmp_path, [gps(x, (border + x + 180) % 360 - 180) for x in steps.tolist()])
    np.testing.assert_allclose(np.diff(stack._places, axis=0), [[111.4, 110.7]] * 3, atol=0.1)


def test_useless_fixes_are_unknown(tmp_path):
    good = gps(50, 8)
    broken = [{2: (IFDRational(0, 0),) * 3}, {9: "V"}, {1: ""}, {4: (400.0, 0.0, 0.0)}]
    bad = [gps(0, 0), gps(-30, 140), gps(89, 8), {1: "N"}, *(good | x for x in broken)]
    stack = flight(tmp_path, [*bad, good, good])
    assert stack._epsg == 32632
    assert np.isfinite(stack._places[:, 0]).tolist() == [False] * len(bad) + [True] * 2


def tile(path, y, x, dialect):
    pixels = np.zeros((2, 20, 30), np.uint16)
    if dialect == "ome":
        metadata = {"axes": "CYX", "Plane": {"PositionY": [y] * 2, "PositionX": [x] * 2}}
        metadata["Channel"] = {"Color": [-16776961, 16711935]}
        tifffile.imwrite(path, pixels, ome=True, metadata=metadata)
    elif dialect == "imagej":
        tifffile.imwrite(path, pixels[0], imagej=True, metadata={"yorigin": -y, "xorigin": -x})
    elif dialect == "micro-manager":
        notes = f'{{"YPositionUm": {y}, "XPositionUm": {x}}}'
        tifffile.imwrite(path, pixels[0], extratags=[(51123, "s", 0, notes, True)])
    else:
        told = f'<prop id="stage-position-y" value="{y}"/><prop id="stage-position-x" value="{x}"/>'
        text = f"<MetaData><PlaneInfo>{told}</PlaneInfo></MetaData>"
        tifffile.imwrite(path, pixels[0], description=text, software="MetaSeries", metadata=None)


@pytest.mark.parametrize("dialect", ["ome", "imagej", "micro-manager", "metaseries"])
def test_stage_positions(tmp_path, dialect):
    places = [(0, 0), (0, 27), (18, 27)]
    for t, place in enumerate(places):
        tile(tmp_path / f"{t}.tif", *place, dialect)
    stack = open_stack(tmp_path)
    assert stack._epsg is None
    np.testing.assert_array_equal(stack._places, places)


def test_places_stay_with_their_frames_or_are_dropped(tmp_path):
    for t in range(3):
        tile(tmp_path / f"{t}.tif", 5, 27 * t, "ome")
    stack, viewer = open_stack(tmp_path), ViewerModel()
    assert replace(stack, data=stack.data[::-1])._places is None
    assert open_stack(stack, axes="CTYX")._places is None
    red, _ = (viewer.add_image(x, **meta) for x, meta, _ in image_layers(stack, [stack.data], "a"))
    both = joined(channel_stacks(viewer, red, open_stack(red)))
    assert both.axes == "CTYX"
    np.testing.assert_array_equal(both._places, stack._places)
    red.data = red.data[::-1]
    assert open_stack(red)._places is None


def test_another_size_is_scaled_and_strays_are_left_out(tmp_path):
    for t, size in enumerate([(72, 54), (80, 60), (80, 60), (161, 121), (80, 60)]):
        photograph(tmp_path / f"{2 * t}.png", gps(50, 8 + t / 1000), size)
    photograph(tmp_path / "1.png", size=(80, 40))
    photograph(tmp_path / "3.png", size=(40, 30), model="another")
    Image.new("L", (9, 9)).save(tmp_path / "logo.png")
    with pytest.warns(UserWarning, match=r"Left out 1\.png, 3\.png, logo\.png"):
        stack = open_stack(tmp_path)
    frames = np.asarray(stack).astype(float)
    assert frames.shape == (5, 60, 80, 3)
    assert np.abs(frames - frames[1]).mean(axis=(1, 2, 3)).max() < 5
    assert stack.fov == pytest.approx(71.6, abs=0.1)
    np.testing.assert_allclose(np.diff(stack._places[:, 0]), 71.7, atol=0.1)


def test_a_photograph_that_its_camera_took_for_upright_is_turned_back(tmp_path):
    for t, orientation in enumerate([6, 1, 1, 8, 1]):
        photograph(tmp_path / f"{t}.jpg", orientation=orientation)
    stack = open_stack(tmp_path)
    np.testing.assert_array_equal(stack.data, [stack.data[1]] * 5)
    assert (stack.frame_shape, stack.fov) == ((60, 80), pytest.approx(71.6, abs=0.1))


def test_a_microscope_frame_of_another_size_is_refused(tmp_path):
    for t, side in enumerate([40, 40, 20]):
        tifffile.imwrite(tmp_path / f"{t}.tif", np.zeros((side, side), np.uint16))
    with pytest.raises(ValueError, match=r"2\.tif has shape \(20, 20\)"):
        open_stack(tmp_path)


def test_tiles_named_by_row_and_column_are_frames(tmp_path):
    for row, column in np.ndindex(2, 3):
        tile(tmp_path / f"scan_r{row}_c{column}.tif", 18 * row, 27 * column, "micro-manager")
    stack = open_stack(tmp_path)
    assert stack.axes == "TYX"
    np.testing.assert_array_equal(stack._places, np.array(list(np.ndindex(2, 3))) * [18, 27])


TILES = np.random.default_rng(0).integers(0, 4000, (3, 2, 20, 30), np.uint16)


def series_file(path, letter, step):
    with tifffile.TiffWriter(path, ome=True) as file:
        for k, pixels in enumerate(TILES):
            at = {"PositionY": 0.5, "PositionX": step * k, "PositionXUnit": "mm"}
            plane = {name: [x] * 2 for name, x in (at | {"PositionYUnit": "mm"}).items()}
            size = {"PhysicalSizeX": 2, "PhysicalSizeY": 2}
            file.write(pixels, metadata={"axes": letter + "YX", "Plane": plane, **size})
    return path


def test_the_series_of_one_file_are_tiles_if_the_stage_moved_between_them(tmp_path):
    stack = open_stack(series_file(tmp_path / "a.ome.tif", "C", 0.054))
    assert (stack.axes, stack.pixel_size) == ("TCYX", (2, 2))
    np.testing.assert_array_equal(stack.data, TILES)
    np.testing.assert_allclose(stack._places, [(500, 0), (500, 54), (500, 108)])
    for letter, step in ("C", 0), ("T", 0.054), ("Z", 0.054):
        path = series_file(tmp_path / f"{letter}.ome.tif", letter, step)
        with pytest.raises(ValueError, match="3 positions"):
            open_stack(path)
    np.testing.assert_array_equal(open_stack(path, axes="TZYX").data, TILES)


def test_a_set_with_a_file_for_each_position_is_a_scan(tmp_path):
    images = "".join(
        f'<Image ID="Image:{k}"><StageLabel Name="{k}" X="{27 * k}" Y="4"/><Pixels ID="Pixels:{k}" '
        'DimensionOrder="XYCZT" Type="uint16" SizeX="30" SizeY="20" SizeC="2" SizeZ="1" SizeT="1">'
        f'<TiffData PlaneCount="2"><UUID FileName="Pos{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        "</Pixels></Image>"
        for k in range(3)
    )
    for k, pixels in enumerate(TILES):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}">{images}</OME>'
        tifffile.imwrite(tmp_path / f"Pos{k}.ome.tif", pixels, description=xml, metadata=None)
    stack = open_stack(tmp_path)
    np.testing.assert_array_equal(stack.data, TILES)
    np.testing.assert_array_equal(stack._places, [(4, 0), (4, 27), (4, 54)])
    for k, pixels in enumerate(TILES):
        np.testing.assert_array_equal(open_stack(tmp_path, position=k).data, pixels)
    (tmp_path / "Pos2.ome.tif").unlink()
    with pytest.raises(OSError, match=r"Pos2\.ome\.tif is missing.*list"):
        open_stack(tmp_path)
    rest = open_stack(sorted(tmp_path.iterdir()), axes="TCYX")
    np.testing.assert_array_equal(rest.data, TILES[:2])


def test_each_time_point_of_a_file_has_its_place(tmp_path):
    plane = {"PositionY": [7] * 6, "PositionX": [0, 0, 27, 27, 54, 54]}
    tifffile.imwrite(tmp_path / "a.ome.tif", TILES, metadata={"axes": "TCYX", "Plane": plane})
    np.testing.assert_array_equal(open_stack(tmp_path / "a.ome.tif")._places[:, 1], [0, 27, 54])
    assert open_stack(tmp_path / "a.ome.tif", axes="CTYX")._places is None
