import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_egomotion import Grid
from napari_egomotion.motion.settings import Settings
from napari_egomotion.runs.run_settings import RunSettings
from napari_egomotion.runs.settings_file import load_settings, save_settings

# Written by a release. Never regenerate it.
KEPT = Path(__file__).parent / "files" / "version-1.settings.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_kept_file_opens_as_any_editor_saves_it(encoding, tmp_path):
    text = KEPT.read_text().replace(": 1,", ": 1.0,")
    (path := tmp_path / "a.json").write_text(text, encoding, newline="\r\n")
    run = load_settings(path)
    expected = Settings(model="translation", fov=60, against="previous", reference=1, channel=0)
    assert run.estimate == replace(expected, max_shift=20.5, axial=False)
    assert (run.render, run.axes) == ("stabilize", "TYX")
    assert run.options == {
        "smooth": 4,
        "border": "crop",
        "max_crop": 0.2,
        "interpolation": "linear",
        "channels": None,
    }
    np.testing.assert_array_equal(run.mask, np.indices((96, 128))[0] >= 10)


def test_the_kept_file_of_version_2_opens():
    run = load_settings(KEPT.with_name("version-2.settings.json"))
    assert run.estimate == Settings(along="Z")
    assert run.options["channels"] == KEPT.with_name("beads.motion.json")
    run = load_settings(KEPT.with_name("version-2-survey.settings.json"))
    assert Path(run.estimate.control_points) == KEPT.with_name("gcp_list.txt")
    assert run.options["resolution"] == 0.05
    run = load_settings(KEPT.with_name("version-2-tiles.settings.json"))
    assert Path(run.estimate.layout) == KEPT.with_name("TileConfiguration.txt")
    run = load_settings(KEPT.with_name("version-2-grid.settings.json"))
    assert run.estimate.layout == Grid(2, 2, overlap=0.25, order="columns", snake=True)
    assert (run.render, run.options["method"]) == ("project", "median")


@pytest.mark.parametrize(
    ("render", "options"),
    [
        (None, {}),
        ("mosaic", {"frames": range(2, 5), "viewpoint": np.int64(3), "exposure": False}),
        ("augment", {"poster": Path("ä.png").absolute(), "corners": np.eye(4, 2), "opacity": 0.5}),
    ],
)
def test_what_is_saved_comes_back(render, options, tmp_path):
    mask = np.random.default_rng(0).random((7, 9)) < 0.7
    run = RunSettings(estimate=Settings(channel='a "µ"'), mask=mask, render=render, options=options)
    save_settings(tmp_path / "a.json", run)
    loaded = load_settings(tmp_path / "a.json")
    assert (loaded.estimate, loaded.render) == (run.estimate, render)
    assert loaded.changed_options() == run.changed_options()
    np.testing.assert_array_equal(loaded.mask, mask)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "Upgrade"),
        ({"version": "1"}, "whole number"),
        ({"format": "napari-egomotion"}, "Save settings"),
        ({"estimate": {"modle": "rigid"}}, 'Is "model" meant'),
        ({"estimate": {"model": "bendy"}}, "not one of"),
        ({"estimate": {"max_shift": "20"}}, "max_shift"),
        ({"estimate": []}, "names and values"),
        ({"stabilize": {"smooth": "4,5"}}, "smooth must be"),
        ({"stabilize": {"interpolation": 3}}, "not one of"),
        ({"mosaic": {}}, "Keep one"),
        ({"mask": {"shape": [2, 2], "runs": [5]}}, "damaged"),
        ({"axes": 3}, "letters"),
        (b'{"format": 1,\n}', "line [12]"),
        (b'{"axes": "TYX", "axes": "TZYX"}', "twice"),
        (b"II*\0\xff\xfe\xfd", "not JSON"),
        (b"", "not valid JSON"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(change, message, tmp_path):
    if isinstance(change, dict):
        change = json.dumps(json.loads(KEPT.read_text()) | change).encode()
    (path := tmp_path / "bad.json").write_bytes(change)
    with pytest.raises(ValueError, match=f"bad.json: .*{message}"):
        load_settings(path)
