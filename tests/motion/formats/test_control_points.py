import numpy as np
import pytest

from napari_egomotion.motion.formats.control_points import read_control

CLICKS = "500000 5000000 210 10 20 a.jpg gate\n500000 5000000 210 30.5 40 second b.JPG\n"


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "gcp_list.txt").write_text(text, encoding)
    return read_control(path, ["second b.jpg", "a.jpg"], (48, 64))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("gap", [" ", "\t"])
@pytest.mark.parametrize(
    "system",
    [
        "EPSG:32632",
        "WGS84 UTM 32N",
        "+init=epsg:32632",
        "+proj=utm +zone=32 +ellps=WGS84 +datum=WGS84 +units=m +no_defs ",
    ],
)
def test_the_forms_that_people_write(tmp_path, system, gap, encoding):
    control = read(tmp_path, f"{system}\n\n# x y\n{CLICKS}".replace(" ", gap), encoding)
    assert (control.epsg, control.names) == (32632, ("gate", "gate"))
    assert control.places.tolist() == [[500000, 5000000, 210]] * 2
    assert (control.frames.tolist(), control.pixels.tolist()) == ([1, 0], [[10, 20], [30.5, 40]])


def test_degrees_become_metres_and_heights_of_zero_are_unknown(tmp_path):
    control = read(tmp_path, "EPSG:4326\n9 0 0 1 1 a.jpg")
    assert control.epsg == 32632
    np.testing.assert_allclose(control.places, [[500000, 0, np.nan]], atol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no control points"),
        (CLICKS, "must start with a coordinate system"),
        ("EPSG:32632\n1 2 3 a.jpg", "Line 2 .* not a control point"),
        ("EPSG:32632\n1 2 3 4 5 other.jpg", "none of the pictures"),
        ("EPSG:32632\n1 2 3 4000 5 a.jpg", "resized"),
        (f"EPSG:4326\n{CLICKS}", "do not lie in its coordinate system"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
